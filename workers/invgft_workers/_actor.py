"""What runs inside a worker process."""

import copyreg
import ctypes
import io
import os
import pickle
import platform
import traceback
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from invgft._inverse.inverse import warm_up as load_kernels
from invgft_workers._environment import ONE_THREAD


class Call(NamedTuple):
    """`function(*args)`, or with a `key`, `function(state, *args)` on the state kept under it."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    key: int | None


class Raised(NamedTuple):
    """Stands in for the result of a call that raised."""

    error: Exception


def forget(_: object) -> tuple[None, None]:
    """The function of a keyed call that frees its state."""
    return None, None


def pickled(value: object) -> bytes:
    """`pickle.dumps`, but quick for many tiny arrays, which come back read-only."""
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream, pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce_array}
    pickler.dump(value)
    return stream.getvalue()


def _reduce_array(array: NDArray[Any]) -> Any:
    if array.dtype.kind not in "biufU":
        return array.__reduce__()
    return np.ndarray, (array.shape, array.dtype.str, array.tobytes())


class Actor:
    """Runs calls, and keeps up to `state_limit` bytes of state between them.

    Calls run one after another, except that those of jobs, which have no state, have a thread to
    themselves.
    """

    def __init__(self, state_limit: int) -> None:
        self._state_limit = state_limit
        self._state_bytes = 0
        self._states: OrderedDict[int, tuple[Any, int]] = OrderedDict()  # least recent first

    def start(self, warm_up: Callable[[], object] | None) -> tuple[str, int]:
        """Get ready to answer quickly. Returns the node's address and the process id."""
        import ray

        _keep_freed_memory()
        os.environ.update(ONE_THREAD)  # for the libraries that load later
        threadpool_limits(1)
        load_kernels()
        if warm_up is not None:
            warm_up()
        node: str = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        return node, os.getpid()

    def ping(self) -> None:
        """Show that the process lives. Runs on a thread of its own, also during `run`."""

    def run(self, calls: list[Call]) -> tuple[list[Any], int]:
        """The result of each call, and the bytes of state held afterwards."""
        return [self._run(call) for call in calls], self._state_bytes

    def run_pickled(self, calls: bytes) -> bytes:
        """`run` for small calls. Ray passes bytes as they are, and serializes the rest slowly."""
        return pickled(self.run(pickle.loads(calls)))

    def _run(self, call: Call) -> Any:
        try:
            if call.key is None:
                return call.function(*call.args)
            state, _ = self._states.get(call.key, (None, 0))
            state, result = call.function(state, *call.args)
            self._keep(call.key, state)
        except Exception as error:
            error.add_note(f"In the worker:\n{traceback.format_exc()}")
            return Raised(error)
        return result

    def _keep(self, key: int, state: Any) -> None:
        self._drop(key)
        if state is not None and state.nbytes <= self._state_limit:
            self._states[key] = state, state.nbytes
            self._state_bytes += state.nbytes
        while self._state_bytes > self._state_limit:
            self._drop(next(iter(self._states)))

    def _drop(self, key: int) -> None:
        _, nbytes = self._states.pop(key, (None, 0))
        self._state_bytes -= nbytes


def _keep_freed_memory() -> None:
    """Have glibc reuse a chunk's memory: fresh pages cost more than solving small items."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3  # from malloc.h
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 128 << 20)
        mallopt(top_pad, 64 << 20)

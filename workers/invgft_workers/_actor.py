"""What runs inside a worker process."""

import copyreg
import ctypes
import io
import os
import pickle
import platform
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from invgft_workers._environment import ONE_THREAD

Reply: TypeAlias = tuple[list[Any] | None, int]
"""The results of an actor call, or None if it was interrupted, and the bytes of state held."""


class Invocation(NamedTuple):
    """`function(*args)`, or with a `key`, `function(state, *args)` on the state kept under it."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    key: int | None


class Raised(NamedTuple):
    """Stands in for the result of a call that raised."""

    error: Exception


class _Interrupted(BaseException):
    """Raised in the thread of a call that is to stop. Like Ctrl-C, it passes `except Exception`."""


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
        self._threads: dict[int, int] = {}  # of the running calls, by their numbers
        self._threads_lock = threading.Lock()

    def start(self, warm_up: Callable[[], object] | None) -> tuple[str, int]:
        """Get ready to answer quickly. Returns the node's address and the process id."""
        import ray

        _keep_freed_memory()
        os.environ.update(ONE_THREAD)  # for the libraries that load later
        os.environ["INVGFT_COMPILE_IN_CHILD"] = "1"  # or it would keep the compiler's 400 MB
        threadpool_limits(1)
        if warm_up is not None:
            warm_up()
        node: str = ray.util.get_node_ip_address()  # type: ignore[no-untyped-call]
        return node, os.getpid()

    def ping(self) -> None:
        """Show that the process lives. Runs on a thread of its own, also during `run`."""

    def interrupt(self, number: int) -> None:
        """Stop that call, if it runs, once it is back in Python. Shares the thread of `ping`."""
        with self._threads_lock:
            if thread := self._threads.pop(number, None):
                raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
                raise_in(ctypes.c_ulong(thread), ctypes.py_object(_Interrupted))

    def run(self, number: int, invocations: list[Invocation]) -> Reply:
        """The result of each invocation. `number` names this call to `interrupt`."""
        try:
            try:
                self._threads[number] = threading.get_ident()
                return [self._invoke(each) for each in invocations], self._state_bytes
            finally:
                with self._threads_lock:  # after which the exception can no longer be raised
                    self._threads.pop(number, None)
        except _Interrupted:
            for key in {each.key for each in invocations if each.key is not None}:
                self._drop(key)  # it may be half changed
            return None, self._state_bytes

    def run_pickled(self, arguments: bytes) -> bytes:
        """`run` for small calls. Ray passes bytes as they are, and serializes the rest slowly."""
        return pickled(self.run(*pickle.loads(arguments)))

    def _invoke(self, invocation: Invocation) -> Any:
        function, args, key = invocation
        try:
            if key is None:
                return function(*args)
            state, _ = self._states.get(key, (None, 0))
            state, result = function(state, *args)
            self._keep(key, state)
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

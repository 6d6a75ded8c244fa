"""What the tests run on workers."""

import ctypes
import itertools
import os
import signal
import time
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_info

from invgft import InvalidInput
from invgft._operations import OPERATIONS

FATAL = -1.0
REFUSED = -2.0
STUCK = -3.0
_calls = itertools.count()


def invert(columns, options):
    fields = OPERATIONS["inverse"].compute(columns, options)
    return {"C": fields["C"], "x": fields["x"]}


def scale(columns, factor, pause=0.0):
    """Multiplies, and tells for each row where, when and in how large a call."""
    values = columns["value"]
    if (values == FATAL).any():
        os.kill(os.getpid(), signal.SIGKILL)
    if (values == REFUSED).any():
        raise InvalidInput("Refused.")
    while (values == STUCK).any():
        time.sleep(0.005)
    time.sleep(pause)
    rows = len(values)
    return {
        "value": values * factor,
        "pid": np.full(rows, os.getpid()),
        "time": np.full(rows, time.monotonic()),
        "company": [rows] * rows,
    }


def hold(gate: Path):
    """Occupies a worker until the file exists."""
    while not gate.exists():
        time.sleep(0.005)
    return os.getpid()


def hold_step(state, gate):
    return None, hold(gate)


def hang(started: Path):
    """Never comes back to Python, and keeps the other threads out of it too."""
    started.touch()
    ctypes.PyDLL(None).sleep(1000)


def spin(started: Path):
    """Runs until it is interrupted, and then cleans up."""
    try:
        started.touch()
        while True:
            time.sleep(0.005)
    finally:
        started.unlink()


def first_large(size):
    return np.zeros(1 if next(_calls) else size, np.uint8)


def count(state, size=1):
    """Counts its calls in a state of `size` floats."""
    state = np.zeros(size) if state is None else state
    state += 1
    return state, (int(state[0]), os.getpid(), time.monotonic())


def refuse(state):
    raise InvalidInput("Refused.")


def blas_threads():
    import scipy.linalg  # noqa: F401 (brings a second BLAS)

    return {library["num_threads"] for library in threadpool_info()}


def use_new_kernel(cache: Path):
    """Its result, and how many of the compiler's passes this process has run for it."""
    import numba

    from tests.workers.kernel import double

    with (
        mock.patch.dict(os.environ, INVGFT_CACHE_DIR=str(cache)),
        numba.core.event.install_recorder("numba:run_pass") as passes,
    ):
        return double.run(3.0), len(passes.buffer)


def unpicklable():
    return (row for row in ())


def broken_warm_up():
    raise ImportError("No module named 'missing'")

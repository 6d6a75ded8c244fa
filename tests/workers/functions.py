"""What the tests run on workers."""

import os
import signal
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from invgft import InvalidInput
from invgft._inverse.solve import solve

FATAL = -1.0
REFUSED = -2.0


def invert(columns, options):
    solution = solve(columns["z"], None, options)
    return {"C": solution.C, "x": solution.x}


def scale(columns, factor, pause=0.0):
    """Multiplies, and tells for each row where, when and in how large a call."""
    values = columns["value"]
    if (values == FATAL).any():
        os.kill(os.getpid(), signal.SIGKILL)
    if (values == REFUSED).any():
        raise InvalidInput("Refused.")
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


def unpicklable():
    return (row for row in ())


def broken_warm_up():
    raise ImportError("No module named 'missing'")

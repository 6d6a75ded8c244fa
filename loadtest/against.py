"""This tree against another, such as a release, in one run.

`python -m loadtest.against PYTHON [WORD ...]`, where PYTHON is an interpreter that imports the
other invgft, and the words pick rows by name. Each side has a process of its own. They take turns
on the same inputs, and the best round of each counts, in processor time.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from invgft import designs
from loadtest.kernels import TABLE, moderate

ROUNDS, SECONDS = 40, 2.0  # a row ends after either, but has three rounds at least

# It uses only what the first release had.
SIDE = """
import pickle, sys, time, invgft
calls = {
    "singly": lambda zs: [invgft.inverse(z, threads=1).C for z in zs],
    "batch": lambda zs: invgft.inverse(zs, threads=1).C,
    "path": lambda zs: invgft.inverse_path(zs, threads=1).C,
}
while request := pickle.load(sys.stdin.buffer):
    if request == "time":
        started = time.process_time()
        calls[how](zs)
        reply = time.process_time() - started
    else:
        how, zs = request
        reply = calls[how](zs)[-1]
    pickle.dump(reply, sys.stdout.buffer)
    sys.stdout.flush()
"""


class Side:
    def __init__(self, python: str) -> None:
        variables = {name: text for name, text in os.environ.items() if "OPENBLAS" not in name}
        variables |= {"OPENBLAS_NUM_THREADS": "1", "INVGFT_WAIT_FOR_KERNELS": "1"}
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process: Any = subprocess.Popen([python, "-P", "-c", SIDE], env=variables, **pipes)

    def ask(self, request: object) -> Any:
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout) if request else self.process.wait()


def rows() -> Iterator[tuple[str, str, Any]]:
    """The name of each row, how it is called, and a maker of its inputs."""
    for name, (_, draw) in TABLE.items():
        seeds = range(1 if name.endswith(("300", "800")) else 10)
        yield f"Table 1, {name}", "singly", lambda draw=draw, seeds=seeds: [*map(draw, seeds)]
    for n, count in (3, 20_000), (5, 20_000), (10, 5000), (20, 1000), (30, 400):
        yield f"A batch, n = {n}", "batch", lambda n=n, count=count: moderate(n, count)
    for n in 5, 10:
        yield f"One call each, n = {n}", "singly", lambda n=n: moderate(n, 500)
    yield "The paper's path, n = 100", "path", lambda: designs.random_walk(100, 0)


def main(python: str, *words: str) -> None:
    sides, gains = (Side(sys.executable), Side(python)), []
    print(f"{'Microseconds an item':36}{'this':>12}{'other':>12}{'gain':>8}{'C differs by':>14}")
    for name, how, make in rows():
        if not all(word in name for word in words):
            continue
        zs, times = np.array(make()), list[list[float]]()
        ours, theirs = (side.ask((how, zs)) for side in sides)
        while len(times) < 3 or (len(times) < ROUNDS and np.sum(times) < SECONDS):
            times.append([side.ask("time") for side in sides])
        new, old = 1e6 * np.min(times, axis=0) / len(zs)
        print(f"{name:36}{new:12,.2f}{old:12,.2f}{old / new:8.2f}{abs(ours - theirs).max():14.0e}")
        gains += [old / new] * name.startswith("Table")
    if len(gains) == len(TABLE):
        print(f"The geometric mean of Table 1: {np.exp(np.mean(np.log(gains))):.3f}")
    for side in sides:
        side.ask(None)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Running a compiled kernel for a large matrix: on several threads, and so that Ctrl-C stops it.

`compiled.team` is the other half. Importing this module imports Numba.
"""

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any

import numpy as np

from invgft._core.cost import SMALLEST_IN_TEAM
from invgft._core.threads import granted_cores, result_of
from invgft._kernels.compiled.jit import Entry
from invgft._kernels.compiled.team import CELLS, STOP, assist

COLUMNS_PER_THREAD = 64  # with fewer, a product has too few parts to go round

_NO_BOARD = np.empty(0, np.uint8)


def in_team(n: int, kernel: Entry, arguments: tuple[Any, ...]) -> Any:
    """The result of `kernel(*arguments, board)` for n x n matrices, on the `granted_cores`.

    For a large n the calling thread only waits, since Python cannot interrupt compiled code.
    """
    if n < SMALLEST_IN_TEAM:
        return kernel.run(*arguments, _NO_BOARD)
    helpers = min(granted_cores(), n // COLUMNS_PER_THREAD) - 1
    for needed in (kernel, assist) if helpers else (kernel,):
        needed.load()
    cells = np.zeros(CELLS, np.int64)
    board, outcome = cells.view(np.uint8), Future[Any]()

    def lead() -> None:
        try:
            outcome.set_result(kernel.run(*arguments, board))
        except BaseException as error:
            outcome.set_exception(error)

    roles: list[Callable[[], None]] = [lead, *[lambda: assist.run(board)] * helpers]
    threads = [Thread(target=role, name="invgft") for role in roles]
    try:
        for thread in threads:
            thread.start()
        return result_of(outcome)
    finally:
        cells[STOP] = 1
        for thread in filter(Thread.is_alive, threads):
            thread.join()

"""Counting how items ended."""

import numpy as np
from numpy.typing import NDArray


def count_statuses(statuses: NDArray[np.str_]) -> dict[str, int]:
    """One pass for each status, of which there is seldom a second. Sorting would take longer."""
    counts = {}
    while len(statuses):
        others = statuses[statuses != statuses[0]]
        counts[statuses.item(0)], statuses = len(statuses) - len(others), others
    return counts

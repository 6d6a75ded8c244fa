"""The names of the elements of z, such as bonds:gold, and the labels that they stand for."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgft._door import Order, pairs
from invgft_service.files._model import Labels

JOINT = ":"
_OTHER_JOINTS = "~|/_-., "  # R's read.csv, for one, turns the colon into a point
_SUBSCRIPTS = (re.compile(r"\D*(\d{1,5})\D+(\d{1,5})\D*"), re.compile(r"\D+(\d)(\d)\D*"))


class Pairing(NamedTuple):
    """What the names of some columns say: the variables, and the column of each element of z."""

    labels: Labels
    columns: NDArray[np.intp]


def size_for(length: int) -> int | None:
    """The n of a z of this length, if there is one."""
    n = (1 + math.isqrt(1 + 8 * length)) // 2
    return n if n * (n - 1) == 2 * length else None


def pair_names(n: int, labels: Labels, order: Order) -> list[str]:
    """A name for each element of z: bonds:gold, or without labels z2_1."""
    places = zip(*(indices.tolist() for indices in pairs(n, order)), strict=True)
    if labels is None:
        return [f"z{row + 1}_{column + 1}" for row, column in places]
    return [f"{labels[column]}{JOINT}{labels[row]}" for row, column in places]


def pairing(names: Sequence[str], order: Order) -> Pairing | None:
    """The Pairing of `names`, if they name every pair of some variables once, in any order."""
    n = size_for(len(names))
    if n is None or n < 2:
        return None
    for couples, labelled in _readings(names, n):
        variables = list(dict.fromkeys(name for couple in couples for name in couple))
        if len(variables) != n:
            continue
        if not labelled:
            variables.sort(key=int)
        elif n > 2 and variables[1] in couples[1]:  # B:A, C:A puts A first
            variables[:2] = variables[1::-1]
        place = {name: index for index, name in enumerate(variables)}
        first, second = np.array([(place[a], place[b]) for a, b in couples]).T
        table = np.full((n, n), -1)
        table[first, second] = table[second, first] = np.arange(len(names))
        if (columns := table[pairs(n, order)]).min() >= 0:
            return Pairing(tuple(variables) if labelled else None, columns)
    return None


def _readings(names: Sequence[str], n: int) -> Iterator[tuple[list[tuple[str, str]], bool]]:
    """Ways to cut every name in two, and whether the halves are labels or subscripts."""
    yield from ((couples, True) for couples in _cuts(names, JOINT))
    for pattern in _SUBSCRIPTS:
        matches = [pattern.fullmatch(name) for name in names] if pattern.fullmatch(names[0]) else []
        couples = [(match[1], match[2]) for match in matches if match]
        subscripts = {int(half) for couple in couples for half in couple}
        if len(couples) == len(names) and subscripts in (set(range(n)), set(range(1, n + 1))):
            yield couples, False
    if n > 2:  # a single name such as log_corr proves nothing
        yield from ((couples, True) for joint in _OTHER_JOINTS for couples in _cuts(names, joint))


def _cuts(names: Sequence[str], joint: str) -> Iterator[list[tuple[str, str]]]:
    """Cut each name at `joint`. Labels may hold it too, so each cut of the first name is tried."""
    if not all(joint in name for name in names):
        return
    for start in _halves(names[0], joint):
        known, couples = set(start), [start]
        for name in names[1:]:
            couples.append(max(_halves(name, joint), key=lambda cut: len(known.intersection(cut))))
            known.update(couples[-1])
        yield couples


def _halves(name: str, joint: str) -> list[tuple[str, str]]:
    """The ways to cut a name in two, the most even one first."""
    words = name.split(joint, 8)
    cuts = sorted(range(1, len(words)), key=lambda cut: abs(2 * cut - len(words)))
    return [(joint.join(words[:cut]).strip(), joint.join(words[cut:]).strip()) for cut in cuts]

"""Names that belong together: those of pairs, such as oil:gold, or a stem with an index, as z.1."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from invgft._core.vecl import Order, pairs
from invgft._tables import words
from invgft._tables.table import Labels

Indices: TypeAlias = NDArray[np.intp]
Couple: TypeAlias = tuple[str, str]

JOINT = ":"
_SPACED_JOINT = " : "  # for labels that hold colons themselves
_OUR_JOINTS = (_SPACED_JOINT, "::", JOINT)
# R's read.csv, for one, turns the colon into a point. A run of one mark counts as one joint.
_OTHER_JOINTS = (
    *(mark * count for count in (3, 2) for mark in "~|_-."),
    *(" vs ", " vs. ", " x ", " and ", *"~|/_-.,;& "),
)
# What may stand before or after a pair, as in z_oil_gold, log_corr[oil,gold] and oil__gold__z.
_AFFIXES = (
    re.compile(r"()(.*)()", re.S),
    *(
        re.compile(rf"((?:[^\W_]*{mark}){{{count}}})(.*)()", re.S)
        for count in (1, 2, 3)
        for mark in (r"(?:__|--|\.\.|::)", r"[\W_]")
    ),
    re.compile(r"()(.*)((?:__|--|\.\.)[^\W_]+)", re.S),
    re.compile(r"()(.*)([\W_][^\W_]+)", re.S),
)
_SUBSCRIPTS = re.compile(r"(\D*)(\d{1,5})(\D+)(\d{1,5})(\D*)")
_TWO_DIGITS = re.compile(r"(\D+)(\d)()(\d)(\D*)")
_INDEXED = re.compile(r"(|[^\d].*?)(\d{1,9})(\D*)")
_TIME = re.compile(r"\d\d?:\d\d(:\d\d)?")
_TRIED_FOR_A_TRIANGLE = 2000


def size_for(length: int) -> int | None:
    """The n of a z of this length, if there is one."""
    n = (1 + math.isqrt(1 + 8 * length)) // 2
    return n if n * (n - 1) == 2 * length else None


def pair_names(n: int, labels: Labels, order: Order) -> list[str]:
    """A name for each element of z: bonds:gold, or without labels z2_1."""
    places = list(zip(*(indices.tolist() for indices in pairs(n, order)), strict=True))
    if labels is None:
        return [f"z{row + 1}_{column + 1}" for row, column in places]
    names = [f"{labels[column]}{JOINT}{labels[row]}" for row, column in places]
    if names and any(JOINT in label for label in labels):
        read = [each.variables for each in families(tuple(names)) if isinstance(each, Pairs)]
        if n == 2 or read != [tuple(labels)]:
            return [f"{labels[column]}{_SPACED_JOINT}{labels[row]}" for row, column in places]
    return names


@dataclass(frozen=True)
class Indexed:
    """Names with one stem. `members` are their places, in the order of their indices."""

    stem: str
    members: Indices


@dataclass(frozen=True)
class Pairs:
    """Names of pairs. A pair may come twice or not at all, and a variable may meet itself.

    Attributes:
        stem: What stands beside the pair in each name.
        members: The places of the names.
        variables: Labels in the order in which they appear, or subscripts in theirs.
        labelled: Whether the variables are labels.
        first, second: The two variables of each member, as indices.
        certain: Whether the names could hardly be anything else than pairs.
    """

    stem: str
    members: Indices
    variables: tuple[str, ...]
    labelled: bool
    first: Indices
    second: Indices
    certain: bool

    @classmethod
    def of(cls, couples: Mapping[int, Couple], stem: str = "", labelled: bool = True) -> "Pairs":
        """The family of these couples, given by the places of their names."""
        spelt: dict[str, str] = {}  # the first spelling of a label stands for its other forms
        listed = [
            (spelt.setdefault(words.normal(a), a), spelt.setdefault(words.normal(b), b))
            for a, b in couples.values()
        ]
        variables = list(dict.fromkeys(name for couple in listed for name in couple))
        if not labelled:
            variables.sort(key=int)
        elif len(listed) > 1 and listed[0][1] in listed[1] and listed[0][0] not in listed[1]:
            variables[:2] = variables[1::-1]  # b:a, c:a puts a first
        index = {name: place for place, name in enumerate(variables)}
        first, second = np.array([(index[a], index[b]) for a, b in listed], np.intp).T
        members = np.fromiter(couples, np.intp)
        certain = _has_triangle(listed)
        return cls(_trimmed(stem), members, tuple(variables), labelled, first, second, certain)

    @property
    def n(self) -> int:
        return len(self.variables)

    @property
    def labels(self) -> Labels:
        return self.variables if self.labelled else None

    @property
    def diagonal(self) -> Indices:
        """The places of the names in which a variable meets itself."""
        return np.asarray(self.members[self.first == self.second])

    def elements(self, order: Order | None) -> Indices:
        """The element of each member in a z of this order, or for None in a vech."""
        row, column = np.maximum(self.first, self.second), np.minimum(self.first, self.second)
        if order == "row":
            return np.asarray(row * (row - 1) // 2 + column)
        in_vech = column * self.n - column * (column + 1) // 2 + row
        return np.asarray(in_vech if order is None else in_vech - column - 1)

    def name(self, first: int, second: int) -> str:
        """The pair of two variables, for a message."""
        return JOINT.join(self.variables[index] for index in sorted((first, second)))

    def missing(self) -> str | None:
        """A pair that has no name, if there is one."""
        partners = defaultdict[int, set[int]](set)
        for a, b in zip(self.first.tolist(), self.second.tolist(), strict=True):
            partners[min(a, b)].add(max(a, b))
        absent = ((a, b) for a in range(self.n) for b in range(a + 1, self.n))
        return next((self.name(a, b) for a, b in absent if b not in partners[a]), None)


Family: TypeAlias = Pairs | Indexed


@lru_cache(maxsize=4)  # a loop over the rows of a DataFrame brings the same names each time
def families(names: tuple[str, ...]) -> tuple[Family, ...]:
    """The families among `names`. No name is in two of them."""
    free = {place: name for place, name in enumerate(names) if name}
    found = []
    for family in _readings(free):
        found.append(family)
        for place in family.members.tolist():
            del free[place]
    return tuple(found)


def _is_moment(name: str) -> bool:
    """Whether a name is a time or a date, and not a pair of them such as 2024-03:2024-06."""
    if _TIME.fullmatch(name):
        return True
    if not (name[0].isdigit() and words.is_date(name)):
        return False
    form, half = re.sub(r"\d", "0", name), len(name) // 2
    return form[:half] != form[half + 1 :]


def _readings(free: dict[int, str]) -> Iterator[Family]:
    """Families, the surest kind first. The caller takes the members of each out of `free`."""
    for family in _joined(free, _OUR_JOINTS):
        # Names such as 10:11 and 0005.HK:0700.HK are times and dates, unless they fit exactly.
        moments = all(_is_moment(free[place]) for place in family.members.tolist())
        if not (moments and (len(family.diagonal) or family.missing())):
            yield family
    for place in [place for place, name in free.items() if _is_moment(name)]:
        del free[place]
    for family in _joined(free, _OTHER_JOINTS):
        own = {place: free[place] for place in family.members.tolist()}
        subscripted = _subscripted(own, _SUBSCRIPTS)
        yield next((each for each in subscripted if len(each.members) == len(own)), family)
    yield from _subscripted({p: name for p, name in free.items() if JOINT not in name}, _SUBSCRIPTS)
    yield from _indexed(free)
    # Beside x7 or x100, the name x21 has one index and not two.
    matches = filter(None, map(_INDEXED.fullmatch, free.values()))
    counted = {match[1] for match in matches if len(match[2]) != 2}
    short = {p: name for p, name in free.items() if re.split(r"\d", name)[0] not in counted}
    yield from _subscripted(short, _TWO_DIGITS)
    if rest := {place: name for place, name in free.items() if JOINT in name.strip(JOINT)}:
        joint = next(j for j in _OUR_JOINTS if all(j in name for name in rest.values()))
        yield Pairs.of(_cut(rest, joint))


def _joined(free: Mapping[int, str], joints: Sequence[str]) -> Iterator[Pairs]:
    """Two labels with a joint between them. It takes a triangle to prove that."""
    text = "\n".join(free.values())
    for affixes in _AFFIXES:
        for joint in filter(text.__contains__, joints):
            groups = defaultdict[str, dict[int, str]](dict)
            for place, name in free.items():
                if joint in name and (match := affixes.fullmatch(name)):
                    pair = _unbracketed(match[2], match[1])
                    if joint in pair:
                        groups[match[1] + match[3]][place] = pair
            for stem, group in groups.items():
                linked = _linked(_cut(group, joint)) if len(group) > 2 else ()
                found = (Pairs.of(couples, stem) for couples in linked if len(couples) > 2)
                yield from (family for family in found if family.certain)


def _unbracketed(pair: str, prefix: str) -> str:
    """`pair` without the bracket that `prefix` has opened, and any quotation marks inside it."""
    if "(" in prefix or "[" in prefix:
        pair = pair.removesuffix(")" if "(" in prefix else "]")
        pair = pair.replace(pair[0], "") if pair.startswith(("'", '"')) else pair
    return pair


def _cut(names: Mapping[int, str], joint: str) -> dict[int, Couple]:
    """Cut each name at `joint`. Labels may hold it too: a true half recurs in other names."""
    cuts = {place: _halves(name, joint) for place, name in names.items()}
    chosen = [couple for couples in cuts.values() for couple in couples]
    for _ in range(2 if len(chosen) > len(cuts) else 0):
        seen = Counter(half for couple in chosen for half in couple)
        chosen = [max(each, key=lambda c: min(seen[c[0]], seen[c[1]])) for each in cuts.values()]
    return dict(zip(cuts, chosen, strict=True))


def _halves(name: str, joint: str) -> list[Couple]:
    """The ways to cut a name in two, the most even one first."""
    parts = name.split(joint, 8)
    cuts = sorted(range(1, len(parts)), key=lambda cut: abs(2 * cut - len(parts)))
    return [(joint.join(parts[:cut]).strip(), joint.join(parts[cut:]).strip()) for cut in cuts]


def _partners(couples: Sequence[Couple]) -> dict[str, set[str]]:
    partners = defaultdict[str, set[str]](set)
    for a, b in couples:
        partners[a].add(b)
        partners[b].add(a)
    return partners


def _has_triangle(couples: Sequence[Couple]) -> bool:
    """Whether there are a:b, a:c and b:c, or a:a, a:b and b:b. Names such as mean_a have none."""
    partners = _partners(couples)
    for a, b in [couple for couple in couples if couple[0] != couple[1]][:_TRIED_FOR_A_TRIANGLE]:
        shared = partners[a] & partners[b]
        if shared - {a, b} or len(shared) == 2:
            return True
    return False


def _linked(couples: Mapping[int, Couple]) -> list[dict[int, Couple]]:
    """The couples, in groups that have no variable in common."""
    partners, root = _partners(list(couples.values())), dict[str, str]()
    for start in partners:
        waiting = [start]
        while waiting:
            if (variable := waiting.pop()) not in root:
                root[variable] = start
                waiting += partners[variable]
    groups = defaultdict[str, dict[int, Couple]](dict)
    for place, couple in couples.items():
        groups[root[couple[0]]][place] = couple
    return list(groups.values())


def _subscripted(free: Mapping[int, str], pattern: re.Pattern[str]) -> Iterator[Pairs]:
    """Two subscripts that count from 0 or from 1, as in z2_1, r[2,1] and z21."""
    groups = defaultdict[tuple[str, ...], dict[int, Couple]](dict)
    for place, name in free.items():
        if match := pattern.fullmatch(name):
            groups[match[1], match[3], match[5]][place] = str(int(match[2])), str(int(match[4]))
    for (stem, _, _), couples in groups.items():
        family = Pairs.of(couples, stem, labelled=False)
        if words.is_counter(family.variables) and (family.certain or not len(family.diagonal)):
            yield family


def _indexed(free: Mapping[int, str]) -> Iterator[Indexed]:
    """A stem with consecutive indices."""
    groups = defaultdict[tuple[str, str], list[tuple[int, int]]](list)
    for place, name in free.items():
        if match := _INDEXED.fullmatch(name):
            groups[match[1], match[3]].append((int(match[2]), place))
    for (before, after), members in groups.items():
        indices, places = np.array(sorted(members), np.intp).T
        if len(members) > 1 and (np.diff(indices) == 1).all():
            yield Indexed(_trimmed(before) or _trimmed(after), places)


def with_stem(names: Sequence[str], stem: str) -> Indices:
    """The places of the names that are `stem`, or begin with it and go on with no letter."""
    pattern = re.compile(rf"{re.escape(stem)}(?![^\W\d_])")
    return np.flatnonzero([pattern.match(name) is not None for name in names])


def _trimmed(stem: str) -> str:
    return re.sub(r"^[\W_]+|[\W_]+$", "", stem)

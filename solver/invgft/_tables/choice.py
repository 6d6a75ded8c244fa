"""Which family of columns holds the numbers, when a table has several, or other columns too."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from invgft._core.errors import InvalidInput
from invgft._tables import words
from invgft._tables.families import JOINT, Family, Indexed, Pairs, families, with_stem
from invgft._tables.table import REAL, TEXT, Column, Hints, names_of


def family_of_z(columns: Sequence[Column], hints: Hints) -> Family | None:
    """The family that holds z, or None if the names say nothing."""
    names = names_of(columns)
    if hints.column is not None:
        return family_named(names, hints.column)
    found = numeric_families(columns)
    pairs = [each for each in found if isinstance(each, Pairs) and not len(each.diagonal)]
    indexed = [each for each in found if isinstance(each, Indexed)]
    ranks: list[Callable[[], Sequence[Family]]] = [  # from the surest sign of a z to the weakest
        lambda: [each for each in pairs if each.certain and _is_ours(each, names)],
        lambda: [each for each in found if each.stem.lower() == "z"],
        lambda: [each for each in pairs if each.certain],
        lambda: [each for each in pairs if _stands_out(each, columns)],
        lambda: _called_z(columns),
        lambda: [each for each in found if isinstance(each, Pairs) and len(each.diagonal)],
        lambda: [each for each in indexed if _may_be_z(each, columns, hints)],
        lambda: _lone_numbered(columns),
    ]
    family = only(next(filter(None, (rank() for rank in ranks)), ()), names)
    if isinstance(family, Pairs) and not family.stem and not _is_ours(family, names):
        return _without_measures(family, names, hints.n)
    return family


def _without_measures(family: Pairs, names: Sequence[str], n: int | None) -> Pairs:
    """Beside oil_gold, the columns vol_oil and vol_gold look like pairs too. Only `n` can tell."""
    one_sided = set(family.first.tolist()) ^ set(family.second.tolist())
    measures = [i for i in one_sided if words.MEASURE.fullmatch(family.variables[i])]
    measures = [i for i in measures if len(family.variables[i]) > 1]
    rest = family.n - len(measures)
    if not measures or rest < 2 or n == family.n:
        return family
    mixed = np.isin(family.first, measures) | np.isin(family.second, measures)
    if n != rest:
        raise InvalidInput(
            f"{names[family.members[mixed][0]]!r:.60} may name a pair, or describe one variable. "
            f"Set the option n to {family.n} for the first reading, or to {rest} for the second."
        )
    couples = zip(family.members[~mixed], family.first[~mixed], family.second[~mixed], strict=True)
    return Pairs.of({place: (family.variables[a], family.variables[b]) for place, a, b in couples})


def numeric_families(columns: Sequence[Column]) -> list[Family]:
    """The families among the names of `columns`, but for those that hold only text."""
    found = families(names_of(columns))
    return [each for each in found if any(columns[place].kind != TEXT for place in each.members)]


def family_named(names: tuple[str, ...], stem: str) -> Family:
    """The columns that the option column stands for."""
    if stem in names:
        return Indexed(stem, np.array([names.index(stem)]))
    if family := only([each for each in families(names) if each.stem == stem], names):
        return family
    if len(members := with_stem(names, stem)):
        return _in_sequence(Indexed(stem, members), names)
    raise InvalidInput(
        f"No column is called {stem!r:.60} or has that stem. The names are {words.listed(names)}."
    )


def only(candidates: Sequence[Family], names: Sequence[str]) -> Family | None:
    """The one candidate, if there is any."""
    if len(candidates) > 1:
        firsts = [names[each.members[0]] for each in candidates]
        raise InvalidInput(
            f"The table has several families of names, which begin with {words.listed(firsts)}. "
            "Set the option column (--column) to the stem of the one to read, or remove the others."
        )
    return candidates[0] if candidates else None


def _is_ours(family: Pairs, names: Sequence[str]) -> bool:
    """Whether the names are as we write them, or have the stem z."""
    return family.stem.lower() == "z" or (not family.stem and JOINT in names[family.members[0]])


def _stands_out(family: Pairs, columns: Sequence[Column]) -> bool:
    """Whether names are pairs without a triangle to prove it. DAX21 among others is not."""
    fractions = sum(column.kind == REAL for column in columns)
    return family.labelled or len(family.members) > 1 or fractions <= 1


def _lone_numbered(columns: Sequence[Column]) -> list[Family]:
    """The only column of fractions, if it has a name such as theta[1]."""
    places = [place for place, column in enumerate(columns) if column.kind == REAL]
    numbered = len(places) == 1 and re.search(r"\d", columns[places[0]].name or "")
    return [Indexed("", np.array(places))] if numbered else []


def _called_z(columns: Sequence[Column]) -> list[Family]:
    """Columns such as z, or z_a and z_b. Among x, y and z, it is only a letter."""
    names = [
        column.name.lower() if column.name and column.kind != TEXT else "" for column in columns
    ]
    members = with_stem(names, "z")
    if not len(members) or (len(members) == 1 and {"x", "y"} <= set(names)):
        return []
    return [_in_sequence(Indexed("z", members), names)]


def _in_sequence(family: Indexed, names: Sequence[str]) -> Indexed:
    """`family`, unless its names begin to count from 0 or 1, and then skip or repeat."""
    own = [names[place] for place in family.members]
    indices = [re.findall(r"\d+", name[len(family.stem) :]) for name in own]
    if len(own) > 1 and all(len(each) == 1 for each in indices):
        counted = sorted(int(each[0]) for each in indices)
        if counted[0] <= 1:
            due = next(i for i, index in enumerate([*counted, -1], counted[0]) if i != index)
            raise InvalidInput(
                f"The columns {words.listed(own)} are numbered, but {due} does not follow "
                f"{due - 1}. Give each element of z one column."
            )
    return family


def _may_be_z(family: Indexed, columns: Sequence[Column], hints: Hints) -> bool:
    """Whether a family with another stem than z is more likely z than the other columns are."""
    if words.is_key_name(family.stem) or (len(family.stem) > 1 and words.is_statistic(family.stem)):
        return False
    if hints.index_columns is not None and len(family.members) < len(columns):
        return False  # the user has said that all of these columns are z
    fractions = [column.kind == REAL for column in columns]
    return any(fractions[place] for place in family.members) or not any(fractions)

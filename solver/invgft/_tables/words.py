"""What one name or key says by itself."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

_DATE = re.compile(r"\d{1,4}[-/.: ]\w{1,9}[-/.: ]\d|\d{4}[- ]?[-/:qm]\d|[a-z]{3,9}[-. ]+\d\d", re.I)
_KEY = re.compile(
    r"(.*[ _.])?(id|index|idx|key|dates?|time|datetime|timestamp|year|quarter|month|week|day|period"
    r"|obs|observation|subject|trial|item|row|rownames?|names?|labels?|variable|draw|sample|chain"
    r"|iteration)|level_\d|t|#|no\.?",
    re.I,
)
_FLOAT = re.compile(r"-?\d+([.,](?!000$)0+|([.,]\d+)?[eE][+-]\d+)")  # 1,000 may be a thousand
SUM = re.compile(r"(grand |sub-?)?(totals?|sum)\W*", re.I)
MEAN = re.compile(r"(mean|average|avg)\W*", re.I)
UNITS = re.compile(r"\W*units?\W*", re.I)
_STATISTIC = re.compile(
    rf"{SUM.pattern}|{MEAN.pattern}|{UNITS.pattern}|(m|n|count|n?obs|median|min(imum)?|max(imum)?"
    r"|s\.?[de]|st(an)?d(ard)?[ ._]*(dev(iation)?|err(or)?)?|stdev|variance|vol(atility)?|weight"
    r"|skew(ness)?|kurtosis|lower|upper|p([ ._-]?val(ue)?)?|q\d\d?|[\d.]+%)\W*",
    re.I,
)
MEASURE = re.compile(rf"{_STATISTIC.pattern}|alpha|beta|mu|sigma|var|ret(urn)?|price", re.I)
_CORRELATION = re.compile(r"[ck]orr?([e\xe9]l\w*|coef\w*|s)?|r|rho|(pearson|spearman|kendall)\w*")
_TRANSFORMED = re.compile(r"z|log|fisher|gft")
_OF_A_CORRELATION = re.compile(r"[2\xb2]|sq\w*|abs|partial|diff\w*|[nt]")
_OF_A_TEST = re.compile(r"p(val\w*)?|sig(nif\w*)?|s[de]|std\w*|err(or)?|lower|upper|ci|df|dist\w*")


def is_date(cell: str) -> bool:
    """Whether a cell begins like a date or a time. It is never interpreted."""
    return _DATE.match(cell.strip()) is not None


def is_key_name(name: str) -> bool:
    """Whether a name is one such as date, id or draw."""
    return _KEY.fullmatch(name) is not None


def is_statistic(name: str) -> bool:
    """Whether a name is one such as Total, mean, sd or unit."""
    return _STATISTIC.fullmatch(name) is not None


def quantity(name: str) -> Literal["correlation", "z", "other"] | None:
    """What numbers of this name are, if it says so. R2 and p.value are "other"."""
    parts = re.findall(r"\d+|\xb2|[^\W\d_\xb2]+", name.lower())

    def has(pattern: re.Pattern[str]) -> bool:
        return any(map(pattern.fullmatch, parts))

    if has(_OF_A_TEST) or (has(_CORRELATION) and has(_OF_A_CORRELATION)):
        return "other"
    if has(_TRANSFORMED):
        return "z"
    return "correlation" if has(_CORRELATION) or parts == ["c"] else None


def whole_number(cell: str) -> int | None:
    """The whole number in a cell, if it holds one."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return None
    return int(value) if value.is_integer() else None


def is_counter(cells: Sequence[str]) -> bool:
    """Whether two or more cells count up from 0 or from 1."""
    if len(cells) < 2 or (start := whole_number(cells[0])) not in (0, 1):
        return False
    return all(whole_number(cell) == count for count, cell in enumerate(cells, start))


def normal(label: str) -> str:
    """A label in one form: systems store an accent differently, and floats spell 2 as 2.0."""
    whole = whole_number(label) if _FLOAT.fullmatch(label) else None
    return unicodedata.normalize("NFC", label) if whole is None else str(whole)


def bare(label: str) -> str:
    """A label without what R's make.names or a typist would change in it."""
    return re.sub(r"^x(?=[\W\d])|\W", "", unicodedata.normalize("NFC", label).casefold()) or label


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(f"{name!r:.30}" for name in names[:5]) + ", ..." * (len(names) > 5)


def distinct(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Names for key columns, none of them blank, repeated or `taken`."""
    used, chosen = set(taken), []
    for name in names:
        stem = candidate = name or "index"
        count = 1
        while candidate in used:
            count += 1
            candidate = f"{stem}_{count}"
        used.add(candidate)
        chosen.append(candidate)
    return chosen


def places_of(wanted: Sequence[str], found: Sequence[str]) -> list[int] | None:
    """Where each of the labels `wanted` is among those `found`, or None if the two sets differ."""
    for spell in (str, bare):
        ours, theirs = list(map(spell, wanted)), list(map(spell, found))
        if ours == theirs:
            return list(range(len(ours)))
        place = {label: index for index, label in enumerate(theirs)}
        if len(ours) == len(theirs) == len(place) and place.keys() == set(ours):
            return [place[label] for label in ours]
    return None

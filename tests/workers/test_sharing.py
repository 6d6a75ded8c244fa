"""The arithmetic of fair shares. tests/workers/test_tenancy.py has pools that share a real Ray."""

import pytest

from invgft_workers._sharing import fair_shares


@pytest.mark.parametrize(
    ("cores", "wanted", "shares"),
    [
        (8, [99, 99], [4, 4]),
        (8, [20, 99, 99], [3, 3, 2]),
        (8, [99, 1, 99], [4, 1, 3]),
        (8, [2, 3], [2, 3]),
        (1, [99, 99], [1, 0]),
        (0, [1], [0]),
    ],
)
def test_cores_are_divided_evenly_among_those_who_want_them(cores, wanted, shares):
    found = fair_shares(cores, dict(zip("abc", wanted, strict=False)))
    assert [found[name] for name in sorted(found)] == shares

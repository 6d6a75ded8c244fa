import pytest

import invgft
from tests.solver.models.cases import SECTORS, stocks, with_gaps


@pytest.fixture(scope="session")
def fitted():
    return invgft.models.fit(stocks(), SECTORS)


@pytest.fixture(scope="session")
def fitted_with_gaps():
    return invgft.models.fit(with_gaps(stocks()), SECTORS, volatility="gjr")

"""Results keep their labels as long as these stay true, and are arrays in every other way."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal

import invgft
from invgft import InvalidInput

LABELS = "tin", "oil", "gold", "corn"
DAYS = pd.date_range("2025-01-01", periods=30, tz="UTC", name="day")
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), DAYS, LABELS)
Z = invgft.forward(Y.corr())
PATH = invgft.score_filter(Y, Z, 0.02, 0.9).z


@pytest.mark.parametrize(
    "change",
    [
        lambda z: 0.9 * z[3] + np.tanh(z[4]),
        lambda z: z[-1, :],
        lambda z: z[..., 2:9:2, :],
        lambda z: z[z[:, 0] > z[0, 0]],
        lambda z: z.mean(axis=0),
        lambda z: next(iter(z)),
        lambda z: z.astype(np.float32),
        lambda z: z.copy().__imul__(2),
        copy.deepcopy,
        lambda z: pickle.loads(pickle.dumps(z)),
    ],
)
def test_labels_stay_while_the_variables_stay_in_place(change):
    assert change(PATH).labels == LABELS
    assert_array_equal(change(PATH), change(np.asarray(PATH)), strict=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda z: z[:, ::-1],
        lambda z: z[0][[1, 0, 2, 3, 4, 5]],
        lambda z: z[:6].T,
        lambda z: z[:6].sum(axis=1),
        lambda z: z @ np.ones((6, 6)),
        lambda z: z.cumsum(axis=1),
        lambda z: z > 0,
        lambda z: np.roll(z, 1, axis=1),
        lambda z: np.flip(z, 1),
        lambda z: z.take([5, 4, 3, 2, 1, 0], axis=1),
        lambda z: np.sort(z),
        lambda z: np.random.default_rng(0).permuted(z, axis=1),
        lambda z: np.linalg.inv(z[:6]),
        lambda z: z.max(),
    ],
)
def test_labels_go_where_the_variables_may_have_moved(change):
    assert getattr(change(PATH), "labels", None) is None
    assert_array_equal(change(PATH), change(np.asarray(PATH)), strict=True)


def test_results_have_their_pairs_and_their_dates():
    named = invgft.pandas.forward(Y.corr())
    assert_series_equal(invgft.estimate(Y).z.to_pandas(), named, check_names=False)
    assert invgft.estimate(Y).covariance.to_pandas().columns.equals(named.index)
    assert invgft.loglik(np.asarray(Z), Y).value[5:].to_pandas().index.equals(DAYS[5:])
    assert invgft.loglik(Z, Y, grad="all").grad_y.to_pandas().columns.tolist() == [*LABELS]
    path = PATH.to_pandas()
    assert path.columns.equals(named.index)
    assert path.index[:-1].equals(DAYS) and pd.isna(path.index[-1])
    assert_allclose(invgft.inverse(Z).C.to_pandas().loc["oil", "gold"], Y.oil.corr(Y.gold))


def test_a_z_knows_its_order():
    by_row = invgft.forward(Y.corr(), order="row")
    assert by_row.to_pandas().index[2] == "oil:gold"
    assert_allclose(invgft.inverse(by_row, order="row").C, Y.corr())
    for mistake in (lambda: invgft.inverse(by_row), lambda: by_row - Z):
        with pytest.raises(InvalidInput, match="row order"):
            mistake()


def test_dates_in_a_column_are_compared_too():
    z = PATH[:-1].to_pandas().reset_index()
    assert_array_equal(invgft.loglik(z, Y).value, invgft.loglik(PATH[:-1], Y.to_numpy()).value)
    for given in z, PATH[:-1]:
        with pytest.raises(InvalidInput, match="another order"):
            invgft.loglik(given, Y[::-1].reset_index())


def test_plain_input_gives_plain_arrays():
    found = invgft.score_filter(Y.to_numpy(), np.asarray(Z), 0.02, 0.9)
    assert {type(each) for each in (found.z, found.values, found.grad_mu)} == {np.ndarray}

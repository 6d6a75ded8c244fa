"""Whatever the order of the labels of an argument, the result is the same or there is a refusal."""

import inspect
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft import InvalidInput
from invgft._tables.labelled import LabelledArray
from invgft.sklearn import GFT
from invgft_service.client import Client

TRIALS = 4
SPELLINGS = {
    "names": ["tin", "oil", "gold", "corn"],
    "from 0": [0, 1, 2, 3],
    "identifiers": [14593, 10107, 7, 12],
}
GROUPS = ["metal", "fuel", "grain"]
DAYS = pd.date_range("2025-01-01", periods=12, name="day")


def arguments(labels):
    rng = np.random.default_rng(0)
    y, other = (pd.DataFrame(rng.normal(size=(12, 4)), DAYS, labels) for _ in range(2))
    path = pd.concat([other, y], ignore_index=True).rolling(13).corr().dropna()
    zs = invgft.pandas.forward(path).set_axis(DAYS)
    z, blocks = zs.iloc[0], pd.DataFrame(0.1 * np.eye(3) + [[0.05, 0, 0.1]] * np.c_[[1, 0, 2]])
    return {
        "y": y,
        "y2": other,
        "day": y.iloc[0],
        "C": y.corr(),
        "C2": other.corr(),
        "stack": path,
        "dC": pd.DataFrame(rng.normal(size=(4, 4)), labels, labels),
        "z": z,
        "z2": zs.iloc[5],
        "zs": zs,
        "mu": invgft.forward(y.corr()),
        "a": 0.01 + z.abs() / 50,
        "b": 0.9 - z.abs() / 10,
        "x0": pd.Series([-0.3, -0.1, -0.2, 0], labels),
        "values": blocks.set_axis(GROUPS).set_axis(GROUPS, axis=1),
        "sizes": pd.Series([2, 5, 3], GROUPS),
        "groups": pd.Series(["metal", "fuel", "metal", "grain"], labels),
        "start": pd.Series([-0.3, -0.1, -0.2], GROUPS),
    }


def first_residual(solution):
    """Only this shows the start."""
    return solution.history[0].residual


def in_session(on, z, z2):
    if on is invgft:
        session = on.Session()
        return [session.step(z).C, session.step(z2).C]
    with on.session() as session:
        return [session.step(z).C, session.step(z2).C]


def fields(result, *names):
    return [getattr(result, name) for name in names]


STARTED = {"history": True, "kernel": "eigen"}
FILTERED = "value", "values", "z", "grad_mu", "grad_a", "grad_b"

# The parameters of each are arguments, after the library or a client. A key starts with its name.
SERVED = {
    "inverse": lambda on, zs: fields(on.inverse(zs), "C", "x"),
    "inverse x0": lambda on, z, x0: first_residual(on.inverse(z, x0=x0, **STARTED)),
    "Session": in_session,
    "forward": lambda on, C: on.forward(C),
    "forward stack": lambda on, stack: on.forward(stack),
    "forward list": lambda on, C, C2: on.forward([C, C2]),
    "jvp": lambda on, z, z2: on.jvp(z, z2),
    "vjp": lambda on, mu, dC: on.vjp(mu, dC),
    "loglik": lambda on, zs, y: fields(on.loglik(zs, y), "value", "grad"),
    "loglik all": lambda on, z, day: fields(on.loglik(z, day, grad="all"), "grad", "grad_y"),
    "loglik sum": lambda on, mu, y: on.loglik(on.inverse(mu), y, reduce="sum").grad,
    "loglik chained": lambda on, C, y: on.loglik(on.forward(on.inverse(on.forward(C)).C), y).value,
    "score_filter": lambda on, y, mu, a, b, z2: fields(
        on.score_filter(y, mu, a, b, z0=z2), *FILTERED
    ),
    "score_filter on": lambda on, y, y2, mu: (
        on.score_filter(y2, on.score_filter(y, mu, 0.01, 0.9).z[-1], 0.01, 0.9).value
    ),
    "inverse_blocks": lambda on, values, sizes: fields(
        on.inverse_blocks(values, sizes), "values", "x"
    ),
    "inverse_blocks x0": lambda on, values, sizes, start: first_residual(
        on.inverse_blocks(values, sizes, x0=start, history=True)
    ),
    "loglik_blocks": lambda on, values, y, groups: fields(
        on.loglik_blocks(values, y, groups), "value", "grad"
    ),
}
LOCAL = {
    "inverse_path": lambda on, zs, x0: on.inverse_path(zs, x0=x0).C,
    "vecl": lambda on, C: on.vecl(C),
    "unvecl": lambda on, z: on.unvecl(z),
    "jacobian": lambda on, z: on.jacobian(z),
    "log_det_jacobian": lambda on, zs: on.log_det_jacobian(zs),
    "information": lambda on, mu: on.information(mu),
    "loglik_hvp": lambda on, z, y, z2: on.loglik_hvp(z, y, z2),
    "estimate": lambda on, y: fields(on.estimate(y), "z", "covariance"),
    "estimate list": lambda on, y, y2: on.estimate([y, y2]).z,
    "estimate difference": lambda on, y, y2: on.estimate(y).z - on.estimate(y2).z,
    "estimate as mu": lambda on, y, y2: on.loglik(on.estimate(y).z, y2, reduce="sum").value,
    "forward_blocks": lambda on, values, sizes: on.forward_blocks(values, sizes),
    "pandas.forward": lambda on, stack: on.pandas.forward(stack),
    "pandas.inverse": lambda on, z: on.pandas.inverse(z),
    "sklearn": lambda on, C, C2: GFT().set_output(transform="pandas").fit([C]).transform([C2]),
}
CALLS = SERVED | LOCAL
ALIGN_NOTHING = {"Session", "jvp", "loglik all", "estimate difference"}


def permuted(value, rng):
    """The same numbers under the same labels, in another order."""
    if isinstance(value, LabelledArray):
        return invgft.forward(permuted_variables(invgft.pandas.inverse(value.to_pandas()), rng))
    if value.ndim == 1 and ":" in str(value.index[0]) and rng.random() < 0.5:
        matrix = invgft.unvecl(value).to_pandas()  # a z in its proper order, of other variables
        return invgft.vecl(permuted_variables(matrix, rng)).to_pandas()
    if value.index.nlevels > 1 or (value.ndim == 2 and rng.random() < 0.7):
        return value.iloc[:, rng.permutation(value.shape[1])]
    return value.iloc[rng.permutation(len(value))]


def permuted_variables(matrix, rng):
    places = rng.permutation(len(matrix))
    return matrix.iloc[places, places]


def by_label(result):
    """A result in an order that depends on its labels alone."""
    if isinstance(result, list):
        return np.concatenate([by_label(each) for each in result])
    if np.ndim(result) == 3:
        return by_label([result[i] for i in in_order_of_rows(result)])
    if isinstance(result, LabelledArray):
        result = result.to_pandas()
    if not hasattr(result, "axes"):
        return np.ravel(result)

    def sort(table, axis):
        keys = [sorted(str(label).split(":")) for label in table.axes[axis]]
        return table.take(sorted(range(len(keys)), key=keys.__getitem__), axis=axis)

    return np.ravel(reduce(sort, range(result.ndim), result))


def in_order_of_rows(matrices):
    rows = matrices._names.rows
    return np.arange(len(matrices)) if rows is None else np.argsort(rows)


def check(on, name, spelling):
    call, given, rng = CALLS[name], arguments(SPELLINGS[spelling]), np.random.default_rng(1)
    given = {each: given[each] for each in list(inspect.signature(call).parameters)[1:]}
    expected, answered = by_label(call(on, **given)), 0
    for argument, value in given.items():
        for _ in range(TRIALS):
            try:
                found = call(on, **given | {argument: permuted(value, rng)})
            except InvalidInput:
                continue
            assert_allclose(by_label(found), expected, atol=1e-9, err_msg=argument)
            answered += 1
    return answered


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_the_order_of_labels_never_changes_a_result(name):
    answered = sum(check(invgft, name, spelling) for spelling in SPELLINGS)
    assert answered or name in ALIGN_NOTHING


@pytest.mark.parametrize("name", SERVED)
def test_nor_does_it_in_the_client(service, name):
    with Client(service.url) as client:
        assert check(client, name, "names") == check(invgft, name, "names")


def test_every_public_function_is_covered():
    functions = {name for name in invgft.__all__ if inspect.isfunction(getattr(invgft, name))}
    assert functions <= {name.split()[0] for name in CALLS}


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [1, 2, 3, 4]])
def test_numbers_from_0_meet_numbers_from_1(labels):
    given, others = arguments(labels), [label + (1 if 0 in labels else -1) for label in labels]
    y = given["y"].set_axis(others, axis=1).iloc[:, [2, 0, 3, 1]]
    subscripted = given["z"].set_axis(["z2_1", "z3_1", "z4_1", "z3_2", "z4_2", "z4_3"])
    expected = invgft.loglik(given["z"].to_numpy(), given["y"].to_numpy()).value
    for z in given["z"], subscripted:
        assert_allclose(invgft.loglik(z, y).value, expected)

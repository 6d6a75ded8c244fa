import _thread
import signal
import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft import designs
from invgft._kernels import eigenbasis
from invgft._models import series
from invgft._models.passes import run_pass
from tests.solver.calculus.cases import slope

GRADIENTS = "grad_mu", "grad_a", "grad_b", "grad_df"


@pytest.fixture(params=["compiled", "numpy"])
def path(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(eigenbasis, "LARGEST_COMPILED", 0)


def sample(n, days, seed=0):
    rng = np.random.default_rng(seed)
    mu = designs.toeplitz(n, 0.6)
    return rng.multivariate_normal(np.zeros(n), invgft.inverse(mu).C, days), mu


def by_loop(y, mu, a, b, df, z0):
    z, values = [mu if z0 is None else z0], []
    for day in y:
        found = None if np.isnan(day).all() else invgft.loglik(z[-1], day, df=df)
        values.append(found.value if found else 0)
        z.append(mu + b * (z[-1] - mu) + (a * found.grad if found else 0))
    return np.array(values), np.array(z)


@pytest.mark.parametrize("df", [None, 5.0])
@pytest.mark.parametrize("n", [2, 5, 18])
def test_the_filter_is_a_loop_over_loglik(n, df, path):
    y, mu = sample(n, 20)
    y[[0, 7, 8]] = np.nan
    a, z0 = np.linspace(0.01, 0.03, len(mu)), 0 * mu if df else None
    found = invgft.score_filter(y, mu, a, 0.95, df=df, z0=z0, grad=False)
    values, z = by_loop(y, mu, a, 0.95, df, z0)
    assert_allclose(found.values, values, atol=1e-11)
    assert_allclose(found.z, z, atol=1e-12)
    assert found.value == pytest.approx(values.sum(), rel=1e-12)
    assert (found.status, found.converged, found.reason) == ("converged", True, "")
    assert found.residual < 1e-13
    assert [getattr(found, name) for name in GRADIENTS] == [None] * 4


@pytest.mark.parametrize(
    ("n", "df", "own_start"), [(2, 5, False), (4, np.inf, True), (9, 7, False)]
)
@pytest.mark.parametrize("level", [0, 1])
def test_the_gradient_agrees_with_differences(n, df, own_start, level, path):
    (y, mu), rng = sample(n, 8), np.random.default_rng(n)
    y[3], d = np.nan, len(mu)
    point = np.r_[level * mu, rng.uniform(0.02, 0.08, d), rng.uniform(0.7, 0.99, d), df]

    def run(point, grad=False):
        *vectors, df = np.split(point, [d, 2 * d, 3 * d])
        return invgft.score_filter(y, *vectors, df=df[0], z0=mu if own_start else None, grad=grad)

    found, direction = run(point, True), rng.normal(size=len(point))
    gradient = np.hstack([getattr(found, name) for name in GRADIENTS])
    expected = slope(lambda point: run(point).value, point, direction, 2e-4)
    assert gradient @ direction == pytest.approx(expected, rel=1e-7)


@pytest.mark.kernels
def test_a_series_longer_than_one_stretch():
    y, mu = sample(3, 3000)
    found = invgft.score_filter(y, mu, 0.02, 0.98, df=6)

    def value(p):
        return invgft.score_filter(y, mu, *p[:2], df=p[2], grad=False).value

    expected = [slope(value, np.array([0.02, 0.98, 6]), e, 1e-4) for e in np.eye(3)]
    assert_allclose([found.grad_a, found.grad_b, found.grad_df], expected, rtol=1e-6)
    assert {type(each) for each in (found.value, found.grad_a, found.grad_df)} == {float}


def test_series_and_parameter_sets_broadcast():
    y, mu = np.array([sample(4, 15, seed)[0] for seed in range(3)]), sample(4, 1)[1]
    a, df = np.array([0.01, 0.05])[:, None, None], np.array([4.0, 8.0, np.inf])
    found = invgft.score_filter(y, mu, a, [0.9], df=df, threads=2)
    each = [
        [invgft.score_filter(y[j], mu, a[i, 0, 0], 0.9, df=df[j]) for j in range(3)] for i in (0, 1)
    ]

    def table(name):
        return np.array([[getattr(one, name) for one in row] for row in each])

    for name in ("value", "values", "z", "status", "residual"):
        assert_array_equal(getattr(found, name), table(name), strict=True)
    assert_allclose(found.grad_mu, table("grad_mu").sum(axis=(0, 1)), strict=True)
    assert_allclose(found.grad_a, table("grad_a").sum(axis=1)[:, None, None], strict=True)
    assert_allclose(found.grad_b, np.array([table("grad_b").sum()]), strict=True)
    assert_allclose(found.grad_df, table("grad_df").sum(axis=0), strict=True)


def test_row_order():
    y, mu = sample(5, 10)
    by_row, a = invgft.vecl(invgft.unvecl(np.arange(10)), order="row").astype(int), 0.1 * abs(mu)
    found = invgft.score_filter(y, mu[by_row], a[by_row], 0.9, z0=a[by_row], order="row")
    expected = invgft.score_filter(y, mu, a, 0.9, z0=a)
    for name in ("z", "grad_mu", "grad_a"):
        assert_array_equal(getattr(found, name), getattr(expected, name)[..., by_row])


@pytest.mark.parametrize(("a", "b", "df"), [(50, 0.9, None), (0.05, 3, 5), (1e308, 0.9, 5)])
def test_a_path_that_explodes_names_its_day_and_harms_no_other(a, b, df, path):
    y, mu = sample(3, 40)
    with pytest.warns(invgft.ConvergenceWarning, match=r"1 of 2 .* Item 0: .* on day \d+"):
        found = invgft.score_filter(y, mu, [[a], [0.02]], [[b], [0.9]], df=df)
    day = np.isnan(found.values[0]).argmax()
    assert f"on day {day}:" in found.reason[0]
    assert found.status[0] in ("diverged", "ill_conditioned", "overflow")
    assert np.isfinite(found.values[0, :day]).all()
    assert np.isfinite(found.z[0, : day + 1]).all()
    assert np.isnan([found.value[0], found.grad_a[0, 0], *found.z[0, day + 1]]).all()
    sound = invgft.score_filter(y, mu, 0.02, 0.9, df=df)
    assert (found.value[1], found.grad_a[1, 0]) == (sound.value, sound.grad_a)


def test_a_gradient_that_explodes_leaves_the_value():
    """At y = 0 the path stays at z = 0, but any change to it would grow sixfold each day."""
    with pytest.warns(invgft.ConvergenceWarning, match="gradient broke down on day"):
        found = invgft.score_filter(np.r_[np.zeros((500, 2)), [[6, 6]]], [0.0], 5, 1)
    assert (found.status, np.isfinite(found.value)) == ("overflow", True)
    assert np.isnan([*found.grad_mu, found.grad_a]).all()


@pytest.mark.parametrize("scale", [0.01, 100])
def test_a_long_series_must_be_standardized(scale):
    y, mu = sample(3, 100)
    with pytest.raises(invgft.InvalidInput, match=r"standardized.*variable 1 .*y\.std"):
        invgft.score_filter(y * [1, scale, 1], mu, 0.02, 0.98)


@pytest.mark.parametrize("scale", [0.1, 6])
def test_a_quiet_or_a_wild_month_runs(scale):
    y, mu = sample(3, 250)
    y[100:121] *= scale
    month = np.r_[y[100:121], np.full((100, 3), np.nan)]
    for days in y, month:
        assert invgft.score_filter(days, mu, 0.002, 0.9).converged


def test_a_bad_series_gets_its_own_reason():
    y, mu = sample(3, 6)
    y, mu = np.array([y] * 4), np.array([mu] * 4)
    y[0, 4, 1], mu[1, 0] = np.nan, np.inf
    with pytest.warns(invgft.ConvergenceWarning, match="3 of 4"):
        found = invgft.score_filter(y, mu, 0.02, 0.9, df=[5, 5, 2, 5])
    assert found.status.tolist() == ["invalid_input"] * 3 + ["converged"]
    for reason, words in zip(found.reason, ("day 4: y holds", "mu holds", "df must"), strict=False):
        assert words in reason
    assert np.isnan(found.value).tolist() == [True, True, True, False]


def test_nothing_to_filter():
    found = invgft.score_filter(np.empty((0, 3)), [0.1, 0.2, 0.3], 0.1, 0.9)
    assert (found.value, found.grad_a, found.z.tolist()) == (0, 0, [[0.1, 0.2, 0.3]])
    found = invgft.score_filter(np.empty((0, 5, 2)), [0.1], 0.1, 0.9)
    assert (found.value.shape, found.z.shape, found.grad_mu.tolist()) == ((0,), (0, 6, 1), [0])
    found = invgft.score_filter([[1.0], [2.0]], [], 0.1, 0.9, df=5)
    assert found.value == pytest.approx(invgft.loglik([], [[1.0], [2.0]], df=5).value.sum())


@pytest.mark.kernels
def test_memory_grows_with_the_days_alone():
    y, mu = sample(6, 2000)
    invgft.score_filter(y[:1], mu, 0.01, 0.9)
    tracemalloc.start()
    found = invgft.score_filter(y, mu, 0.01, 0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * found.z.nbytes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.ones(3)}, r"Pass shape \(T, 3\)"),
        ({"y": np.ones((3, 5))}, "mu has n = 3"),
        ({"y": [[1, np.inf, 1]]}, "day 0: y holds"),
        ({"mu": [0.1, 0.2]}, "2 elements"),
        ({"mu": [2000, 0, 0]}, "mu is beyond the limit"),
        ({"a": [0.1, 0.2]}, r"a has shape \(2,\).*\(m, 1\)"),
        ({"a": np.ones((2, 1)), "b": np.ones((4, 1))}, "do not broadcast"),
        ({"b": np.nan}, "b holds NaN"),
        ({"z0": 0.0}, "z0 has shape"),
        ({"df": 1}, "above 2"),
        ({"grad": "all"}, "true or false"),
        ({"order": "rows"}, "Did you mean 'row'"),
        ({"dof": 5}, "Did you mean 'df'"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(invgft.InvalidInput, match=message):
        invgft.score_filter(**{"y": np.ones((4, 3)), "mu": np.zeros(3), "a": 0, "b": 0} | changes)


@pytest.fixture
def ctrl_c():
    """Python's own handler, which it leaves out in a job that starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


@pytest.mark.kernels
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_long_filter(threads, ctrl_c, monkeypatch):
    """Ctrl-C comes as the first series starts, and none gets to its last stretch of days."""
    (y, mu), finished = sample(100, 2000), []

    def interrupted(*arguments):
        if pending.acquire(blocking=False):
            threading.Timer(0.05, ctrl_c).start()
        finished.append(run_pass(*arguments))

    invgft.score_filter(y[:1], mu, 0.001, 0.9)
    pending = threading.Lock()
    monkeypatch.setattr(series, "run_pass", interrupted)
    with pytest.raises(KeyboardInterrupt):
        invgft.score_filter(y, mu, np.full((8, 1), 0.001), 0.9, threads=threads)
    assert not finished

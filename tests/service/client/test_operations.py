"""The clients give what the library gives, from a live service."""

import asyncio
import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import invgft
from invgft._core.solution import FIELDS
from invgft_service.client import AsyncClient, Client

RNG = np.random.default_rng(5)
Z = RNG.normal(scale=0.4, size=(2, 3, 6))
INDEFINITE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as opened:
        yield opened


def assert_same(ours, theirs, names):
    for name in names:
        value, expected = getattr(ours, name), getattr(theirs, name)
        assert type(value) is type(expected), name
        if np.asarray(expected).dtype.kind == "f":
            assert_allclose(value, expected, rtol=0, atol=1e-12, strict=True, err_msg=name)
        else:
            assert_array_equal(value, expected, err_msg=name)


@pytest.mark.parametrize("z", [Z[0, 0], Z, Z[:0, 0], 0.5, [1, 0, 2], Z.astype(">f4").T[..., 0].T])
def test_inverse_returns_the_librarys_solution(client, z):
    options = {"order": "row", "kernel": "eigen"}
    solution = client.inverse(z, **options)
    assert isinstance(solution, invgft.Solution)
    assert_same(solution, invgft.inverse(z, **options), FIELDS)


@pytest.mark.parametrize("z", [Z[0, 0], Z])
def test_a_history_has_the_librarys_form(client, z):
    options = {"history": True, "kernel": "eigen", "tol": 1e-6}
    ours, theirs = client.inverse(z, **options).history, invgft.inverse(z, **options).history
    if z.ndim > 1:
        ours, theirs = ours[1][2], theirs[1][2]
    assert [point.step for point in ours] == [point.step for point in theirs]
    assert ours[0].residual == pytest.approx(theirs[0].residual)


def test_outputs_and_a_start(client):
    x = client.inverse(Z, outputs=["x"])
    assert x.C is None
    assert (client.inverse(Z, x0=x.x, tol=1e-11).iterations == 0).all()


def test_errors_and_warnings_are_the_librarys(client):
    frame = pd.DataFrame([[1, 0.2], [0.7, 1]], list("ab"), list("ab"))
    calls = [
        lambda on: on.inverse([0.1] * 4),
        lambda on: on.inverse([0.1, np.nan, 0.2]),
        lambda on: on.inverse([0.1j]),
        lambda on: on.inverse(Z, toll=1e-3),
        lambda on: on.inverse(Z, method="broiden"),
        lambda on: on.forward(frame),
        lambda on: on.forward([np.eye(3), INDEFINITE]),
        lambda on: on.forward(np.zeros((3, 3, 5))),
        lambda on: on.loglik(Z, np.ones(4), df=1),
        lambda on: on.inverse_blocks(np.eye(2), [3, 0]),
    ]
    for call in calls:
        with pytest.raises(invgft.InvalidInput) as theirs:
            call(invgft)
        with pytest.raises(invgft.InvalidInput) as ours:
            call(client)
        assert str(ours.value) == str(theirs.value)
    with pytest.warns(invgft.ConvergenceWarning, match="1 of 2 items") as caught:
        solution = client.inverse([[0.1], [np.nan]])
    assert caught[0].filename == __file__
    assert solution.status.tolist() == ["converged", "invalid_input"]


def test_forward_and_its_repair(client):
    assert_allclose(client.forward(invgft.inverse(Z).C), Z, atol=1e-12)
    with pytest.warns(invgft.RepairWarning) as caught:
        z = client.forward(INDEFINITE, repair="nearest", floor=1e-3)
    moved = np.linalg.norm(invgft.inverse(z).C - INDEFINITE)
    assert caught[0].message.distance == pytest.approx(moved)


def test_forward_with_shrinkage_and_rows_of_nan(client):
    C, results = [np.ones((3, 3)), INDEFINITE], []
    for on in (client, invgft):
        with pytest.warns(invgft.ConvergenceWarning) as caught:
            results.append((on.forward(C, shrinkage=0.1, errors="nan"), str(caught[0].message)))
        assert caught[0].filename == __file__
    assert_allclose(results[0][0], results[1][0], atol=1e-14)
    assert results[0][1] == results[1][1]


def test_labels_count_as_in_the_library(client):
    z, y = pd.Series([0.5, 0.1, -0.2], ["a:b", "a:c", "b:c"]), pd.Series([1.0, 2, 3], list("cab"))
    expected = invgft.loglik(z.to_numpy(), [2, 3, 1]).value
    for given in (z, client.inverse(z)):
        assert client.loglik(given, y).value == pytest.approx(expected)
    assert client.call("loglik", {"z": z, "y": y})["value"] == pytest.approx(expected)
    with pytest.raises(invgft.InvalidInput, match="not in the column order"):
        client.inverse(pd.Series(Z[0, 0], ["a:b", "c:d", "a:c", "a:d", "b:c", "b:d"]))
    values = pd.DataFrame([[0.05, 0.01], [0.01, 0.08]], list("uv"), list("uv"))
    for on in (client, invgft):
        assert on.inverse_blocks(values, pd.Series({"v": 20, "u": 3})).sizes.tolist() == [3, 20]


def test_a_correlation_matrix_is_no_batch_of_z(client, service):
    C = invgft.inverse([0.6, 0.2, -0.3]).C
    with pytest.raises(invgft.InvalidInput, match="forward"):
        client.inverse(C)
    for path, body in ("/inverse", {}), ("/loglik", {"y": [1, 2, 3]}):
        reply = service.http.post(path, json=body | {"z": C.tolist()})
        assert (reply.status_code, "forward" in reply.json()["detail"]) == (422, True)
    rows = np.array([C, C])[..., None, :]
    assert_allclose(client.inverse(rows).C, invgft.inverse(rows).C, atol=1e-12)


def test_the_filter_and_a_sum_refuse_raw_returns(client, service):
    y = RNG.normal(0, 0.01, (100, 2))
    with pytest.raises(invgft.InvalidInput, match="standardized"):
        client.score_filter(y, [0.5], 0.02, 0.9)
    for on in client, invgft:
        with pytest.raises(invgft.InvalidInput, match="standardized"):
            on.loglik([0.5], y, reduce="sum")
        assert on.loglik([0.5], y[:99], reduce="sum").converged
    reply = service.http.post("/filter", json={"y": y.tolist(), "mu": [0.5], "a": 0.02, "b": 0.9})
    assert (reply.status_code, "standardized" in reply.json()["detail"]) == (422, True)


def test_a_method_is_called_and_described_as_the_librarys_function(client):
    assert client.jvp(dz=[1], z=[0.5]) == pytest.approx(invgft.jvp([0.5], [1]))
    for arguments in [[0.5]], [[0.5], [1], [0, 0]]:
        with pytest.raises(TypeError):
            client.jvp(*arguments)
    assert str(inspect.signature(client.score_filter)) == "(y, mu, a, b, **options)"
    assert "Standardized observations" in client.score_filter.__doc__


def test_threads_is_accepted_as_in_the_library(client):
    assert client.loglik(Z, np.ones(4), threads=1).converged.all()
    assert client.forward(client.inverse(Z, threads=2).C, threads=1).shape == Z.shape
    with pytest.raises(invgft.InvalidInput, match="threads must be"):
        client.vjp(Z, np.eye(4), threads=0)


def test_likelihoods_and_derivatives(client):
    y, dC = RNG.normal(size=(3, 4)), RNG.normal(size=(4, 4))
    names = ("value", "grad", "status", "converged", "reason")
    for z, observed in ((Z, y), (Z[0, 0], y[0]), (Z[0, 0], y)):
        assert_same(client.loglik(z, observed, df=6), invgft.loglik(z, observed, df=6), names)
    spread = Z[:, :1].repeat(len(y), axis=1)  # an outer product travels item by item
    assert_same(client.loglik(Z[:, :1], y, df=6), invgft.loglik(spread, y, df=6), names)
    assert client.loglik(Z, y, grad=False).grad is None
    assert_allclose(client.jvp(Z, Z[0, 0]), invgft.jvp(Z, Z[0, 0]), atol=1e-12)
    assert_allclose(client.vjp(Z, dC), invgft.vjp(Z, dC), atol=1e-12)


def test_a_solution_stands_for_its_z_on_either_side(client):
    dC = RNG.normal(size=(4, 4))
    expected = invgft.vjp(Z, dC, order="row")
    assert_allclose(client.vjp(client.inverse(Z, order="row"), dC), expected, atol=1e-12)
    assert_allclose(invgft.vjp(client.inverse(Z, order="row"), dC), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("values", "sizes"), [([[0.05, 0.01], [0.01, 0.08]], [30, 20]), ([[0.1]], [9])]
)
def test_blocks(client, values, sizes):
    ours, theirs = client.inverse_blocks(values, sizes), invgft.inverse_blocks(values, sizes)
    assert_same(ours, theirs, ("values", "sizes", "x", "logdet", "status", "iterations"))
    assert_allclose(ours.dense(), theirs.dense(), atol=1e-14)


def test_the_asynchronous_client_runs_calls_together(service):
    async def main():
        async with AsyncClient(service.url) as client, client.session() as session:
            calls = [client.inverse(z) for z in Z[0]]
            return await asyncio.gather(*calls, session.step(Z[0]))

    *singles, steps = asyncio.run(main())
    assert_allclose([each.C for each in singles], invgft.inverse(Z[0]).C, atol=1e-12)
    assert_allclose(steps.C, invgft.inverse(Z[0]).C, atol=1e-12)


def test_the_blocking_client_works_inside_an_event_loop(client):
    async def as_in_a_notebook():
        return client.inverse(0.5).C[0, 1]

    assert asyncio.run(as_in_a_notebook()) == pytest.approx(np.tanh(0.5))


def test_a_session_is_warm_and_closes(client, service):
    with client.session(order="row") as session:
        first, rest = session.step(Z[0, 0]), session.step(Z[0, 1:], outputs=["C"])
        path = f"/sessions/{session.id}"
        assert service.http.get(path).json()["steps"] == 3
    assert (first.warm_start, rest.x) == ("cold", None)
    assert "cold" not in rest.warm_start
    assert_allclose(rest.C, invgft.inverse(Z[0, 1:], order="row").C, atol=1e-12)
    assert service.http.get(path).status_code in (404, 410)


def test_the_client_loads_neither_ray_nor_fastapi():
    code = "import sys, invgft_service.client; print({'ray', 'fastapi'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"

"""The routes of whole models, and the limit on histories."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft import loglik_blocks
from invgft_service import dispatch
from invgft_service.client import Client
from invgft_service.operations import OPERATIONS
from invgft_service.operations.decoding import decode
from invgft_service.problems import Problem
from invgft_service.settings import Settings
from loadtest.harness import Service

RNG = np.random.default_rng(7)
VALUES, GROUPS = [[0.3, 0.1], [0.1, 0.2]], ["bank", "oil", "oil", "bank", "bank"]
Y = RNG.normal(size=(40, 5))
DAYS, MU = RNG.normal(size=(2, 30, 4)), RNG.normal(0, 0.3, 6)
FILTER = {"y": DAYS[0], "mu": MU, "a": 0.02, "b": 0.9}
FILTER_FIELDS = "value", "values", "z", "grad_mu", "grad_a", "grad_b", "grad_df"


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as opened:
        yield opened


@pytest.mark.parametrize("y", [Y[0], Y[:1], Y], ids=np.shape)
@pytest.mark.parametrize("values", [VALUES, [[VALUES], [np.eye(2).tolist()]]], ids=np.shape)
def test_a_block_likelihood_is_the_librarys(service, client, values, y):
    expected = loglik_blocks(values, y, GROUPS, df=6)
    body = {"values": values, "y": y.tolist(), "groups": GROUPS, "df": 6}
    reply = service.http.post("/loglik/blocks", json=body).raise_for_status().json()
    for found in (reply, vars(client.loglik_blocks(values, y, GROUPS, df=6))):
        assert_allclose(found["value"], expected.value, rtol=1e-14, strict=True)
        assert_allclose(found["grad"], expected.grad, rtol=1e-14, strict=True)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"groups": [0, 1, 2, 1, 1]}, "3 different labels"),
        ({"groups": [*"babaa"]}, "could be meant in either"),
        ({"groups": [0, 1]}, "groups needs the shape (5,)"),
        ({"groups": [0, 1, None, 1, 1]}, "none missing"),
        ({"y": [[1] * 5, [1] * 4]}, "one size"),
        ({"y": [None] * 5}, "y holds NaN"),
        ({"values": []}, "square"),
    ],
)
def test_a_bad_block_likelihood_is_explained(service, changed, words):
    body = {"values": VALUES, "y": [1] * 5, "groups": GROUPS} | changed
    reply = service.http.post("/loglik/blocks", json=body)
    assert reply.status_code == 422
    assert words in reply.json()["detail"]


def post_filter(service, arguments):
    body = {name: np.asarray(value).tolist() for name, value in arguments.items()}
    return service.http.post("/filter", json=body)


def assert_same_filter(found, expected, names=FILTER_FIELDS):
    for name in names:
        assert_allclose(found[name], getattr(expected, name), rtol=1e-13, strict=True, err_msg=name)


@pytest.mark.parametrize(
    "changed",
    [{}, {"df": 5, "a": [0.02]}, {"b": np.linspace(0.5, 0.9, 6), "z0": -MU, "order": "row"}],
    ids=["numbers", "a list of one", "vectors"],
)
def test_one_series_is_filtered_as_in_the_library(service, client, changed):
    expected = invgft.score_filter(**FILTER | changed)
    assert_same_filter(post_filter(service, FILTER | changed).json(), expected)
    assert_same_filter(vars(client.score_filter(**FILTER | changed)), expected)


@pytest.mark.parametrize(
    "changed",
    [
        {"y": DAYS},
        {"a": [[0.01], [0.02], [0.03]], "df": [4, 5, 6]},
        {"y": DAYS[:, None], "mu": [MU, -MU, 0 * MU], "df": 7},
    ],
    ids=["series", "parameter sets", "both"],
)
def test_a_batch_of_filters(service, client, changed):
    expected = invgft.score_filter(**FILTER | changed)
    assert_same_filter(vars(client.score_filter(**FILTER | changed)), expected)
    reply = post_filter(service, FILTER | changed).json()
    assert_same_filter(reply, expected, ("value", "values", "z"))
    assert np.shape(reply["grad_b"]) == expected.value.shape
    assert np.sum(reply["grad_b"]) == pytest.approx(expected.grad_b)
    light = client.score_filter(**FILTER | changed, outputs=["grad_mu"])
    assert (light.z, light.grad_a) == (None, None)
    assert_same_filter(vars(light), expected, ("value", "grad_mu"))


def test_series_may_differ_in_length_and_fail_on_their_own(service):
    with_gap = [DAYS[1, 0].tolist(), [None] * 4]
    y = [DAYS[0].tolist(), with_gap, DAYS[0].tolist(), [[1.0]]]
    body = {"y": y, "mu": [MU.tolist()] * 4, "a": [0.02, 0.02, 1e6, 0.02], "b": [0.9] * 4}
    reply = service.http.post("/filter", json=body).raise_for_status().json()
    assert reply["status"] == ["converged", "converged", "diverged", "invalid_input"]
    assert "day 1" in reply["reason"][2]
    assert reply["values"][1][1] == 0
    assert reply["value"][0] == pytest.approx(invgft.score_filter(**FILTER).value)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"y": DAYS[0, :, :3]}, "y needs the shape (30, 4)"),
        ({"y": DAYS[0, 0]}, "y needs the shape (1, 4)"),
        ({"a": [0.01, 0.02]}, "a needs the shape (6,)"),
        ({"df": 2}, "df must be above 2"),
        ({"y": DAYS, "df": [4, 5, 6]}, "batch axes do not match"),
    ],
)
def test_a_bad_filter_is_explained(service, changed, words):
    reply = post_filter(service, FILTER | changed)
    assert reply.status_code == 422
    assert words in reply.json()["detail"]


def test_the_new_options_of_loglik(service, client):
    z = RNG.normal(0, 0.3, (2, 1, 10))
    for options in ({"grad": "all"}, {"grad": "all", "reduce": "sum"}, {"reduce": "sum"}):
        ours, theirs = (on.loglik(z, Y, df=np.array(5.0), **options) for on in (client, invgft))
        for name in ("value", "grad", "grad_y", "grad_df"):
            if (expected := getattr(theirs, name)) is None:
                assert getattr(ours, name) is None
            else:
                assert_allclose(getattr(ours, name), expected, rtol=0, atol=1e-11, strict=True)
    reply = service.http.post("/loglik?grad=all", json={"z": [0.5], "y": [1, 2], "df": 5}).json()
    assert reply["grad_df"] == pytest.approx(invgft.loglik(0.5, [1, 2], df=5, grad="all").grad_df)
    with pytest.raises(invgft.InvalidInput, match="Item 1: y holds NaN"):
        client.loglik([0.5], [[1, 2], [np.nan, 0]], reduce="sum")


@pytest.fixture(scope="module")
def small_service():
    with Service(max_reply_bytes=100_000, max_work_seconds=0.2, workers=1) as running:
        yield running


@pytest.mark.slow
def test_the_cost_of_a_filter_is_limited_and_the_client_splits_it(small_service):
    many = FILTER | {"a": np.linspace(0, 0.03, 1500)[:, None], "outputs": []}
    refusal = post_filter(small_service, many | {"outputs": "grad_b"}).json()
    assert refusal["status"] == 413
    with Client(small_service.url) as client:
        values = client.score_filter(**many).value
    assert values[-1] == pytest.approx(invgft.score_filter(**FILTER | {"a": 0.03}).value)
    few = post_filter(small_service, many | {"a": many["a"][:800], "outputs": "value"}).json()
    assert few["type"].endswith("too-much-work")
    long = post_filter(small_service, FILTER | {"y": np.zeros((3000, 4)), "outputs": "value"})
    assert "one item would take" in long.json()["detail"]


def test_a_series_that_takes_too_long_is_sent_to_the_library():
    operation, arrays = OPERATIONS["score_filter"], FILTER | {"y": np.zeros((3000, 4))}
    body = json.dumps(arrays, default=np.ndarray.tolist).encode()
    call = decode(operation, body, "application/json", {}, 10**7)
    with pytest.raises(Problem, match="library") as refusal:
        dispatch.admit(operation, call, Settings(max_work_seconds=1e-3), True, "max_reply_bytes")
    assert "client" not in str(refusal.value)


def test_a_history_counts_at_its_longest(small_service):
    slow = {"method": "fixed-point", "tol": 1e-300, "history": True, "max_iter": 100}
    refusal = small_service.http.post("/inverse", json=slow | {"z": [[3, -2, 1]] * 80}).json()
    assert refusal["type"].endswith("reply-too-large")
    assert "max_iter" in refusal["detail"]
    fewer = slow | {"z": [[3, -2, 1]] * refusal["max_items"]}
    assert 30_000 < len(small_service.http.post("/inverse", json=fewer).content) <= 100_000

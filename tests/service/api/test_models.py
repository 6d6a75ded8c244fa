"""The routes of whole models, and the limit on histories."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from invgft import loglik_blocks
from invgft_service.client import Client

RNG = np.random.default_rng(7)
VALUES, GROUPS = [[0.3, 0.1], [0.1, 0.2]], ["oil", "bank", "oil", "bank", "bank"]
Y = RNG.normal(size=(40, 5))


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


def test_a_history_counts_at_its_longest(start_service):
    service = start_service(max_reply_bytes=100_000, workers=1)
    slow = {"z": [3, -2, 1], "method": "fixed-point", "tol": 1e-300, "history": True}
    batch = slow | {"z": [slow["z"]] * 80}
    refusal = service.http.post("/inverse", json=batch | {"max_iter": 100})
    assert refusal.status_code == 413
    assert "max_iter" in refusal.json()["detail"]
    fewer = {"z": batch["z"][: refusal.json()["max_items"]], "max_iter": 100}
    assert 30_000 < len(service.http.post("/inverse", json=slow | fewer).content) <= 100_000

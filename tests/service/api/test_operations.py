"""Each route gives what the library gives, in every format."""

import asyncio
import io
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets

import invgft
from invgft._core.solution import FIELDS
from invgft_service.formats import codec
from invgft_service.operations import OPERATIONS
from loadtest.connections import Connections
from loadtest.harness import wait_for

NPY, NPZ = "application/x-npy", "application/x-npz"


def draw(*shape):
    return np.random.default_rng(shape).normal(0, 0.3, shape)


def as_json(service, path, **body):
    body = {name: np.asarray(value).tolist() for name, value in body.items()}
    return service.http.post(path, json=body).raise_for_status().json()


def as_npz(service, path, **body):
    np.savez(buffer := io.BytesIO(), **body)
    headers = {"Content-Type": NPZ, "Accept": NPZ}
    reply = service.http.post(path, content=buffer.getvalue(), headers=headers)
    return dict(np.load(io.BytesIO(reply.raise_for_status().content)))


def as_npy(service, path, array):
    np.save(buffer := io.BytesIO(), array)
    headers = {"Content-Type": NPY, "Accept": NPZ}
    reply = service.http.post(path, content=buffer.getvalue(), headers=headers)
    return dict(np.load(io.BytesIO(reply.raise_for_status().content)))


formats = pytest.mark.parametrize("post", [as_json, as_npz])


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_the_example_of_each_operation_is_answered(service, operation):
    reply = as_json(service, operation.path, **operation.example)
    assert reply.pop("failed") == 0
    asked_for = {"loglik": {"grad_y", "grad_df"}}.get(operation.name, {"history"})
    assert set(reply) == set(operation.fields) - asked_for


@formats
@pytest.mark.parametrize("shape", [(6,), (1, 6), (3, 2, 10), (40, 435), (0, 0)])
def test_inverse_has_the_bits_of_the_library(service, post, shape):
    z = draw(*shape)
    # One item may share a call with others, so it always gets the bits of a batch.
    reply, expected = post(service, "/inverse", z=z), invgft.inverse(z[None])
    for name in FIELDS.keys() - {"history"}:
        value = getattr(expected, name)[0]
        assert_array_equal(np.ravel(reply[name]), np.ravel(value), name)
        assert np.shape(reply[name]) == np.shape(value) or not z.size
    assert reply["failed"] == 0


@formats
@pytest.mark.parametrize("load", [datasets.load_wine, datasets.load_breast_cancer])
def test_real_matrices_make_the_round_trip(service, post, load):
    C = np.corrcoef(load().data.T)
    there = post(service, "/forward", C=C, order="row")
    back = post(service, "/inverse", z=there["z"], order="row")
    assert_array_equal(there["z"], invgft.forward(C, order="row"))
    assert_allclose(back["C"], C, atol=1e-12, rtol=0)
    assert_allclose(back["logdet"], np.linalg.slogdet(C)[1])


@pytest.mark.parametrize("layout", [">f8", "<f4", "i2", "fortran"])
def test_an_npy_body_takes_options_from_the_query(service, layout):
    z = 4 * draw(5, 6)
    z = np.asfortranarray(z) if layout == "fortran" else z.astype(layout)
    reply = as_npy(service, "/inverse?method=fp+n&order=row&tol=1e-6&outputs=x,logdet", z)
    assert_array_equal(reply["x"], invgft.inverse(z, order="row", tol=1e-6).x)
    assert "C" not in reply
    assert "residual" in reply


@formats
def test_a_bad_item_fails_alone(service, post):
    z = draw(4, 3)
    z[2, 1] = 5000
    reply = post(service, "/inverse", z=z)
    assert list(reply["status"]) == ["converged", "converged", "invalid_input", "converged"]
    assert reply["failed"] == 1
    assert "z[1]" in reply["reason"][2]
    assert_array_equal(reply["C"][3], invgft.inverse(z[3:]).C[0])


def test_forward_reports_each_matrix(service):
    indefinite = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    reply = as_json(service, "/forward", C=[np.eye(3), indefinite])
    assert (reply["status"], reply["failed"]) == (["ok", "invalid_input"], 1)
    assert reply["z"] == [[0, 0, 0], [None] * 3]
    repaired = as_json(service, "/forward", C=indefinite, repair="nearest")
    assert repaired["status"] == "repaired"
    assert repaired["distance"] > 0.9


def test_an_item_that_does_not_converge_is_counted(service):
    reply = service.http.post("/inverse", json={"z": [3, -2, 1], "max_iter": 0, "history": True})
    assert reply.json()["status"] == "max_iterations"
    assert (reply.json()["failed"], reply.headers["Invgft-Failed"]) == (1, "1")
    assert [step for _, step in reply.json()["history"]] == ["start"]


def test_a_json_batch_may_mix_sizes(service):
    z = [[0.5], [0.1, 0.2, 0.3], [1, 2], [None], [-0.5]]
    reply = service.http.post("/inverse", json={"z": z}).json()
    assert [status == "converged" for status in reply["status"]] == [1, 1, 0, 0, 1]
    assert reply["failed"] == 2
    for i in (0, 1, 4):
        assert_array_equal(reply["C"][i], invgft.inverse([z[i]]).C[0])


@pytest.mark.parametrize(
    "body",
    [
        b'{"z": 0.5}',  # MATLAB
        b'{"z": [0.5], "tol": [1e-10], "method": ["fp+n"], "x0": {}, "max_iter": []}',  # R
        '{"z": [0.5]}'.encode("utf-16"),  # PowerShell
    ],
)
@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_json_as_other_languages_send_it(service, body, headers):
    reply = service.http.post("/inverse", content=body, headers=headers).json()
    assert reply["C"][0][1] == pytest.approx(np.tanh(0.5), abs=1e-10)


@formats
def test_one_start_serves_many_items_and_the_reverse(service, post):
    z = draw(3, 6)
    x = invgft.inverse(z).x
    assert list(post(service, "/inverse", z=z, x0=x[0])["warm_start"]) == ["given"] * 3
    assert_allclose(post(service, "/inverse", z=z[0], x0=x)["x"], [x[0]] * 3, atol=1e-12)


@formats
@pytest.mark.parametrize("z_axes, axes", [((), ()), ((7,), ()), ((), (7,)), ((2, 1), (3,))])
def test_derivatives_broadcast_as_in_the_library(service, post, z_axes, axes):
    z, y, dz, dC = draw(*z_axes, 6), draw(*axes, 4), draw(*axes, 6) + 1, draw(*axes, 4, 4)
    reply, expected = post(service, "/loglik", z=z, y=y, df=5), invgft.loglik(z, y, df=5)
    assert_allclose(reply["value"], expected.value, atol=1e-13)
    assert_allclose(reply["grad"], expected.grad, atol=1e-13)
    assert_allclose(post(service, "/jvp", z=z, dz=dz)["dC"], invgft.jvp(z, dz), atol=1e-13)
    assert_allclose(post(service, "/vjp", z=z, dC=dC)["dz"], invgft.vjp(z, dC), atol=1e-13)


def test_loglik_ships_no_matrix(service):
    reply = as_json(service, "/loglik", z=draw(2, 3), y=[[1, 0, 0], [0, None, 0]], grad=False)
    assert set(reply) == {"value", "status", "converged", "reason", "residual", "failed"}
    assert reply["status"] == ["converged", "invalid_input"]


@formats
def test_blocks_agree_with_the_library(service, post):
    values = draw(4, 3, 3) / 10
    values, sizes = values + values.mT, [5, 1, 20]
    expected = invgft.inverse_blocks(values, sizes)
    reply = post(service, "/inverse/blocks", values=values, sizes=sizes)
    assert_array_equal(reply["values"], expected.values)
    assert_array_equal(as_npy(service, "/inverse/blocks?sizes=5,1,20", values)["x"], expected.x)


def test_a_batch_survives_the_death_of_a_worker(service):
    z, retries = draw(300, 435), service.metric("invgft_worker_retries_total")
    with ThreadPoolExecutor() as thread:
        request = thread.submit(as_npy, service, "/inverse?method=fixed-point", z)
        workers = wait_for(lambda: [w for w in service.http.get("/workers").json() if w["busy"]])
        os.kill(workers[0]["pid"], signal.SIGKILL)
    assert request.result()["failed"] == 0
    assert_allclose(request.result()["C"], invgft.inverse(z).C, atol=1e-11)
    assert service.metric("invgft_worker_retries_total") > retries
    wait_for(lambda: len(service.worker_pids()) == 2)


def test_requests_that_wait_share_a_call_and_keep_their_bits(service):
    async def post_all():
        with Connections(service.url) as server:
            bodies = (codec.dump_json({"z": row}) for row in z)
            return await asyncio.gather(*(server.request("POST", "/inverse", b) for b in bodies))

    z, calls = draw(200, 45), service.metric("invgft_worker_calls_total")
    replies = [json.loads(reply.body)["C"] for reply in asyncio.run(post_all())]
    assert_array_equal(replies, invgft.inverse(z).C)
    assert service.metric("invgft_worker_calls_total") - calls < len(z)


def test_a_large_json_batch_makes_the_round_trip_exactly(service):
    z = draw(2, 150, 780)
    assert_array_equal(as_json(service, "/inverse", z=z)["C"], invgft.inverse(z).C)


def test_metrics_count_items_and_their_work(service):
    def counts():
        items = service.metric("invgft_items_total", operation="inverse", status="invalid_input")
        return np.array([items, service.metric("invgft_solver_work_total", kind="evaluations")])

    before = counts()
    reply = as_json(service, "/inverse", z=[[0.5], [None], [0.7]])
    assert list(counts() - before) == [1, sum(reply["evaluations"])]
    assert service.metric("invgft_request_seconds_count", route="/inverse") > 0


def test_one_large_matrix_is_written_in_slices(service):
    z = draw(190 * 189 // 2) / 10
    C = as_json(service, "/inverse", z=z)["C"]
    assert_array_equal(C, invgft.inverse(z).C)
    assert_array_equal(as_json(service, "/forward", C=[C])["z"], invgft.forward([C]))


def test_csv_bodies_are_read_like_files(service):
    def post(path, text, **headers):
        return service.http.post(path, content=text, headers={"Content-Type": "text/csv"} | headers)

    reply = post("/forward", "\ufeff;a;b\r\na;1;0,5\r\nb;0,5;1\r\n").json()
    assert (reply["labels"], reply["z"]) == (["a", "b"], [pytest.approx(np.arctanh(0.5))])
    assert "'b'" in post("/forward", ",a,b\na,1,0.5\nb,0.1,1\n").json()["detail"].replace('"', "'")
    rows = "date,z1,z2,z3\n2020-01-02,.1,.2,.3\n2020-01-03,.1,oops,.3\n2020-01-06,0,0,0\n"
    reply = post("/inverse", rows).json()
    assert reply["keys"] == {"date": ["2020-01-02", "2020-01-03", "2020-01-06"]}
    assert (reply["failed"], "oops" in reply["reason"][1]) == (1, True)
    assert_array_equal(reply["C"][:1], invgft.inverse([[0.1, 0.2, 0.3]]).C)
    arrays = np.load(io.BytesIO(post("/inverse", rows, Accept=NPZ).content))
    assert list(arrays["keys/date"]) == reply["keys"]["date"]
    assert np.shape(post("/inverse?n=2", "0.1\n0.2\n0.3\n").json()["C"]) == (3, 2, 2)

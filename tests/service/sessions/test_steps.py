"""Sessions over HTTP and over the WebSocket, on a live service."""

import io
import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from websockets.exceptions import ConnectionClosed, InvalidStatus

import invgft
from invgft_service.formats import codec
from loadtest.harness import wait_for


def walk(n, steps):
    moves = np.random.default_rng(n).normal(0, 0.002, (steps, n * (n - 1) // 2))
    return 30 * moves[0] + moves.cumsum(axis=0)


@pytest.fixture
def session(service):
    path = service.open_session()
    yield path
    service.http.delete(path)


@pytest.fixture
def step(service, session):
    def post(z, **more):
        return service.http.post(f"{session}/inverse", json={"z": np.asarray(z).tolist(), **more})

    return post


def test_steps_are_those_of_the_library(service, session, step):
    local, evaluations = invgft.Session(), 0
    for number, z in enumerate(walk(40, 4)):
        reply, expected = step(z).json(), local.step(z)
        assert_allclose(reply["C"], expected.C, atol=1e-13)
        assert (reply["step"], reply["warm_start"]) == (number, expected.warm_start)
        evaluations += reply["evaluations"]
    state = service.http.get(session).json()
    assert (state["n"], state["steps"], state["work"]["evaluations"]) == (40, 4, evaluations)


def test_options_start_and_outputs_hold_for_every_step(service):
    z = walk(4, 1)[0]
    x = invgft.inverse(z, order="row").x
    path = service.open_session(order="row", x0=x.tolist(), outputs=["x"], history=True)
    reply = service.http.post(f"{path}/inverse", json={"z": z.tolist()}).json()
    assert_allclose(reply["x"], x, atol=1e-13)
    assert (reply["warm_start"], len(reply["history"]), "C" in reply) == ("given", 1, False)
    service.http.delete(path)


def test_a_long_message_is_cut_into_chunks_and_a_bad_row_fails_alone(service, session):
    zs = walk(60, 400)
    zs[7, 3] = np.nan
    headers = {"Accept": "application/x-npz"}
    reply = service.http.post(f"{session}/inverse", content=codec.dump_npy(zs), headers=headers)
    fields = np.load(io.BytesIO(reply.content))
    assert (fields["failed"], fields["next_step"], fields["status"][7]) == (1, 400, "invalid_input")
    assert_allclose(fields["x"][8::50], invgft.inverse(zs[8::50]).x, atol=1e-12)


@pytest.mark.parametrize("first", [0, 1])
def test_only_the_last_step_can_be_sent_again(service, session, step, first):
    a, b, c = walk(5, 3)
    step(a, step=first)
    answer = step(b, step=first + 1)
    assert step(b, step=first + 1).content == answer.content
    for z, number in [(c, first + 1), (c, first + 3), (a, first)]:
        problem = step(z, step=number).json()
        assert (problem["status"], problem["next_step"]) == (409, first + 2)
    assert service.http.get(session).json()["steps"] == 2
    assert step(c, step=first + 2).is_success


def test_a_step_sent_again_may_ask_for_more(service, session, step):
    z = walk(5, 1)[0]
    step(z, step=0, outputs=["x"])
    assert_allclose(step(z, step=0).json()["C"], invgft.inverse(z).C, atol=1e-13)
    assert service.http.get(session).json()["steps"] == 1


@pytest.mark.parametrize("bad", [[0.1], [0.1, None, 0.3], [0, 0, 2000], [1, 2], [[[0, 0, 0]]]])
def test_a_bad_step_is_refused_and_the_session_goes_on(step, bad):
    step([0.1, 0.2, 0.3], step=0)
    assert step(bad, step=1).status_code == 422
    assert step([]).json()["next_step"] == 1
    assert step([0.1, 0.2, 0.31], step=1).json()["warm_start"] != "cold"


def test_concurrent_posts_each_get_a_number_of_their_own(step):
    zs = walk(5, 24)
    with ThreadPoolExecutor(8) as threads:
        replies = [reply.json() for reply in threads.map(step, zs)]
    assert sorted(reply["step"] for reply in replies) == list(range(24))
    assert_allclose([reply["C"] for reply in replies], invgft.inverse(zs).C, atol=1e-12)


def test_new_sessions_go_to_the_least_loaded_worker(service):
    paths = [service.open_session() for _ in range(10)]
    for path in paths:
        service.http.post(f"{path}/inverse", json={"z": [0.5]})
    loads = [worker["sessions"] for worker in service.http.get("/workers").json()]
    assert max(loads) - min(loads) <= 1 < min(loads)
    for path in paths:
        assert service.http.delete(path).status_code == 204
    assert service.http.get(paths[0]).json()["type"].endswith("unknown-session")


def test_a_stream_answers_every_frame_in_order(service, session):
    zs = walk(10, 300)
    frames = [json.dumps({"z": z.tolist(), "step": i}) for i, z in enumerate(zs)]
    frames[50] = json.dumps({"z": [np.nan] * 45, "step": 50})
    frames[51] = json.dumps({"z": [0.5], "step": 51})
    frames[100] = codec.dump_npy(zs[100])
    frames[200:200] = ["{", frames[199]]
    with service.stream(session) as stream, ThreadPoolExecutor(1) as thread:
        thread.submit(lambda: [stream.send(frame) for frame in frames])
        replies = [stream.recv() for _ in frames]
    assert replies.pop(201) == replies[199]
    assert "malformed" in replies.pop(200)
    for i, (reply, C) in enumerate(zip(replies, invgft.inverse(zs).C, strict=True)):
        fields = np.load(io.BytesIO(reply)) if i == 100 else json.loads(reply)
        if i in (50, 51):
            assert fields["status"] == 422
        else:
            assert fields["step"] == i
            assert_allclose(fields["C"], C, atol=1e-12)


def test_the_bits_of_a_step_do_not_depend_on_pipelining(service, session, step):
    zs, other = walk(10, 30), service.open_session()
    with service.stream(other) as stream:
        for z in zs:
            stream.send(json.dumps({"z": z.tolist()}))
        for z in zs:
            assert_array_equal(json.loads(stream.recv())["C"], step(z).json()["C"])
        service.http.delete(other)
        with pytest.raises(ConnectionClosed, match="4404"):
            stream.recv()
    with pytest.raises(InvalidStatus, match="404"):
        service.stream(other)


def test_a_stream_stops_reading_from_a_client_that_does_not_read(service, session):
    frame, offered = codec.dump_npy(np.zeros((50, 190))), 4000  # 300 MB, and twice that back
    seen = []

    def stalled():
        seen.append(service.http.get(session).json()["steps"])
        return seen[-1] and seen[-20:] == seen[-1:] * 20

    with service.stream(session, max_queue=1, close_timeout=0) as ws, ThreadPoolExecutor() as pool:
        pool.submit(lambda: [ws.send(frame) for _ in range(offered)])
        wait_for(stalled)
        held = service.metric("invgft_buffered_bytes")
        ws.socket.shutdown(socket.SHUT_RDWR)
    assert seen[-1] < 50 * offered / 4
    assert held < 16 << 20
    wait_for(lambda: service.metric("invgft_buffered_bytes") == 0)


def test_a_stream_survives_the_death_of_every_worker(service, session):
    zs, pids = walk(40, 120), service.worker_pids()
    with service.stream(session) as stream:
        replies = []
        for half in (zs[:60], zs[60:]):
            for z in half:
                stream.send(json.dumps({"z": z.tolist()}))
            if not replies:
                replies.append(json.loads(stream.recv()))
                for pid in pids:
                    os.kill(pid, signal.SIGKILL)
        replies += [json.loads(stream.recv()) for _ in zs[1:]]
    assert [reply["step"] for reply in replies] == list(range(120))
    assert_allclose([reply["C"] for reply in replies], invgft.inverse(zs).C, atol=1e-12)
    starts = [reply["warm_start"] for reply in replies[1:]]
    assert "previous" in starts
    assert "cold" not in starts
    assert service.http.get(session).json()["steps"] == 120
    wait_for(lambda: len(set(service.worker_pids()) - set(pids)) == 2)


def test_the_same_numbers_in_another_shape_are_no_retry(step):
    zs = walk(3, 2)
    assert step(zs, step=0).is_success
    assert step(zs.ravel(), step=0).json()["type"].endswith("step-conflict")

"""The client's steps that are sent ahead, on a live service."""

import asyncio
import socket

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import invgft
from invgft_service.client import AsyncClient, Client
from loadtest.harness import wait_for

Z = np.random.default_rng(0).normal(0, 0.1, (12, 6))
C = invgft.inverse(Z, kernel="eigen").C


@pytest.fixture
def session(service):
    with Client(service.url) as client, client.session() as opened:
        yield opened


def steps(service, session):
    return service.http.get(f"/sessions/{session.id}").json()["steps"]


def test_solutions_come_in_order_with_their_labels_and_refusals(service, session):
    names, z = list("abcd"), Z[0].copy()
    session.send(z, outputs=["C"])
    z[:] = 0  # the caller's array is free at once
    session.send(Z[0, :3])
    session.send(invgft.forward(pd.DataFrame(C[1], names, names)))
    session.send(Z[2:5])
    assert_allclose(session.step(Z[5]).C, C[5], atol=1e-12)
    assert_allclose(session.receive().C, C[0], atol=1e-12)
    with pytest.raises(invgft.InvalidInput, match="has n = 4"):
        session.receive()
    assert list(session.receive().C.labels) == names
    assert_allclose(np.reshape(session.receive().C, (3, 4, 4)), C[2:5], atol=1e-12)
    with pytest.raises(invgft.InvalidInput, match="Call send first"):
        session.receive()
    assert steps(service, session) == 6


def test_steps_whose_answers_were_lost_with_the_stream_are_not_taken_again(service, session):
    posted = {"name": "invgft_requests_total", "route": "/sessions/{id}/inverse"}
    for z in Z[:6]:
        session.send(z)
    wait_for(lambda: steps(service, session) == 6)
    stream = session._twin._socket._socket
    for _ in range(6):
        stream.recv()
    stream.socket.shutdown(socket.SHUT_RDWR)
    solutions = [session.receive() for _ in range(6)]
    before = service.metric(**posted)
    for z in Z[6:]:
        session.send(z)
    solutions += [session.receive() for _ in range(6)]
    assert_allclose([each.C for each in solutions], C, atol=1e-12)
    assert (steps(service, session), service.metric(**posted)) == (12, before)


def test_a_session_that_is_lost_under_a_stream_opens_again(service):
    async def run():
        async with AsyncClient(service.url) as client, client.session() as session:
            await session.send(Z[0])
            await session.receive()
            service.http.delete(f"/sessions/{session.id}")
            for z in Z[1:4]:
                await session.send(z)
            return [await session.receive() for _ in range(3)], steps(service, session)

    solutions, count = asyncio.run(run())
    assert (solutions[0].warm_start, count) == ("given", 3)
    assert_allclose([each.C for each in solutions], C[1:4], atol=1e-12)

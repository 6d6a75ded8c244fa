"""A backtest as a job is the local one."""

import io
import os
import signal

import numpy as np
import pandas as pd
import pytest

import invgft
from invgft_service.client import Client
from tests.service.jobs.calls import finish, post, refusal, until

models = pytest.importorskip("invgft.models")

RETURNS = pd.DataFrame(
    np.random.default_rng(0).standard_t(6, (520, 4)) @ np.triu(np.full((4, 4), 0.005)),
    pd.bdate_range("2020-01-01", periods=520, name="day").strftime("%Y-%m-%d"),
    ["oil", "gas & coal", "tin", "zinc"],
)
CSV = RETURNS.to_csv().encode()
OPTIONS = {
    "window": 300,
    "refit_every": 40,
    "groups": pd.Series(["metals", "metals", "energy", "energy"], RETURNS.columns[::-1]),
    "weights": {"gas & coal": 0.75, "oil": np.float64(-0.25)},
}


def test_a_job_whose_workers_are_killed_gives_the_days_of_the_library(start_service, tmp_path):
    service = start_service(workers=1)
    with Client(service.url) as client:
        job = client.submit_backtest(io.BytesIO(CSV), **OPTIONS)
        assert (job.kind, job.total, job.parameters["weights"]["oil"]) == ("backtest", 220, -0.25)
        until(service, job.id, lambda job: job["done"])
        for pid in service.worker_pids():
            os.kill(pid, signal.SIGKILL)
        assert finish(service, job.id)["done"] == 220
        client.download(job, tmp_path / "days.csv")
        as_json = service.http.get(f"/jobs/{job.id}/result").json()
    days = pd.read_csv(tmp_path / "days.csv", index_col=0)
    expected = models.backtest(RETURNS, **OPTIONS, progress=False).days
    pd.testing.assert_frame_equal(days, expected, rtol=1e-6)
    assert as_json["keys"]["day"] == days.index.tolist()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": 600}, "too few days"),
        ({"windwo": 300}, "Did you mean 'window'"),
        ({"window": 300, "groups": "oil=energy"}, "JSON object"),
        ({"window": 300, "groups": '{"oil": "energy"}'}, "no group for"),
        ({"window": 300, "weights": '{"lead": 1}'}, "not among the assets"),
    ],
)
def test_a_bad_backtest_is_refused_at_once(service, options, cause):
    assert cause in refusal(post(service, CSV, kind="backtest", **options), 422)


def test_prices_are_refused_through_the_client(service):
    prices = (100 * np.exp(RETURNS.cumsum())).to_csv().encode()
    with Client(service.url) as client, pytest.raises(invgft.InvalidInput, match="prices"):
        client.submit_backtest(io.BytesIO(prices), window=300)

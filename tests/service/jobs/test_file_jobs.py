import gzip
import io

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine

import invgft
from invgft_service.formats import codec
from invgft_service.job_models import LISTED_FAILURES
from loadtest.harness import wait_for
from tests.service.jobs.calls import (
    SLOW,
    arrays,
    files_of,
    finish,
    look,
    npy,
    post,
    refusal,
    result,
    submit,
    vectors,
)


def test_a_job_gives_what_the_library_gives(service):
    z = vectors(120, n=12)
    reply = post(service, z, order="row", **SLOW)
    assert reply.status_code == 202
    job_id = reply.json()["id"]
    assert reply.headers["Location"] == f"/jobs/{job_id}"

    fields, expected = arrays(service, job_id), invgft.inverse(z, order="row", **SLOW)
    for name in ("C", "x", "logdet"):
        np.testing.assert_allclose(fields[name], getattr(expected, name), rtol=0, atol=1e-12)
    assert set(fields["status"]) == {"converged"}
    job = look(service, job_id)
    assert (job["done"], job["total"], job["failed"]) == (120, 120, 0)
    assert job["parameters"] == {"order": "row", **SLOW}
    assert job["created_at"] <= job["started_at"] <= job["finished_at"] < job["expires_at"]
    wait_for(lambda: all(name.startswith("output/") for name in files_of(service, job_id)))
    assert len(files_of(service, job_id)) > 1


@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 3)])
def test_the_result_has_the_batch_axes_of_the_file(service, shape):
    fields = arrays(service, submit(service, np.full((*shape, 6), 0.1), outputs="x"))
    assert fields["x"].shape == (*shape, 4)
    assert fields["status"].shape == shape
    assert "C" not in fields


def test_a_bad_row_is_reported_by_its_index_and_the_job_goes_on(service):
    z = vectors(100, n=12)
    bad = list(range(3, 100, 4))
    z[bad, 5] = np.nan
    job_id = submit(service, z, **SLOW)
    job, fields = finish(service, job_id), arrays(service, job_id)
    assert job["failed"] == len(bad)
    assert [failure["index"] for failure in job["failures"]] == bad[:LISTED_FAILURES]
    assert "z[5] is NaN" in job["failures"][0]["reason"]
    assert np.flatnonzero(fields["status"] == "invalid_input").tolist() == bad
    assert np.flatnonzero(fields["reason"] != "").tolist() == bad
    assert np.isfinite(np.delete(fields["C"], bad, axis=0)).all()
    assert result(service, job_id).headers["Invgft-Failed"] == str(len(bad))


def test_a_row_that_did_not_converge_is_nan_in_every_format(service):
    job_id = submit(service, np.array([[0.0, 0.0, 0.0], [2.0, -1.0, 1.5]]), max_iter=1, **SLOW)
    assert [failure["status"] for failure in finish(service, job_id)["failures"]] == [
        "max_iterations"
    ]
    table = pd.read_csv(io.BytesIO(result(service, job_id, format="csv").content))
    for C in (
        arrays(service, job_id)["C"],
        np.load(io.BytesIO(result(service, job_id, format="npy").content)),
        np.array(result(service, job_id, format="json").json()["C"], float),
        table[["V1", "V2", "V3"]].to_numpy().reshape(2, 3, 3),
    ):
        np.testing.assert_allclose(C, [np.eye(3), np.full((3, 3), np.nan)])


def test_the_order_of_z_survives_a_download_and_an_upload(service):
    C = invgft.inverse(vectors(2, n=5)).C
    z = result(service, submit(service, C, kind="forward", order="row"), format="npy").content
    np.testing.assert_allclose(arrays(service, submit(service, z))["C"], C, atol=1e-12)
    assert "in row order" in refusal(post(service, z, order="column"), 422)


def test_starts_and_keys_that_are_named_as_fields_come_through(service):
    z = vectors(3, n=4)
    given = {"z": z, "x0": invgft.inverse(z).x, "keys/status": ["a", "b", "c"]}
    fields = arrays(service, submit(service, codec.dump_npz(given), **SLOW))
    assert fields["iterations"].max() <= 1
    assert (fields["keys/status"].tolist(), set(fields["status"])) == ([*"abc"], {"converged"})


def test_a_row_that_cannot_be_read_is_named_by_its_key(service):
    rows = [f"2024-01-{day:02},0.1,0.2,0.3" for day in range(1, 10)]
    rows[4] = "2024-01-05,0.1,oops,0.3"
    job_id = submit(service, "\n".join(["date,a,b,c", *rows]).encode())
    (failure,) = finish(service, job_id)["failures"]
    assert (failure["index"], failure["key"]) == (4, "2024-01-05")
    assert "oops" in failure["reason"]
    answer = result(service, job_id, format="json").json()
    assert answer["reason"][4] == failure["reason"]
    assert answer["converged"] == [day != 4 for day in range(9)]


def test_rolling_correlations_go_forward_and_back_with_their_labels_and_keys(service):
    wine = load_wine(as_frame=True).data.iloc[:60, :5]
    wine.index = pd.date_range("2024-01-01", periods=60, name="date")
    rolling = wine.rolling(30).corr().dropna()
    forward = submit(service, rolling.to_csv().encode(), kind="forward")
    inverse = submit(service, result(service, forward, format="csv").content)

    np.testing.assert_allclose(arrays(service, inverse)["C"].reshape(-1, 5), rolling, atol=1e-12)
    table = result(service, inverse, format="csv").text
    assert "2024-02-29" in table
    assert all(label in table for label in wine.columns)


def test_a_file_too_large_to_read_before_the_reply_is_read_afterwards(service):
    z = np.tile(vectors(1, n=100), (330, 1))
    z[1:, 0] = np.nan  # which leaves little to solve
    body = io.BytesIO(codec.dump_npz({"z": z}))
    job_id = submit(service, iter(lambda: body.read(1 << 16), b""), outputs="x")
    assert finish(service, job_id)["failed"] == 329
    np.testing.assert_allclose(arrays(service, job_id)["x"][0], invgft.inverse(z[0]).x, atol=1e-12)


@pytest.mark.parametrize(
    ("arrange", "options"),
    [
        (lambda z: z.astype(">f4"), {}),
        (np.asfortranarray, {}),
        (lambda z: np.ascontiguousarray(z.T), {"batch_axis": "last"}),
    ],
    ids=["big-endian float32", "Fortran order", "batch last"],
)
def test_every_layout_of_an_npy_file_gives_the_same_items(service, arrange, options):
    z = vectors(66, n=12).astype(np.float32).astype(float)  # square, so its shape tells nothing
    fields = arrays(service, submit(service, arrange(z), **options, **SLOW))
    np.testing.assert_allclose(fields["C"], invgft.inverse(z).C, atol=1e-11)


def test_an_upload_may_be_compressed_and_name_its_charset(service):
    table = ",цинк,шлюз\nцинк,1,0.5\nшлюз,0.5,1\n".encode("cp1251")
    headers = {"Content-Type": "text/csv; charset=cp1251", "Content-Encoding": "gzip"}
    reply = service.http.post("/jobs/forward", content=gzip.compress(table), headers=headers)
    assert arrays(service, reply.json()["id"])["labels"].tolist() == ["цинк", "шлюз"]


def test_the_accept_header_chooses_the_format(service):
    job_id = submit(service, np.array([[0.5]]))
    finish(service, job_id)
    reply = service.http.get(f"/jobs/{job_id}/result", headers={"Accept": "application/json"})
    assert reply.json()["C"][0][0][1] == pytest.approx(np.tanh(0.5))
    png = service.http.get(f"/jobs/{job_id}/result", headers={"Accept": "image/png"})
    assert "application/x-npz" in refusal(png, 406)
    wrong = service.http.get(f"/jobs/{job_id}/result?format=nzp")
    assert "Did you mean 'np" in refusal(wrong, 422)
    assert "Only a benchmark" in refusal(service.http.get(f"/jobs/{job_id}/report"), 404)


@pytest.mark.parametrize(
    ("body", "options", "status", "cause"),
    [
        (b"", {}, 422, "no numbers"),
        (np.zeros((2, 4)), {}, 422, "n = 3"),
        (npy(np.zeros((50, 3)))[:-100], {}, 422, ""),
        (np.zeros((2, 3)), {"metod": "newton"}, 422, "Did you mean 'method'"),
        (np.zeros((2, 3)), {"outputs": "z"}, 422, "output"),
        (np.zeros((2, 3)), {"history": "true"}, 422, "no history"),
        (np.zeros((2, 3)), {"kind": "forward"}, 422, "square"),
        (np.zeros((0, 5000 * 4999 // 2)), {}, 413, "max_n"),
    ],
    ids=["empty", "length", "cut short", "option", "output", "history", "not square", "n"],
)
def test_a_bad_file_is_refused_at_once_and_leaves_nothing(service, body, options, status, cause):
    before = set((service.data_dir / "jobs").iterdir())
    assert cause in refusal(post(service, body, **options), status)
    assert set((service.data_dir / "jobs").iterdir()) <= before


def test_a_form_is_refused_with_the_remedy(service):
    reply = service.http.post("/jobs/inverse", files={"file": npy(np.zeros(3))})
    assert "curl -T" in refusal(reply, 415)

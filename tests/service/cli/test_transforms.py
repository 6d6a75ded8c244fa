"""`invgft inverse` and `invgft forward`: what they write, what they say, and how they exit."""

import io
import socket
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet
from sklearn.datasets import load_iris

import invgft
from invgft_service.formats import MEDIA_TYPES, Reading, read_matrices

pytestmark = pytest.mark.slow

TABLES = Path(__file__).parents[2] / "tables"
FRAME = load_iris(as_frame=True).data.corr()
ROWS = "day,a:b,a:c,b:c\nmon,0.6,0.2,-0.3\ntue,0.1,oops,0.2\n"


@pytest.fixture(params=["here", "server"])
def where(request):
    return ["--server", request.getfixturevalue("service").url] if request.param == "server" else []


@pytest.mark.parametrize("ending", MEDIA_TYPES)
def test_a_labelled_matrix_comes_back(invgft_command, where, ending):
    FRAME.to_csv("first.csv")
    for operation, source, target in [
        ("forward", "first.csv", f"z.{ending}"),
        ("inverse", f"z.{ending}", f"C.{ending}"),
        ("forward", f"C.{ending}", "z.json"),
    ]:
        assert invgft_command(operation, source, "-o", target, *where).code == 0
    text = io.StringIO(invgft_command("inverse", "z.json", *where).out)
    if ending == "npy":  # which has no room for labels
        assert_allclose(np.loadtxt(text, delimiter=","), FRAME, rtol=0, atol=1e-12)
    else:
        back = pd.read_csv(text, index_col=0).rename_axis(None)
        pd.testing.assert_frame_equal(back, FRAME, rtol=0, atol=1e-12)


def test_exit_codes_tell_the_failures_apart(invgft_command, where):
    bad = invgft_command("inverse", *where, stdin=ROWS)
    assert (bad.code, "mon,a," in bad.out, "tue" in bad.err) == (2, True, True)
    slow = invgft_command("inverse", "--max-iter=1", *where, stdin="2,-1,3")
    assert (slow.code, "max_iter" in slow.err) == (3, True)


@pytest.mark.parametrize("ending", ["csv", "npy", "npz"])
def test_a_matrix_that_did_not_converge_is_nan(invgft_command, ending):
    ran = invgft_command("inverse", TABLES / "z-slow.csv", "--max-iter=1", f"--format={ending}")
    solved, unsolved = read_matrices(ran.data, Reading()).values
    assert (ran.code, solved.tolist(), np.isnan(unsolved).all()) == (3, np.eye(3).tolist(), True)


@pytest.mark.parametrize(
    "content", ["a:b,a:c,b:c\n,,\n", "z1,z2,z3\n?,?,?\n", "day,z\nmon,NA\ntue,\n", "NA,NA,NA\n"]
)
def test_a_file_whose_numbers_are_all_missing_is_bad_input(invgft_command, content):
    assert invgft_command("inverse", stdin=content).code == 2


def test_the_row_order_goes_through_npy(invgft_command):
    z = invgft_command("forward", "--order=row", "--format=npy", stdin=FRAME.to_csv()).data
    assert_allclose(np.load(io.BytesIO(z)), invgft.forward(FRAME.to_numpy(), order="row"))
    back = np.load(io.BytesIO(invgft_command("inverse", "--format=npy", stdin=z).data))
    assert_allclose(back, FRAME, rtol=0, atol=1e-12)


def test_two_labels_of_which_one_has_a_colon_come_back(invgft_command):
    z = invgft_command("forward", TABLES / "two-labels-with-colon.csv").data
    assert invgft_command("inverse", stdin=z).out.startswith("variable,NYSE:A,B\n")


def test_a_server_that_does_not_answer(invgft_command, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        ran = invgft_command("inverse", "--server", url, "-o", "C.csv", stdin="0.5")
    assert (ran.code, ran.err.count("\n"), list(tmp_path.iterdir())) == (4, 1, [])


@pytest.mark.parametrize(
    ("operation", "content", "words"),
    [
        ("forward", FRAME.to_csv(), ["n = 4, ok", "sepal"]),
        ("inverse", "0.5", ["n = 2, converged", "0.4621"]),
        ("inverse", ROWS, ["1 converged, 1 invalid_input", "item mon"]),
    ],
)
def test_a_terminal_gets_a_summary(invgft_command, monkeypatch, operation, content, words):
    for stream in sys.stdout, sys.stderr:
        monkeypatch.setattr(stream, "isatty", lambda: True)
    shown = invgft_command(operation, stdin=content).out
    assert [word for word in words if word not in shown] == []


@pytest.mark.parametrize(
    ("operation", "content"), [("forward", FRAME.to_csv()), ("inverse", "0.5")]
)
def test_a_plot_is_drawn(invgft_command, where, tmp_path, operation, content):
    assert invgft_command(operation, "--plot", "plot.png", *where, stdin=content).code == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_history_is_written(invgft_command, where):
    assert "newton" in invgft_command("inverse", "--history", *where, stdin="2,-1,3").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["absent.csv"], "absent.csv"), (["-o", "C.doc"], "doc"), (["--kernel", "eigne"], "eigen")],
)
def test_a_mistake_gets_no_traceback(invgft_command, arguments, cause):
    ran = invgft_command("inverse", *arguments, stdin="0.5")
    assert (ran.code, cause in ran.err, "Traceback" in ran.err) == (2, True, False)


def test_a_long_result_goes_through_parquet_in_several_groups(invgft_command):
    np.save("z.npy", z := np.random.default_rng(0).normal(0, 0.05, (2000, 1225)))
    assert invgft_command("inverse", "z.npy", "-o", "C.parquet").code == 0
    assert parquet.read_metadata("C.parquet").num_row_groups > 1
    assert invgft_command("forward", "C.parquet", "-o", "back.npy").code == 0
    assert_allclose(np.load("back.npy"), z, atol=1e-12)

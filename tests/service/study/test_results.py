import base64
import csv
import io
import json
import re
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from pydantic import TypeAdapter
from rich.console import Console
from scipy.linalg import expm_frechet

import invgft
from invgft import designs
from invgft_service import study as package
from invgft_service.study import Study, Summary, report_html, run_unit, summarize, to_csv, to_table

TOEPLITZ, GAUSSIAN = "toeplitz:n=100,rho=0.5", "gaussian:n=10,sigma=20.0"
STUDY = Study(
    designs=[TOEPLITZ, GAUSSIAN, "mixed:n=6"],
    methods=["fp+n", "broyden", "fixed-point"],
    replications=3,
    seed=7,
)


def run(study, units=None):
    records = [record for unit in units or study.units() for record in run_unit(unit)]
    return summarize(study, json.loads(json.dumps(records, allow_nan=False)))


def row(summary, design, method):
    return next(r for r in summary["rows"] if (r["design"], r["method"]) == (design, method))


def untimed(summary):
    return {**summary, "rows": [{**row, "milliseconds": None} for row in summary["rows"]]}


@pytest.fixture(scope="module")
def summary():
    return run(STUDY)


def test_the_summary_fits_its_schema(summary):
    assert TypeAdapter(Summary).validate_json(json.dumps(summary, allow_nan=False)) == summary


def test_our_figures_stand_beside_the_published_ones(summary):
    fpn = row(summary, TOEPLITZ, "fp+n")
    assert fpn["draws"] == 1
    assert fpn["evaluations"] == fpn["eigendecompositions"] == fpn["paper_evaluations"] == 5
    assert fpn["local_factor"] == pytest.approx(fpn["paper_local_factor"], abs=0.005)
    assert fpn["log10_condition"] == pytest.approx(fpn["paper_log10_condition"], abs=0.05)
    assert row(summary, TOEPLITZ, "default")["paper_evaluations"] is None


def test_a_draw_follows_from_the_seed_and_the_replication(summary):
    z = [designs.gaussian(10, np.random.default_rng([7, index]), 20) for index in range(3)]
    solutions = [invgft.inverse(item, kernel="eigen") for item in z]
    counts = [solution.evaluations for solution in solutions]
    fpn = row(summary, GAUSSIAN, "fp+n")
    assert (fpn["evaluations"], fpn["max_evaluations"]) == (np.median(counts), max(counts))

    A = invgft.unvecl(z[0]) + np.diag(solutions[0].x)
    H = np.array([np.diag(expm_frechet(A, np.diag(e))[1]) for e in np.eye(10)])
    rate = next(rate for rate in summary["rates"] if rate["design"] == GAUSSIAN)
    assert 1 - rate["local_factors"][0] == pytest.approx(np.linalg.eigvalsh(H)[0], rel=1e-4)


def test_the_result_does_not_depend_on_the_division_or_the_order():
    study = Study(designs=["wishart:n=5", "mixed:n=6"], replications=4)
    singles = [cell._replace(first=i, count=1) for cell in study.cells() for i in range(4)]
    assert untimed(run(study, singles[::-1])) == untimed(run(study))


def test_failures_are_counted_and_left_out_of_the_medians(summary):
    broyden = row(summary, GAUSSIAN, "broyden")
    assert (broyden["failures"], broyden["evaluations"], broyden["milliseconds"]) == (3, None, None)


@pytest.mark.parametrize(
    "design", ["gaussian:n=5,sigma=1e6", "toeplitz:n=50,rho=0.9999999999999"], ids=["z", "singular"]
)
def test_a_design_of_invalid_draws_still_gets_a_report(design):
    summary = run(Study(designs=[design], replications=1))
    assert all(row["failures"] == row["draws"] == 1 for row in summary["rows"])
    assert "<td>100%</td>" in report_html(summary)


def test_the_predictor_saves_what_the_paper_says_on_its_random_walk():
    study = Study(designs=["random-walk"], methods=["fp+n", "fp+n:predictor=false"], replications=1)
    with_predictor, without, _ = run(study)["rows"]
    assert with_predictor["eigendecompositions"] <= 3.2
    assert 4.3 <= without["eigendecompositions"] <= 5.2


def test_csv_reads_back_exactly(summary):
    lines = list(csv.DictReader(io.StringIO(to_csv(summary))))
    assert [line["design"] for line in lines] == [row["design"] for row in summary["rows"]]
    assert float(lines[0]["milliseconds"]) == summary["rows"][0]["milliseconds"]


def test_the_terminal_table_fits_80_columns(summary):
    console = Console(width=80, file=io.StringIO())
    console.print(to_table(summary))
    assert re.search(r"fixed-point +15 \(15\) +15 +- +0 \(0\)", console.file.getvalue())
    assert "…" not in console.file.getvalue()


@pytest.mark.slow
def test_the_report_holds_its_plots_and_loads_nothing(summary):
    page = report_html(summary)
    assert '<td>5</td><td class="paper">5</td>' in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links)
    convergence, times = (base64.b64decode(link.split(",")[1]) for link in links[1:])
    panels = ElementTree.fromstring(convergence).iterfind(".//*[@id]")
    assert sum(group.get("id").startswith("axes_") for group in panels) == 3
    assert b"milliseconds" in times


def test_without_matplotlib_the_report_says_how_to_get_the_plots(summary, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "invgft_service.study.plots", raising=False)
    monkeypatch.delattr(package, "plots", raising=False)
    page = report_html(summary)
    assert 'pip install ".[plot]"' in page
    assert "<table>" in page

import json

import pytest
from pydantic import ValidationError

from invgft_service.study import PRESETS, Study, Unit, published


def test_spellings_of_one_design_or_method_are_one():
    study = Study(
        designs=["one_factor", "one-factor: high=0.9990, n=100"],
        methods=["anderson:memory=20,guarded,tol=0.001", "anderson:tol=1e-3,guarded,memory=20"],
    )
    assert [(cell.design, cell.method) for cell in study.cells()] == [
        ("one-factor:n=100,low=0.85,high=0.999", "anderson:guarded,memory=20,tol=0.001"),
        ("one-factor:n=100,low=0.85,high=0.999", "default"),
    ]


def test_units_cover_each_replication_once_and_are_short():
    study = Study(designs=["wishart:n=10", "gaussian"], replications=137)
    units = study.units()
    for cell in study.cells():
        own = [unit for unit in units if unit[:2] == cell[:2]]
        assert [u.first + i for u in own for i in range(u.count)] == list(range(137))
    assert all(unit.count == 1 or unit.seconds <= 0.051 for unit in units)
    assert sum(unit.seconds for unit in units) == pytest.approx(study.seconds)
    assert study.largest_n == 50


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_runs_every_published_cell_and_survives_json(preset):
    study = Study(preset=preset, replications=1000)
    assert Study.model_validate_json(study.model_dump_json()) == study
    assert [Unit(*row) for row in json.loads(json.dumps(study.cells()))] == study.cells()
    wanted = {(cell.design, cell.method) for cell in published.cells() if cell.preset == preset}
    assert wanted
    assert {cell[:2] for cell in study.cells()} == wanted | {(d, "default") for d, _ in wanted}


def test_a_preset_draws_less_often_from_its_large_designs():
    counts = {cell.design: cell.count for cell in Study(preset="table1", replications=200).cells()}
    assert counts["wishart:n=100"] == 200
    assert counts["one-factor:n=800,low=0.8,high=0.995"] == 4


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, "Name a preset"),
        ({"preset": "tabel1"}, "Did you mean 'table1'"),
        ({"preset": "table1", "methods": ["fp+n"]}, "Leave those out"),
        ({"design": ["wishart"]}, "Did you mean 'designs'"),
        ({"designs": []}, "at least 1 item"),
        ({"designs": ["wishard"]}, "Did you mean 'wishart'"),
        ({"designs": ["toeplitz:rh=0.5"]}, "Did you mean 'rho'"),
        ({"designs": ["toeplitz:rho=1.5"]}, "between -1 and 1"),
        ({"designs": ["gaussian:sigma=nan"]}, "finite"),
        ({"designs": ["wishart:n=ten"]}, "n cannot be 'ten'"),
        ({"designs": ["wishart:n=1"]}, "n must be from 2"),
        ({"designs": ["random-walk:steps=0"]}, "steps must be"),
        ({"designs": ["random-walk:steps=1000000000"]}, "at most 50,000,000"),
        ({"designs": ["wishart"], "methods": ["bfgs"]}, "Did you mean 'lbfgs'"),
        ({"designs": ["wishart"], "methods": ["broyden:guarded"]}, "Choose from globalized"),
        ({"designs": ["wishart"], "methods": ["fp+n:tol=-1"]}, "positive"),
        ({"designs": ["wishart"], "replications": 0}, "greater than or equal to 1"),
        ({"designs": ["wishart"], "replications": 100_000}, "limit is 200,000"),
    ],
)
def test_a_bad_study_is_refused_with_its_cause(spec, message):
    with pytest.raises(ValidationError, match=message):
        Study.model_validate(spec)

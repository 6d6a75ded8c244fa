"""The README, the manual and the examples, run as a reader would run them."""

import importlib.util
import itertools
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import invgft
from invgft_service.settings import Settings
from loadtest.harness import Service

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
DEFAULT_URL = "http://127.0.0.1:8000"
INTERPRETERS = {
    "sh": ["bash", "-e", "-o", "pipefail"],
    "python": [sys.executable, "-W", "error"],
    "r": ["Rscript"],
    "octave": ["octave", "--no-gui", "--norc"],
}
IN_THE_CLONE = ("make ", "pip ")  # these have tests of their own


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def run(command, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PATH": path} | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("page", "language"),
    [
        pytest.param(page, language, id=f"{page.stem}-{language}")
        for page, language in itertools.product(PAGES, INTERPRETERS)
        if samples(page, language)
    ],
)
def test_the_samples_of_a_page_run_in_order(page, language, service, tmp_path):
    script = "".join(each for each in samples(page, language) if not each.startswith(IN_THE_CLONE))
    if not shutil.which(INTERPRETERS[language][0]):
        pytest.skip(f"{INTERPRETERS[language][0]} is not installed")
    for framework in ("torch", "jax", "numpyro"):
        if f"import {framework}" in script and not importlib.util.find_spec(framework):
            pytest.skip(f"{framework} is not installed")
    (tmp_path / ".curlrc").write_text("fail-with-body\nsilent\nshow-error\n")
    (tmp_path / "sample").write_text(script.replace(DEFAULT_URL, service.url))
    run([*INTERPRETERS[language], "sample"], tmp_path, CURL_HOME=str(tmp_path))


def test_the_readme_has_no_other_command_for_the_clone():
    blocks = [each for each in samples(PAGES[0], "sh") if each.startswith(IN_THE_CLONE)]
    commands = [line.partition("#")[0].strip() for line in "".join(blocks).splitlines()]
    assert commands == ["pip install .", "pip install ./solver", "make serve", "make test"]


def test_make_serve_and_make_test():
    # In the environment of this test, which has everything installed.
    make = ["make", "-C", str(ROOT), f"BIN={Path(sys.executable).parent}"]
    make += [f"--old-file=.venv/installed{part}" for part in ("", "-dev", "-programs")]
    with Service(command=[*make, "serve"], workers=1) as service:
        assert service.http.post("/inverse", json={"z": [0.5]}).json()["converged"]
    # As an argument, since the environment loses to an outer make's, and the suite would recurse.
    one_test = f"PYTEST_ADDOPTS={__file__} -k no_other_command"
    assert "1 passed" in run([*make, "test", one_test], ROOT)


def test_pip_installs_all_three_packages(tmp_path):
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--target", str(tmp_path)]
    run([sys.executable, "-m", "pip", "install", ".", *offline], ROOT)
    for package in ROOT.glob("*/invgft*/py.typed"):
        sources = (each for each in package.parent.rglob("*.*") if each.suffix != ".pyc")
        assert all((tmp_path / each.relative_to(package.parents[1])).exists() for each in sources)
    command = [tmp_path / "bin/invgft", "--help"]
    assert "serve" in run(command, tmp_path, PYTHONPATH=str(tmp_path))


def test_the_library_alone_runs_the_readme_without_the_service(tmp_path):
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--target", str(tmp_path)]
    run([sys.executable, "-m", "pip", "install", "./solver", *offline], ROOT)
    installed = {each.name for each in tmp_path.iterdir()}
    assert installed == {"invgft", f"invgft_core-{invgft.__version__}.dist-info"}
    absent = ["ray", "fastapi", "typer", "pydantic", "pyarrow", "invgft_service", "invgft_workers"]
    script = f"import sys; sys.modules.update(dict.fromkeys({absent}))\n"
    script += samples(PAGES[0], "python")[0] + "print(invgft.__file__)"
    assert str(tmp_path) in run([sys.executable, "-W", "error", "-c", script], tmp_path)


def test_the_library_alone_asks_for_the_same_versions_as_the_whole():
    core, whole = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT / "solver", ROOT)
    )
    assert set(core["dependencies"]) < set(whole["dependencies"])
    extras = whole["optional-dependencies"]
    for extra, needs in core["optional-dependencies"].items():
        assert set(needs) <= {*whole["dependencies"], *extras.get(extra, ())}


@pytest.mark.parametrize("name", ["round_trip", "session"])
def test_an_example_gets_real_correlations_back(name, service, tmp_path):
    said = run([sys.executable, ROOT / f"examples/{name}.py", service.url], tmp_path)
    assert float(re.search(r"round-trip error ([\d.e-]+)", said)[1]) < 1e-12


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_setting_is_documented():
    page = (ROOT / "docs/deployment.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name}`" not in page] == []

PYTHON ?= python3
BIN := .venv/bin
# Two files at a time, since many tests spend their time waiting for a service.
PYTEST = $(BIN)/pytest --numprocesses 2 --dist loadfile
export PATH := $(PATH):$(CURDIR)/.venv/programs/bin

.PHONY: serve test quick lint docs bench

serve: .venv/installed
	$(BIN)/invgft serve

test: .venv/installed-dev .venv/installed-programs
	$(PYTEST)

quick: .venv/installed-dev
	$(PYTEST) -m "not slow"

# mypy needs PyTorch and JAX to check the two modules that wrap them.
lint: .venv/installed-frameworks
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	$(BIN)/python -m mkdocs build --quiet
	@echo "The manual is at build/site/index.html"

bench: .venv/installed-dev
	$(BIN)/python -m loadtest

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --constraint requirements-dev.txt --editable .
	touch $@

.venv/installed-dev: .venv/installed requirements-dev.txt
	$(BIN)/pip install --quiet --requirement requirements-dev.txt
	touch $@

.venv/installed-programs: .ci/programs | $(BIN)/python
	.ci/programs
	touch $@

.venv/installed-frameworks: .venv/installed-dev
	$(BIN)/pip install --quiet torch==2.13.0 jax==0.10.2 numpyro==0.22.0
	touch $@

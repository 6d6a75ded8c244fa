PYTHON ?= python3
BIN := .venv/bin

.PHONY: serve test lint bench

serve: .venv/installed
	$(BIN)/invgft serve

# Two files at a time, since many tests spend their time waiting for a service.
test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# mypy needs PyTorch and JAX to check the two modules that wrap them.
lint: .venv/installed-frameworks
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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

.venv/installed-frameworks: .venv/installed-dev
	$(BIN)/pip install --quiet torch==2.13.0 jax==0.10.2 numpyro==0.22.0
	touch $@

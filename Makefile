# Each target sets up its own virtual environment on first use.
PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin

.PHONY: demo test lint notebooks bench paper

demo: .venv/demo
	$(BIN)/python -m rgmm.demo

test: .venv/dev
	$(BIN)/python -m pytest -q $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: .venv/dev
	$(BIN)/jupyter execute --inplace --timeout 120 notebooks/*.ipynb

# DATA is a folder with wine.csv, magic.csv, ccpp.csv, faithful.csv and labelled/.
# Without it, those workloads are left out.
bench: .venv-bench/ready
	$(BENCH)/python -m benchmarks --write $(if $(DATA),--data "$(DATA)") $(ONLY)

paper: .venv/demo
	$(BIN)/python -m benchmarks.paper --write $(if $(DATA),--data "$(DATA)")

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[fast,plot]"
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

.venv-bench/ready: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/python -m pip install -q -r benchmarks/requirements.txt -e ".[fast,plot,dask]"
	touch $@

# Each target sets up its own virtual environment on first use.
PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin
SANITIZE := .venv-sanitize/bin
OLDEST := .venv-oldest/bin
CPP := $(wildcard rgmm/kernels/cpp/*.cpp rgmm/kernels/cpp/*.h)
# An editable install follows changes to the Python. A change to one of these installs again.
BUILD := pyproject.toml rgmm/kernels/cpp/CMakeLists.txt $(CPP)

.PHONY: demo test lint sanitize oldest notebooks bench paper

demo: .venv/demo
	$(BIN)/python -m rgmm.demo

test: .venv/dev
	$(BIN)/python -m pytest -q $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/cmake -S rgmm/kernels/cpp -B build/lint --log-level=WARNING -DRGMM_WERROR=ON \
		-DPython_EXECUTABLE="$(abspath $(BIN))/python"
	$(BIN)/cmake --build build/lint --parallel 2

# The kernel's tests under the address and undefined-behaviour sanitizers, with GCC on Linux.
sanitize: .venv-sanitize/ready
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 $(SANITIZE)/python -m pytest -q --capture=sys tests/kernels

# The build and the tests, with each declared dependency at its lower bound.
oldest:
	$(PYTHON) -m venv .venv-oldest
	$(OLDEST)/python -m pip install -q $$(grep -o '"[a-z][a-z,-]*\(\[[a-z,]*\]\)\?>=[0-9.]*' pyproject.toml \
		| tr -d '"' | sed 's/>=/==/' | sort -u) cmake ninja "pandas<3" polars "pyarrow<21" pytest
	RGMM_REQUIRE_KERNEL=1 PATH="$(abspath $(OLDEST)):$$PATH" \
		$(OLDEST)/python -m pip install -q --no-build-isolation --no-deps -e .
	$(OLDEST)/python -m pytest -q $(TESTS)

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

.venv/demo: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[plot]"
	touch $@

.venv/dev: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@

.venv-bench/ready: $(BUILD) benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/python -m pip install -q -r benchmarks/requirements.txt -e ".[plot,dask]"
	touch $@

.venv-sanitize/ready: $(BUILD)
	$(PYTHON) -m venv .venv-sanitize
	RGMM_REQUIRE_KERNEL=1 CMAKE_ARGS="-DRGMM_SANITIZE=ON -DRGMM_EMULATE_AVX512=ON" \
		$(SANITIZE)/python -m pip install -q pytest -e .
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint install benchmarks

demo: install  ## Fit the simulated example and say where its report is
	$(BIN)/jaxmal example out/simulated_cases.csv
	$(BIN)/jaxmal fit out/simulated_cases.csv --out out/demo --overwrite

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: install  ## DATA is a folder of real series: see docs/performance.md
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python benchmarks/run.py $(DATA)

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

QUICK = tests/reader tests/latencies tests/test_public_api.py

.PHONY: demo test quick lint docs hooks install benchmarks gpu

demo: install  ## Fit the simulated example and say where its report is
	$(BIN)/jaxmal example out/simulated_cases.csv
	$(BIN)/jaxmal fit out/simulated_cases.csv --out out/demo --overwrite

test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

quick: install  ## The tests that fit nothing
	$(MAKE) test TESTS="$(QUICK)"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/docs-installed  ## Build the manual: open site/index.html
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build  # that notice is of the theme's successor, not of the manual

hooks: install
	$(BIN)/python -m pip install --quiet pre-commit
	$(BIN)/pre-commit install

benchmarks: install  ## DATA is a folder of real series: see docs/performance.md
	$(BIN)/python -m pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python benchmarks/run.py $(DATA)

gpu: install  ## After pip install '.[cuda]': compare a GPU's results with the CPU's, and time both
	@$(BIN)/python -c "import jax, sys; sys.exit(jax.default_backend() != 'gpu' and 'JAX finds no GPU. See docs/ensembles.md.')"
	JAXMAL_SLOW_TESTS=1 $(BIN)/python -m pytest tests/test_batching.py -k 'agree_with_one_cpu and not four_host'
	$(BIN)/python benchmarks/devices.py

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

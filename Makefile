PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint bench docs lock

run: $(VENV)/.runtime  ## Play the demo and write its report
	$(BIN)/cosim run

test: lint  ## Run every check
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev  ## Measure speed and memory; BENCH=name picks one
	for script in benchmarks/bench_$(or $(BENCH),*).py; do $(BIN)/python $$script || exit 1; done

docs: $(VENV)/.runtime  ## Regenerate the federate reference
	$(BIN)/python -m cosim.cli.reference > docs/reference.md

lock: $(VENV)/.runtime  ## Pin the dependencies again
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header \
		--no-annotate pyproject.toml -o requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing grid-cosim into $(VENV); this takes a few minutes, once."
	$(BIN)/pip install --quiet --constraint requirements.lock --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[dev,lstm]"
	@touch $@ $(VENV)/.runtime

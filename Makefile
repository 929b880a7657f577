PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: run test test-all test-slow lint bytecode papers bench docs site plots lock lowest wheels

run: $(VENV)/.runtime  ## Play the demo under field conditions, and write its report
	$(BIN)/cosim run field

test: lint bytecode  ## Run the everyday checks
	$(PYTEST) -m "not slow"

test-all: test test-slow  ## Run every check

test-slow: bytecode site  ## Run what `test` leaves out
	printf '%s\n' win32 darwin | \
		xargs -P 2 -I {} $(BIN)/mypy --platform {} --cache-dir .mypy_cache/{}
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --platform linux --cache-dir .mypy_cache/linux
	$(BIN)/lint-imports

# The tests start hundreds of processes, which under PYTHONDONTWRITEBYTECODE would each compile anew.
bytecode: $(VENV)/.dev
	$(BIN)/python -m compileall -q cosim federates grids scenarios

papers: $(VENV)/.dev  ## Run every reproduction at its default settings
	for paper in estimation oscillation timing agc; do \
		$(BIN)/cosim reproduce $$paper --out build/papers/$$paper --overwrite || exit 1; done

bench: $(VENV)/.dev  ## Measure speed and memory; BENCH=name picks one
	for script in benchmarks/bench_$(or $(BENCH),*).py; do $(BIN)/python $$script || exit 1; done

docs: $(VENV)/.runtime  ## Regenerate the federate reference and the API page
	$(BIN)/python -m cosim.cli.reference > docs/reference.md
	$(BIN)/python docs/api_page.py > docs/api.md

site: $(VENV)/.docs  ## Render the manual into build/site; a broken link fails
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

plots: $(VENV)/.runtime  ## Run every bundled scenario, and draw the gallery again
	rm -rf build/plots
	$(BIN)/python docs/gallery_page.py build/plots

lowest: $(BIN)/uv  ## Run the demo with every dependency at its lower bound
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct --editable .
	build/lowest/bin/cosim --help >/dev/null
	COSIM_CACHE=build/lowest/cache build/lowest/bin/cosim run --out build/lowest/demo

wheels: $(BIN)/uv  ## Check that every dependency has a wheel for Windows and for macOS 14 on ARM
	for platform in x86_64-pc-windows-msvc aarch64-apple-darwin; do \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet --python-platform $$platform \
			--python-version 3.11 --only-binary :all: pyproject.toml >/dev/null || exit 1; done

lock: $(BIN)/uv  ## Pin the dependencies again
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header \
		--no-annotate pyproject.toml -o requirements.lock

$(BIN)/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing grid-cosim into $(VENV); this takes a few minutes, once."
	$(BIN)/pip install --quiet --constraint requirements.lock --editable .
	@touch $@

$(VENV)/.docs: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/pip install --quiet --constraint requirements.lock furo myst-nb sphinx
	@touch $@

$(VENV)/.dev: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/pip install --quiet --constraint requirements.lock --editable ".[dev,lstm]"
	@touch $@ $(VENV)/.runtime

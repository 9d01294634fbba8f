PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LOWEST := .venv-lowest
# One worker starts at each half of this list, so that mostly one of them compiles the kernels.
CORE := tests/models tests/files tests/time tests/space tests/counts --ignore tests/models/test_workers.py

.PHONY: demo quick test lowest lint docs bench

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(INSTALLED)
	$(BIN)/laspated-cvx demo

quick: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n 2

# The lowest versions that pyproject.toml allows. Their kernels are cached apart from the usual ones.
lowest: $(INSTALLED)
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --upgrade --editable ".[test]"
	NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels $(LOWEST)/bin/python -m pytest -q -n 2 --dist worksteal -m "not slow" $(CORE)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	rm -rf docs/generated build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs -d build/doctrees . build/site

bench: $(INSTALLED)
	$(BIN)/python benchmarks/solvers.py

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: compare docs quick test test-long test-bounds lint

compare: .venv/base.stamp
	$(BIN)/restore-env compare --out results/compare

docs: .venv/docs.stamp
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir site/.doctrees docs site
	@echo "Open site/index.html"

quick: lint
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test: .venv/all.stamp
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not long"

test-long: .venv/all.stamp
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m long

# Compiled code checks no index unless it is asked to.
test-bounds: .venv/all.stamp
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/all.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/docs.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[rl,docs]"
	touch $@ .venv/base.stamp

.venv/all.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[rl,andes,areas,cluster,pandapower,cgmes,pypsa,docs,dev]"
	touch $@ .venv/base.stamp .venv/docs.stamp

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: compare quick test test-bounds lint

compare: .venv/base.stamp
	$(BIN)/restore-env compare --out results/compare

quick: lint
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test: .venv/all.stamp
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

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

.venv/all.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[rl,andes,areas,cluster,pandapower,cgmes,pypsa,powerworld,dev]"
	touch $@ .venv/base.stamp

# Each target makes the environment that it needs. `make test PYTHON=python3.13 VENV=.venv-313`
# uses another Python, and PINS adds requirements such as `jax==0.10.2`.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
BIN := $(VENV)/bin

.PHONY: demo test lint wheel bench notebooks

demo: $(VENV)/.with-core
	$(BIN)/python -m bssm_jax

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	$(PYTHON) .ci/installed.py

bench: $(VENV)/.with-peers
	set -e; for name in speed quadratic derivatives paper specialists scale; do \
		$(BIN)/python benchmarks/$$name.py; done

notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])" $(PINS)
	touch $@

# Each target makes the environment that it needs. `make test PYTHON=python3.13 VENV=.venv-313`
# uses another Python, and PINS adds requirements such as `jax==0.10.2`.
PYTHON ?= python3
VENV ?= .venv
PINS ?=
SEED ?= 0
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile
CUDA := .venv-cuda

.PHONY: demo test test-all test-optimised scoreboard lint wheel docs bench bench-gpu time-gpu notebooks pictures

demo: $(VENV)/.with-core
	$(BIN)/python -m bssm_jax

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-all: test-optimised
	$(PYTEST)

test-optimised: $(VENV)/.with-test
	BSSM_OPTIMISE=1 $(PYTEST) -m optimised

# How far each status can be trusted. SETS may name some of the sets, or add --details.
# SEED draws other problems for the set `generated`.
scoreboard: $(VENV)/.with-test
	$(BIN)/python benchmarks/scoreboard.py $(SETS) --seed $(SEED)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	$(PYTHON) .ci/installed.py

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build

bench: $(VENV)/.with-peers
	set -e; for name in scoreboard first_call speed regression kinks constrained quadratic \
		derivatives loops matrices modelling specialists scale paper; do $(BIN)/python benchmarks/$$name.py; done

# Counts from the compiler for an A100, which need no GPU.
bench-gpu: $(CUDA)/.ready
	JAX_PLATFORMS=cpu $(CUDA)/bin/python benchmarks/gpu.py

# Times on your own GPU.
time-gpu: $(CUDA)/.ready
	JAX_PLATFORMS=cuda $(CUDA)/bin/python benchmarks/speed.py compare --dtype float32

notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

pictures: $(VENV)/.with-test
	$(BIN)/python docs/recovery.py
	$(BIN)/python docs/pictures.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])" $(PINS)
	touch $@

$(CUDA)/.ready: pyproject.toml
	$(PYTHON) -m venv $(CUDA)
	$(CUDA)/bin/python -m pip install --quiet --editable ".[cuda]" optimistix $(PINS)
	touch $@

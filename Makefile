PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt torch==2.13.0 --editable

# The ends of the ranges in pyproject.toml.
PINS_oldest := 'torch==2.8.*' 'pyarrow==16.0.*'
PINS_newest := --upgrade torch pyarrow

.PHONY: run test test-long test-torch lint cuda setup

run: .venv/.package
	$(BIN)/torch6d run

test: .venv/.tools
	$(BIN)/pytest -n 2 -q

test-long: .venv/.tools
	$(BIN)/pytest -n 2 -q -m 'long and not slow'

test-torch: test-torch-oldest test-torch-newest

test-torch-%:
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet $(PINS_$*) --editable ".[train,ros,dev]"
	.venv-$*/bin/python -c 'import torch; print("torch", torch.__version__)'
	.venv-$*/bin/pytest -n 2 -q

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

cuda: .venv/.package
	$(BIN)/python -m benchmarks.cuda_build results/cuda

setup: .venv/.tools

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "torch6d needs Python 3.11 or later, and $(PYTHON) is %d.%d; name another, as in: make PYTHON=python3.11" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.tools: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[train,ros,dev]"
	touch .venv/.package $@

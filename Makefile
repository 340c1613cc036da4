PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST_ARGS ?= -n 2 --dist loadfile --no-loadscope-reorder --durations 15

.PHONY: demo test test-all test-defaults test-oldest test-newest lint docs benchmarks

demo: $(VENV)/.core
	$(BIN)/fracjax example boarding-school demo/boarding-school --force
	$(BIN)/fracjax fit demo/boarding-school/study.toml --out demo/boarding-school/results
	$(BIN)/fracjax example simulated-outbreak demo/simulated-outbreak --force
	$(BIN)/fracjax fit demo/simulated-outbreak/study.toml --out demo/simulated-outbreak/results
	@echo "Open demo/boarding-school/results/report.html and demo/simulated-outbreak/results/report.html"

test: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_ARGS) -m "not thorough"

test-all: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_ARGS)

# The reference solutions and gradients, compiled as a user's are.
test-defaults: $(VENV)/.dev
	FRACJAX_TEST_XLA_DEFAULTS=1 $(BIN)/pytest -n 2 -k reference tests/fracjax/solver tests/fracjax/batch

# Each makes a new environment. OLDEST and NEWEST are a version of Python, or the path of one.
OLDEST ?= 3.11
NEWEST ?= 3.14

test-oldest:
	.ci/install-set oldest $(OLDEST)
	.venv-oldest/bin/python -m pytest $(PYTEST_ARGS)

test-newest:
	.ci/install-set newest $(NEWEST)
	.venv-newest/bin/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/zensical build --clean --strict

benchmarks: $(VENV)/.peers
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmarks

demo: $(VENV)/.core
	$(BIN)/fracjax example boarding-school demo/boarding-school --force
	$(BIN)/fracjax fit demo/boarding-school/study.toml --out demo/boarding-school/results
	$(BIN)/fracjax example simulated-outbreak demo/simulated-outbreak --force
	$(BIN)/fracjax fit demo/simulated-outbreak/study.toml --out demo/simulated-outbreak/results
	@echo "Open demo/boarding-school/results/report.html and demo/simulated-outbreak/results/report.html"

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile --durations 15

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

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

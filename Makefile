PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo paper test lint docs benchmarks

demo: $(VENV)/installed
	$(BIN)/qhl run experiments/demo.toml --out out/demo

paper: $(VENV)/installed
	$(BIN)/python -m experiments.paper out/paper

test: $(VENV)/installed-dev
	QHL_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal --nbmake -q

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/manual

benchmarks: $(VENV)/installed-dev
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/installed

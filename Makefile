PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all lint docs benchmarks replication notebooks

run: .venv/base
	$(BIN)/python -m sweep +experiment=coexistence

test: .venv/dev
	$(BIN)/python -m pytest -q -n 2 -m "not (thorough or slow or exhaustive)"

test-all: .venv/dev
	$(BIN)/python -m pytest -q -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/dev
	$(BIN)/sphinx-build -q -W --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

benchmarks: .venv/benchmarks
	$(BIN)/python -m benchmarks

replication: .venv/dev
	$(BIN)/python -m replication
	$(BIN)/python -m docs.manual

notebooks: .venv/dev
	$(BIN)/python notebooks/refresh.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/dev .venv/benchmarks: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[$(@F)]'
	touch $@

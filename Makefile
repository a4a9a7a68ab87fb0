PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs examples gpu

demo: $(VENV)/.installed
	$(BIN)/python train.py
	$(BIN)/python analyze.py --ckpt models/hymod.ckpt

test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q floodgate_torch
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --builder html docs site

examples: $(VENV)/.installed-dev
	$(BIN)/python -m docs.examples $(PAGES)

gpu: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.gpu $(GPU)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/.installed

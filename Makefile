VENV ?= .venv
PYTHON ?= python3
BIN = $(VENV)/bin
C_SOURCES = $(wildcard rpstream/kernels/c/*)

# Compiling every module of every test tool takes minutes, so each is compiled when it is first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test lint sanitize packaging floors

demo: install
	$(BIN)/rpstream demo

install: $(VENV)/installed

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

sanitize: $(VENV)/installed-dev
	sh tests/sanitize.sh $(BIN)/python

packaging: $(VENV)/installed-dev
	sh tests/packaging.sh $(abspath $(BIN))/python

floors:
	sh tests/floors.sh $(PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml $(C_SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml $(C_SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(VENV)/installed

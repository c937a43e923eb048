PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench reference

demo: $(VENV)/has-jaxbio
	$(BIN)/jaxbio demo

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

reference: $(VENV)/has-jaxbio
	$(BIN)/python -m tests.public_interface

$(BIN)/python:
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'jaxbio needs Python 3.11 or newer: set PYTHON')"
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-jaxbio: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e ".[$*]"
	touch $@

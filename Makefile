# `make demo` and `make test` need only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile \
	--no-loadscope-reorder --ignore tests/test_docs.py

.PHONY: demo test test-slow examples notebooks lint bench

demo: $(VENV)/.installed
	$(BIN)/diffjax demo --force

test: $(VENV)/.installed-dev
	$(PYTEST) -m 'not slow' $(OPTIONS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(OPTIONS)

# The code and commands in the README and docs/, compiled as users get it.
examples: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --optimise tests/test_docs.py

notebooks: $(VENV)/.installed-dev
	printf '%s\n' notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" \
		xargs -n 1 -P 2 $(BIN)/jupyter-execute --timeout 300

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-dev
	for script in $(filter-out %/common.py %/tissues.py,$(wildcard benchmarks/*.py)); do \
		$(BIN)/python $$script || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ $(VENV)/.installed

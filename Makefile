PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-oldest lint install clean

install: $(VENV)/.has-plot

demo: $(VENV)/.has-plot
	mkdir -p demo
	$(BIN)/dscen generate demo/panel.zarr --rows 4000000 --dim 10
	$(BIN)/dscen extract demo/panel.zarr --workers 2 -o demo/scenarios.csv --report demo/report.html

test: $(VENV)/.has-test
	$(BIN)/pytest $(PARALLEL) -m "not slow"

# The quick tests, and then the slow ones.
test-all: test
	$(BIN)/pytest $(PARALLEL) -m slow

# The tests with each dependency at its lower bound. pip takes very long to find the tools for that.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)/oldest
	$(PYTHON) .ci/oldest.py >$(VENV)/oldest/versions.txt
	$(VENV)/oldest/bin/python -m pip install --quiet uv
	$(VENV)/oldest/bin/python -m uv pip install --quiet -c $(VENV)/oldest/versions.txt -e ".[test]"
	$(VENV)/oldest/bin/pytest $(PARALLEL) --maxfail 10

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

clean:
	rm -rf demo dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"dscen needs Python 3.11 or later. Name one: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

# A marker for each extra that is installed.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

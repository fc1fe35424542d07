PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest
OLDEST_INSTALL := $(OLDEST)/bin/python -m uv pip install --quiet
PARALLEL := -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-oldest lint reference install clean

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

# The quick tests with each dependency at its lower bound, and then those of PyPSA at its own, for
# which the others must be raised. pip takes very long to find test tools that fit old versions.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(PYTHON) .ci/oldest.py sdp plot excel netcdf delta s3 >$(OLDEST)/versions.txt
	$(OLDEST_INSTALL) -c $(OLDEST)/versions.txt -e ".[test-without-pypsa]"
	$(OLDEST)/bin/pytest $(PARALLEL) --maxfail 10 -m "not slow"
	$(PYTHON) .ci/oldest.py pypsa | grep ^pypsa >$(OLDEST)/pypsa.txt
	$(OLDEST_INSTALL) --upgrade -c $(OLDEST)/pypsa.txt -e ".[test]"
	$(OLDEST)/bin/pytest $(PARALLEL) --maxfail 10 -k pypsa

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual's reference page, from the docstrings.
reference: $(VENV)/.has-test
	$(BIN)/python -m workflows.reference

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

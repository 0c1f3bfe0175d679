# Every target sets up its own environment. PYTHON chooses the interpreter, VENV its folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PEERS = $(VENV)-peers

.PHONY: demo test lint notebooks check-notebooks study bench

demo: $(VENV)/.installed
	$(BIN)/bayes-dcssl demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py --write
	$(BIN)/bayes-dcssl demo > /dev/null && cp demo-output/ehr.png docs/

check-notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py

study: $(VENV)/.installed
	for name in paper_table ehr learned grid hard chart_review rotterdam calibration checks; do \
		$(BIN)/python -m benchmarks.$$name $(ARGS) || exit 1; done

bench: $(VENV)/.installed $(PEERS)/.installed
	$(BIN)/python -m benchmarks.speed --peers $(PEERS)/bin/python $(ARGS)
	$(BIN)/python -m benchmarks.sampler_speed $(ARGS)

$(BIN)/pip $(PEERS)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@:/bin/pip=)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

# lifelines holds pandas below 3, so the peers get an environment of their own.
$(PEERS)/.installed: | $(PEERS)/bin/pip
	-$(PEERS)/bin/pip install --quiet lifelines scikit-survival && touch $@

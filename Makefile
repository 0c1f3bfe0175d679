# Every target sets up its own environment. PYTHON chooses the interpreter, VENV its folder.
# TESTS limits `make test` and `make test-slow` to some paths.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PEERS = $(VENV)-peers

.PHONY: demo test test-slow test-oldest lint docs examples check-notebooks study bench

demo: $(VENV)/.installed
	$(BIN)/bayes-dcssl demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow' $(TESTS)

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow $(TESTS)

# The least version of each dependency that pyproject.toml allows. Give it a VENV of its own.
test-oldest: | $(BIN)/pip
	sed -n 's/^    "\([a-z0-9]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)/oldest.txt
	$(BIN)/pip install --quiet --constraint $(VENV)/oldest.txt . polars pytest statsmodels xlsxwriter xlwt
	$(BIN)/pytest -p no:warnings -o addopts=--import-mode=importlib \
		tests/cli tests/frequentist/test_reference.py \
		tests/report/test_saving.py tests/io tests/data/test_placeholders.py tests/data/test_precision.py \
		tests/data/test_roundoff.py tests/data/test_guesses.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	rm -rf site docs/reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site/html
	cp site/html/README.html site/html/index.html

examples: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py --write
	$(BIN)/python docs/refresh.py

check-notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/run.py

study: $(VENV)/.installed-dev
	for name in paper_table ehr learned grid hard intervals chart_review rotterdam calibration penalised smooth own_models groups checks absolute illness_death risk warehouse covariates two_phase reviews treatment study assumptions evaluation choosing; do \
		$(BIN)/python -m benchmarks.$$name $(ARGS) || exit 1; done

bench: $(VENV)/.installed $(PEERS)/.installed
	$(BIN)/python -m benchmarks.speed --peers $(PEERS)/bin/python $(ARGS)
	$(BIN)/python -m benchmarks.prediction_speed $(ARGS)
	$(BIN)/python -m benchmarks.illness_death --only speed $(ARGS)
	$(BIN)/python -m benchmarks.risk --only speed $(ARGS)
	$(BIN)/python -m benchmarks.warehouse --only speed $(ARGS)
	$(BIN)/python -m benchmarks.warehouse --only growth $(ARGS)
	$(BIN)/python -m benchmarks.covariates --only speed $(ARGS)
	$(BIN)/python -m benchmarks.two_phase --only speed $(ARGS)
	$(BIN)/python -m benchmarks.reviews --only speed $(ARGS)
	$(BIN)/python -m benchmarks.treatment --only speed $(ARGS)
	$(BIN)/python -m benchmarks.own_models --only speed $(ARGS)
	$(BIN)/python -m benchmarks.sampler_speed $(ARGS)
	$(BIN)/python -m benchmarks.evaluation --only speed $(ARGS)

$(BIN)/pip $(PEERS)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@:/bin/pip=)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ $(VENV)/.installed

# lifelines holds pandas below 3, so the peers get an environment of their own.
$(PEERS)/.installed: | $(PEERS)/bin/pip
	-$(PEERS)/bin/pip install --quiet lifelines scikit-survival && touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
JOB := estimate examples/bridge_grid.py --above 6 --rel-error 0.01 --workers -1 --progress
OLDEST := $(VENV)/oldest-ray

.PHONY: run test test-slow test-oldest-ray lint docs pictures benchmarks

run: $(VENV)/.package
	$(BIN)/distrare $(JOB) --out runs/bridge-grid

test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m 'not slow'

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m slow

test-oldest-ray: $(OLDEST)/.ray
	$(OLDEST)/bin/python -m distrare $(JOB)
	$(OLDEST)/bin/python -m pytest tests/cluster/test_bad_nodes.py -k "named or second_run"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site

pictures: $(VENV)/.package
	$(BIN)/python docs/pictures.py

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@

# An environment with the oldest Ray that pyproject.toml allows, and all else from the main one.
$(OLDEST)/.ray: $(VENV)/.dev
	$(BIN)/python -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --no-deps ray==2.49.0
	$(BIN)/python -c "import site; print('import site; site.addsitedir(%r)' % site.getsitepackages()[0])" \
		> $$(echo $(OLDEST)/lib/python*/site-packages)/main.pth
	touch $@

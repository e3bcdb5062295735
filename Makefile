# `make demo` and `make test` install all they need into .venv.
PYTHON ?= python3
BIN := .venv/bin
GPU_PYTHON ?= $(or $(wildcard $(BIN)/python),$(PYTHON))

.PHONY: demo test test-gpu test-quick lint docs hooks settings wheel install

# The tests of the numerical core, the readers and the settings, less the two slowest files.
QUICK := tests/data tests/io tests/solvers tests/features tests/targets tests/evaluation tests/storage \
	tests/decoders/test_wiener.py tests/decoders/test_kalman.py tests/settings \
	--ignore tests/evaluation/test_chance.py --ignore tests/features/test_later_recordings.py

demo: install
	$(BIN)/cortigrasp demo

test: install
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

# For a compute node: it installs nothing, and needs no network, test data, pytest, W&B or LSL.
test-gpu:
	PYTHONPATH="src:tests$${PYTHONPATH:+:$$PYTHONPATH}" $(GPU_PYTHON) -m gpu.measure $(GPU_FLAGS)

test-quick: install
	CORTIGRASP_TEST_DATA= $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -rfE $(QUICK)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Open build/site/index.html afterwards.
docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site

hooks: install
	$(BIN)/pre-commit install

# Write the schema's table of settings to the end of docs/config.md.
settings: install
	$(BIN)/python docs/write_settings.py

wheel: install
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[dev]'
	touch $@

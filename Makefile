# `make demo` and `make test` install all they need into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: settings demo test lint wheel install

demo: install
	$(BIN)/cortigrasp demo

test: install
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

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

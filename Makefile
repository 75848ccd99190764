PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint docs paper bench

setup: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fracpde needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[plot,io,dev]"
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

test: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -q

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.docs: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

paper: setup
	$(BIN)/python examples/paper/all.py

bench: setup
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/levels.py speed
	$(BIN)/python benchmarks/driver.py
	$(BIN)/python benchmarks/steady.py

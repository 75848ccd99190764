PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint coverage wheel docs paper bench

setup: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fracpde needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[plot,io,geo,dev]"
	touch $@

demo: setup
	$(BIN)/python examples/demo.py

# `make test SELECT=` runs the slow tests too.
SELECT ?= not slow

test: setup
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -q -m "$(SELECT)" $(PYTEST_OPTIONS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It reports on the last `make test SELECT= PYTEST_OPTIONS=--cov`.
coverage: setup
	@for part in 'fracpde/_*.py' $(patsubst %/__init__.py,'%/*',$(wildcard fracpde/*/__init__.py)); do \
		printf '%-22s %% of lines and branches: ' "$$part"; \
		$(BIN)/coverage report --include="$$part" --format=total --fail-under=90 || exit 1; \
	done

wheel:
	.ci/wheel

.venv/.docs: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

paper: setup
	$(BIN)/python examples/paper/all.py

.venv/.peer: .venv/.installed
	$(BIN)/python -m pip install --quiet --editable ".[peer]"
	touch $@

# It rewrites docs/measurements.md, which takes hours. `make bench ONLY=waiting` takes some of it.
bench: .venv/.peer
	$(BIN)/python benchmarks/record.py $(ONLY)

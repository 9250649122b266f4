# Everything runs in .venv, which is made on first use. It needs Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test soak lint bench

demo: .venv/installed
	$(BIN)/sweep run configs/demo.toml
	$(BIN)/sweep show results/demo --by time.step
	@echo "The results are in results/demo. Open the report:"
	@$(BIN)/sweep report results/demo

quick: .venv/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not slow and not soak" --durations 5

test: .venv/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not soak"

soak: .venv/installed
	$(BIN)/python -m pytest -m soak

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'
	$(BIN)/python benchmarks/run.py

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sweep needs Python 3.11 or later. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv; the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

# Every target sets up what it needs in .venv. Python 3.11 or newer is the only requirement.
# To try another Python beside it: make demo PYTHON=python3.13 VENV=/tmp/venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs tutorial paper bench

demo: $(VENV)/demo
	$(BIN)/proxmesh run ev-charging --out results/demo
	@printf 'report: ' && $(BIN)/proxmesh report results/demo

test: $(VENV)/dev
	$(BIN)/pytest -n 4 --dist loadgroup

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/dev
	$(BIN)/mkdocs build --strict

tutorial: $(VENV)/dev
	$(BIN)/python -m docs.notebook

paper: $(VENV)/dev
	$(BIN)/python -m benchmarks.paper

bench: $(VENV)/dev
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[plots]'
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

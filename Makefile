# Each target installs what it needs into .venv first.
PYTHON ?= python3
BIN := .venv/bin
# An editable install leaves the bytecode to the first import, which may not be allowed to write it.
set_up = $(BIN)/pip install --disable-pip-version-check --editable '$(1)' \
	&& $(BIN)/python -m compileall -q rtspeckle bench_sim

.PHONY: demo install test test-slow test-install lint docs

demo: .venv/has-product
	$(BIN)/rtspeckle demo $(ARGS)

install: .venv/has-product

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

test-slow: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

test-install:
	PYTHON=$(PYTHON) bash .ci/test-install

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("rtspeckle needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml | $(BIN)/pip
	$(call set_up,.)
	@touch $@

.venv/has-test: pyproject.toml | $(BIN)/pip
	$(call set_up,.[test])
	@touch .venv/has-product $@

.venv/has-dev: pyproject.toml | $(BIN)/pip
	$(call set_up,.[dev])
	@touch .venv/has-product .venv/has-test $@

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/.demo
	$(BIN)/cqp-deploy doctor
	$(BIN)/cqp-deploy run

test: lint
	$(BIN)/cqp-deploy doctor
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile
	.ci/install-check
	.ci/lowest-check

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[test]" --constraint .ci/constraints.txt
	@# Sinabs asks for an older NIR than we need, but runs with ours.
	$(BIN)/pip install --quiet --no-deps sinabs --constraint .ci/constraints.txt
	touch $@ .venv/.demo

$(BIN)/pip:
	$(PYTHON) -m venv .venv

PYTHON ?= python3
BIN := .venv/bin
# The tests start Python hundreds of times. Without bytecode, many starts would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint install-check lowest-check

demo: .venv/.demo
	$(BIN)/cqp-deploy doctor
	$(BIN)/cqp-deploy run

# xdist's own order leaves the files of few, slow tests for the end, when one worker has nothing to do.
test: lint
	$(BIN)/cqp-deploy doctor
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
	$(MAKE) --jobs 2 install-check lowest-check

install-check lowest-check: .venv/.test
	.ci/$@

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

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick quick-tests test lint install-check lowest-check

demo: .venv/.demo
	$(BIN)/cqp-deploy doctor
	$(BIN)/cqp-deploy run

# The tests start Python hundreds of times. Without bytecode, many starts would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE
# glibc would hand each large tensor's memory back, and a virtual machine is slow to get it again.
KEEP_MEMORY := GLIBC_TUNABLES=glibc.malloc.mmap_threshold=268435456:glibc.malloc.trim_threshold=1073741824

test: .venv/.test
	$(BIN)/cqp-deploy doctor
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 lint install-check lowest-check
	OMP_NUM_THREADS=1 $(KEEP_MEMORY) $(BIN)/pytest --numprocesses 2 --dist worksteal

quick: .venv/.test
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 lint quick-tests

quick-tests: .venv/.test
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal -m "not slow"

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

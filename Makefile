# Each target installs what it needs into .venv, at the versions in constraints.txt.
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

STUDIES := $(wildcard benchmarks/*_study.py)
# A file in benchmarks/ that is not a program holds what the programs share.
BENCHMARKS := $(filter-out $(STUDIES),$(shell grep -ls '^if __name__ == "__main__"' benchmarks/*.py))

# One BLAS thread for us and for the peers. A failure does not stop the programs after it.
run_each = @status=0; for name in $(basename $(notdir $(1))); do printf '\n%s\n\n' "benchmarks.$$name"; \
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status

.PHONY: serve install test test-slow lint bench studies pins

serve: install
	$(BIN)/apportion serve $(ARGS)

install: .venv/installed

test: .venv/installed-dev
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: .venv/installed-dev
	$(PYTEST) -m slow $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

bench: .venv/installed-dev .venv/installed-bench
	$(call run_each,$(BENCHMARKS))

studies: .venv/installed-dev
	$(call run_each,$(STUDIES))

# Keeps the present pins where it can; ARGS=--upgrade moves them all.
pins: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --no-annotate --quiet \
		--custom-compile-command 'make pins' --output-file constraints.txt $(ARGS)

$(BIN)/pip:
	$(or $(PYTHON),$(error Apportion needs Python 3.11 or newer. Name yours with PYTHON=/path/to/python)) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --constraint constraints.txt --editable .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@

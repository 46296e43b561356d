PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
EXTRAS ?= dev
BIN = $(VENV)/bin
# The tests that need Spark share one process, and the others run beside it.
SIDE_BY_SIDE = --numprocesses 2 --dist loadgroup

.PHONY: install demo lint test test-spark35 benchmarks

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e ".[$(EXTRAS)]"
	touch $@

demo: install
	$(BIN)/fastr-spark demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest $(SIDE_BY_SIDE)

# Spark 3.5, with the library versions of Databricks Runtime 16.4 LTS ML.
test-spark35:
	$(MAKE) install VENV=.venv-spark35 CONSTRAINTS=constraints-spark35.txt
	.venv-spark35/bin/pytest $(SIDE_BY_SIDE)

benchmarks: install
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e ".[benchmarks]"
	$(BIN)/python -m benchmarks.scale

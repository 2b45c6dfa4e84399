PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv/lowest
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-slow test-lowest lint format docs baseline mutants

demo: .venv/installed ## Calibrate the published tolerances on a local Ray, and write the report.
	rm -rf results/demo
	$(BIN)/slp-sweep calibrate experiments/demo.toml --out results/demo
	@$(BIN)/slp-sweep report results/demo

test: .venv/tools
	$(BIN)/pytest -m "not slow"

test-slow: .venv/tools ## Clusters, faults on Ray, and engines that must be compiled anew.
	$(BIN)/pytest -m slow

test-lowest: $(LOWEST)/installed ## A short job at the lowest versions that are allowed.
	.ci/lowest $(LOWEST)

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/tools
	$(BIN)/ruff check --fix --quiet --exit-zero .
	$(BIN)/ruff format .

docs: .venv/installed ## Write the generated tables in docs/ anew.
	$(BIN)/python -m tests.generated_docs

baseline: .venv/installed ## Record the engine's own baseline anew.
	$(BIN)/slp-sweep record tests/baseline.toml --out tests/stored/engine --workers 0

mutants: .venv/tools ## Break the judge and the path on purpose, and see that it is noticed.
	$(BIN)/python -m tests.mutants

.venv/installed: pyproject.toml .ci/constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint .ci/constraints.txt --editable .
	$(BIN)/python -c "import engine.solving"  # compiles the kernels
	touch $@

.venv/tools: .venv/installed
	$(BIN)/pip install --quiet --constraint .ci/constraints.txt --editable ".[test]"
	touch $@

$(LOWEST)/installed: pyproject.toml .ci/lowest.txt
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --constraint .ci/lowest.txt --editable ".[pyomo]" \
		duckdb hypothesis pytest
	touch $@

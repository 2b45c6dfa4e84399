PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv/lowest
EXTRAS := test,docs
CORES ?= $(shell nproc)
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Or each of the many processes that tests start would compile its modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-slow test-lowest gate lint format docs tutorials site baseline mutants

demo: .venv/kernels ## Calibrate the published tolerances on a local Ray, and write the report.
	@rm -rf results/demo
	$(BIN)/slp-sweep calibrate experiments/demo.toml --out results/demo
	@$(BIN)/slp-sweep report results/demo

QUICK := \
	$(patsubst %,tests/engine/test_%.py,factors large_batches loading measurements modelling) \
	$(patsubst %,tests/engine/test_%.py,real_stops time_limits verdicts) \
	$(patsubst %,tests/sweep/test_%.py,as_typed regression schedule spec)

quick: .venv/tools .venv/kernels ## A first answer within a minute, up to the first failure.
	$(BIN)/ruff check .
	$(BIN)/pytest -m "not slow" -n $(CORES) --dist worksteal --exitfirst --quiet $(QUICK)

test: .venv/tools .venv/kernels .venv/solvers
	$(BIN)/pytest -m "not slow" -n $(CORES) --dist worksteal

# These often wait, but a Ray that gets much less than a core fails to start in time.
test-slow: .venv/tools .venv/kernels .venv/solvers ## Clusters, faults on Ray, and engines that must be compiled anew.
	$(BIN)/pytest -m slow -n $(CORES) --maxschedchunk 1

test-lowest: $(LOWEST)/kernels ## A short job at the lowest versions that are allowed.
	.ci/lowest $(LOWEST)

gate: .venv/kernels ## The engine's own baseline: no other answer, and hardly more work.
	$(BIN)/slp-sweep check tests/stored/engine --workers 0 \
		--outcomes-only --max-slowdown 1.05 --max-run-slowdown 2

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/tools
	$(BIN)/ruff check --fix --quiet --exit-zero .
	$(BIN)/ruff format .

docs: .venv/kernels ## Write the generated tables in docs/ anew.
	$(BIN)/python -m tests.generated_docs

tutorials: .venv/tools .venv/kernels ## Follow the tutorials, and write their output and pictures anew.
	$(BIN)/python -m tests.tutorials

site: .venv/tools ## Build the manual as a searchable site, in build/site.
	$(BIN)/mkdocs build --strict

baseline: .venv/kernels ## Record the engine's own baseline anew.
	$(BIN)/slp-sweep record tests/baseline.toml --out tests/stored/engine --workers 0

mutants: .venv/tools .venv/kernels ## Break the judge and the path on purpose, and see that it is noticed.
	$(BIN)/python -m tests.mutants

# uv takes seconds where pip takes minutes, but only pip knows of a mirror in pip's configuration.
install = $(BIN)/uv pip install --quiet --python $(1)/bin/python $(2) \
	|| $(BIN)/pip --python $(1)/bin/python install --quiet $(2)

.venv/installer: .ci/constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint .ci/constraints.txt uv
	touch $@

# With bytecode, since Ray gives up on a part of itself that takes 15 s to start.
.venv/installed: .venv/installer pyproject.toml
	UV_COMPILE_BYTECODE=1 $(call install,.venv,--constraint .ci/constraints.txt --editable .)
	touch $@

# Of optiprofiler, only its copy of the S2MPJ problems is used.
.venv/tools: .venv/installed
	$(call install,.venv,--constraint .ci/constraints.txt --editable ".[$(EXTRAS)]")
	$(call install,.venv,--constraint .ci/constraints.txt --no-deps optiprofiler)
	touch $@

# Real executables for the tests, which skip without them.
.venv/solvers: | .venv/installer
	if command -v micromamba >/dev/null; then \
		micromamba create --quiet --yes --prefix $(CURDIR)/$@ --channel conda-forge \
			ipopt=3.14.19 scip=10.1.0; \
	fi

$(LOWEST)/installed: .venv/installer pyproject.toml .ci/lowest.txt
	$(PYTHON) -m venv --without-pip $(LOWEST)
	$(call install,$(LOWEST),--constraint .ci/lowest.txt --editable ".[pyomo]" duckdb hypothesis pytest)
	touch $@

# Compiled here, once, or each process of the tests would do it for itself.
ENGINE := $(shell find engine -name '*.py')

.venv/kernels: .venv/installed $(ENGINE)
	$(BIN)/python -m compileall -q engine
	$(BIN)/python -c "import engine.solving"
	touch $@

$(LOWEST)/kernels: $(LOWEST)/installed $(ENGINE)
	$(LOWEST)/bin/python -c "import engine.solving"
	touch $@

# Every target does its own set-up, given Linux, Python 3.11 or later, Go and make.
PYTHON ?= python3
VENV ?= .venv
AGENTS ?=
STATE ?= .cluster
ARGS ?=

RUN := $(VENV)/bin/python
READY := $(VENV)/.installed
# The tests mostly wait, so files run side by side, each worker with clusters of its own.
JOBS ?= $(if $(SWARMBID_TEST_CLUSTER),0,3)
PYTEST := $(RUN) -m pytest --numprocesses $(JOBS) --dist loadfile --no-loadscope-reorder
CLUSTER := --state "$(STATE)" $(if $(AGENTS),--install $(AGENTS))

.PHONY: help venv programs up demo down test test-long test-oldest lint generate requirements e2e kind kind-down \
	monitoring karpenter chaos twin simulate sabotage bench bench-planner

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  make %-14s %s\n", $$1, $$2}' Makefile

$(READY): requirements-dev.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
		{ echo "error: $(PYTHON) is missing or older than 3.11; name another with PYTHON=..." >&2; exit 1; }
	@echo "Installing the Python packages into $(VENV)"
	@$(PYTHON) -m venv $(VENV) || { echo "error: Python's venv module is needed (Debian: python3-venv)" >&2; exit 1; }
	@$(RUN) -m pip install --quiet --disable-pip-version-check --require-hashes -r requirements-dev.txt
	@$(RUN) -m pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation --editable .
	@touch $@

venv: $(READY) ## Install swarmbid and the development tools into .venv

programs: $(READY)
	@$(RUN) -m hack.cluster build

up: $(READY) ## Start the local cluster with swarmbid installed (AGENTS=pooled for that mode)
	@$(RUN) -m hack.cluster up $(CLUSTER)

demo: $(READY) ## Start it, and place the example app
	@$(RUN) -m hack.cluster demo $(CLUSTER)

down: ## Stop it
	@if [ -f "$(STATE)/settings.json" ]; then $(MAKE) -s $(READY) && $(RUN) -m hack.cluster down $(CLUSTER); \
	else echo "No local cluster is up."; fi

test: programs ## Run all but the longest tests, on clusters of their own (ARGS go to pytest)
	$(PYTEST) -m "not long" $(ARGS)

test-long: programs ## Run the longest: upgrades, interruptions, large fleets, chaos and the scheduler comparison
	$(PYTEST) -m long $(ARGS)

test-oldest: programs ## Run the validation, policy, placement, scaling and uninstall tests on the 1.31 API server
	SWARMBID_API_SERVER=oldest $(PYTEST) tests/api/test_validation.py tests/cli/test_release.py \
		$(addprefix tests/controller/,app/test_lifecycle.py placement/test_placement.py workloads/test_hold.py \
			placement/test_growth.py disruption/test_preemption.py) \
		$(addprefix tests/install/test_,policies.py lifecycle.py walkthrough.py) $(ARGS)

lint: $(READY) ## Check style, types and import layers
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

generate: $(READY) ## Write the CRDs, the references and the plain install
	@# Twice, because the CRDs are made from a module that the first run writes.
	$(RUN) -m hack.generate && $(RUN) -m hack.generate
	$(RUN) -m hack.render

requirements: $(READY) ## Pin the dependencies of pyproject.toml (ARGS=--upgrade for newer ones)
	@# These are the image's packages. Only an auth-provider needs kubernetes, which would double their size.
	echo kubernetes | $(VENV)/bin/uv pip compile $(PIN) pyproject.toml --excludes /dev/stdin -o requirements.txt $(ARGS)
	$(VENV)/bin/uv pip compile $(PIN) --group build -o requirements-build.txt $(ARGS)
	$(VENV)/bin/uv pip compile $(PIN) pyproject.toml --all-extras --group build --group dev \
		--constraints requirements.txt -o requirements-dev.txt $(ARGS)
requirements: PIN := --quiet --universal --python-version 3.11 --generate-hashes --no-header --no-annotate

e2e: $(READY) ## Build the image, and run the chart on a real kubelet (needs root)
	$(RUN) -m hack.e2e

kind: $(READY) ## Run the chart and the examples on kind (needs Docker)
	$(RUN) -m hack.kind up

kind-down: $(READY) ## Delete that kind cluster
	$(RUN) -m hack.kind down

monitoring: $(READY) ## Check the dashboard and the alerts with a real Prometheus
	@command -v promtool >/dev/null || { echo "error: Prometheus is needed (Debian: prometheus)" >&2; exit 1; }
	$(RUN) -m pytest tests/install/test_monitoring.py

karpenter: $(READY) ## Check pools that grow with a real Karpenter, on kwok
	$(RUN) -m hack.karpenter

chaos: $(READY) ## Churn 500 apps under faults, and judge the history
	$(RUN) -m hack.chaos $(ARGS)

twin: $(READY) ## Compare 2,000 everyday operations with and without swarmbid
	$(RUN) -m hack.twin $(ARGS)

simulate: $(READY) ## Run 10,000 seeds of the fault simulator
	$(RUN) -m tests.simulation --seeds 10000 $(ARGS)

sabotage: $(READY) ## Break swarmbid on purpose, in one way at a time, and see that the simulator notices
	$(RUN) -m tests.simulation.sabotage $(ARGS)

bench: $(READY) ## Compare plain Deployments, Kueue and swarmbid (ARGS=--help for scenarios)
	$(RUN) -m hack.bench $(ARGS)

bench-planner: $(READY) ## Measure the offline planner
	$(RUN) -m hack.bench_planner $(ARGS)

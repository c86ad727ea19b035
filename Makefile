# `python3`, or a newer one beside it where that is too old, as on Red Hat 9 and Ubuntu 22.04.
PYTHON ?= $(shell for one in python3 python3.14 python3.13 python3.12 python3.11; do \
	$$one -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$one && exit; \
	done; echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
RUNNABLE := $(VENV)/.runnable
READY := $(VENV)/.installed
PIP := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt

PYTEST := $(BIN)/pytest -n 3 --dist loadgroup --no-loadscope-reorder
# What `make test` runs: every layer once, within ten minutes on a new machine.
CORE := tests/unit tests/contract/test_backend.py tests/contract/test_engine.py \
	tests/e2e/test_demo.py tests/e2e/test_trust.py tests/e2e/test_joined_site.py \
	tests/e2e/test_deletion.py tests/e2e/test_storage_model.py

.PHONY: demo test test-fast test-rest test-long lint bench install

demo: $(RUNNABLE)
	@$(BIN)/tesela demo

test: $(READY)
	$(PYTEST) $(CORE)

test-rest: $(READY)
	$(PYTEST) $(addprefix --ignore=,$(CORE))

test-fast: $(READY)
	$(BIN)/pytest -q -n 2 tests/unit

test-long: $(READY)
	-.ci/tools long-ingress long-opentofu long-pipelines long-s3
	$(BIN)/pytest -m long --timeout 7200

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	.ci/tools long-s3
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/thousand.py
	$(BIN)/python benchmarks/orthanc.py
	$(BIN)/python benchmarks/relay.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/names.py
	$(BIN)/python benchmarks/stores.py
	$(BIN)/python benchmarks/s3_retrieval.py
	$(BIN)/python benchmarks/shards.py
	$(BIN)/python benchmarks/containers.py
	$(BIN)/python benchmarks/kubernetes_up.py
	for seed in 1 2 3 4 5 6 7 8; do $(BIN)/python benchmarks/faults.py --seed $$seed || exit; done
	$(BIN)/python benchmarks/guests.py
	$(BIN)/python benchmarks/reports.py
	$(BIN)/python benchmarks/datasets.py
	$(BIN)/python benchmarks/fairness.py
	$(BIN)/python benchmarks/listing.py
	$(BIN)/python benchmarks/deidentification.py
	$(BIN)/python benchmarks/masking.py
	$(BIN)/python benchmarks/encryption.py
	$(BIN)/python benchmarks/importing.py
	$(BIN)/python benchmarks/erasure.py
	$(BIN)/python benchmarks/audit.py
	$(BIN)/python benchmarks/backups.py

install: $(READY)

$(RUNNABLE): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Tesela needs Python 3.11 or newer: install python3.12 or python3.11, or name one with make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	@$(BIN)/python -m compileall -q orchestrator services
	@touch $@

# The AWS libraries are tens of thousands of files, of which a few are ever loaded.
$(READY): $(RUNNABLE)
	$(PIP) --no-compile -e '.[dev]'
	@touch $@

PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-long lint bench install

demo: $(READY)
	@$(BIN)/tesela demo

test: $(READY)
	$(BIN)/pytest -n 3 --dist loadgroup

test-long: $(READY)
	$(BIN)/pytest -m long --timeout 3600

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/names.py
	$(BIN)/python benchmarks/containers.py
	$(BIN)/python benchmarks/faults.py
	$(BIN)/python benchmarks/guests.py

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Tesela needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@$(BIN)/python -m compileall -q orchestrator services
	@touch $@

PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test bench install

# `make demo ARGS=--stay` keeps the service and its dashboard up after the flight.
demo: install
	@$(BIN)/evenbid demo $(ARGS)

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	@$(BIN)/python -m compileall -q solver service # Once, and not in each of the processes that tests start.
	$(BIN)/pytest --numprocesses 4 --dist worksteal $(ARGS)

# `make bench ARGS=throughput` runs one part.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

install: .venv/.installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "evenbid needs Python 3.11 or later; name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing evenbid into .venv"
	@$(PIP) --editable .
	@touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing evenbid and its $* tools into .venv"
	@$(PIP) --editable ".[$*]"
	@touch $@ .venv/.installed

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo serve test lint bench manifest setup browser

demo: setup
	@$(BIN)/csms demo

serve: setup
	@$(BIN)/csms serve

test: setup browser .venv/dev
	$(BIN)/pytest -q --numprocesses 3

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: setup .venv/dev
	$(BIN)/python -m benchmarks.readings
	$(BIN)/python -m benchmarks.allocation
	$(BIN)/python -m benchmarks.cli_start
	$(BIN)/python -m benchmarks.month
	$(BIN)/python -m tests.power.simulation 10000
	$(BIN)/python -m benchmarks.papers

# Run after changing an admin operation, a setting or an ISPCP message.
manifest: .venv/installed
	$(BIN)/python -m csms.cli.generate
	$(BIN)/python -m ispcp ispcp/json-schemas

# Installs PostgreSQL's programs if they are missing.
setup: .venv/installed
	@$(BIN)/python -m csms.store.programs

# The tests of the pages drive the machine's own Chromium.
browser:
	@command -v chromium >/dev/null || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update && $$sudo apt-get install -y chromium; }

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fairamp needs Python 3.11 or later: make PYTHON=python3.11")'
	@# Debian and Ubuntu ship Python without the part that makes virtual environments.
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update && $$sudo apt-get install -y python3-venv; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fairamp into .venv; this takes about a minute, once."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/dev: .venv/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

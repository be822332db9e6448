PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo serve test test-slow lint fuzz bench manifest translations setup browser

demo: setup
	@$(BIN)/csms demo

serve: setup
	@$(BIN)/csms serve

test: setup .venv/dev $(BIN)/nats-server $(BIN)/mosquitto
	$(BIN)/pytest -q --numprocesses 3 --dist worksteal -m "not slow"

# Whole processes, a browser, and servers that are killed, frozen and starved.
test-slow: setup browser .venv/axe.min.js .venv/extrawest/bin/uvicorn .venv/dev $(BIN)/nats-server $(BIN)/mosquitto
	$(BIN)/pytest -q --numprocesses 3 --dist load --maxschedchunk 1 -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Generated requests against the OpenAPI document. Schemathesis needs an older jsonschema-rs, so it is kept apart.
fuzz: setup .venv/fuzz/bin/schemathesis
	$(BIN)/python -m tests.fuzz_api .venv/fuzz/bin/schemathesis

.venv/fuzz/bin/schemathesis: | $(BIN)/pip
	$(BIN)/python -m venv .venv/fuzz
	.venv/fuzz/bin/pip install --quiet schemathesis==4.32.5 jsonschema-rs==0.60.3 hypothesis==6.177.3

# Another implementation of OCPI, to test against. It needs pydantic 1, so it is kept apart too.
.venv/extrawest/bin/uvicorn: | $(BIN)/pip
	$(BIN)/python -m venv .venv/extrawest
	.venv/extrawest/bin/pip install --quiet extrawest-ocpi==2025.7.16 uvicorn==0.58.0 anyio==4.17.0

bench: setup .venv/dev
	$(BIN)/python -u -m benchmarks.scale
	-test ! -d ../shared/checks || PATH="$$PWD/$(BIN):$$PATH" python -B ../shared/checks/load.py
	$(BIN)/python -m benchmarks.allocation
	$(BIN)/python -m benchmarks.ready_times
	$(BIN)/python -m benchmarks.charging_for_less
	$(BIN)/python -m benchmarks.cli_start
	$(BIN)/python -m benchmarks.month
	$(BIN)/python -m benchmarks.invoices
	$(BIN)/python -m tests.power.simulation 5000
	$(BIN)/python -m benchmarks.lists
	$(BIN)/python -m benchmarks.papers
	$(BIN)/python -u -m benchmarks.ocpi

# Run after changing an admin operation, a command, a setting or an ISPCP message. It refuses what breaks a release.
manifest: .venv/installed
	$(BIN)/python -m csms.cli.generate
	$(BIN)/python -m docs.generate
	$(BIN)/python -m ispcp ispcp/json-schemas
	$(BIN)/python -m tests.release.surface

# Run after changing a text that people see, and then translate what is new. `make translations NEW=sv` adds a language.
translations: .venv/installed
	$(BIN)/python -m csms.cli.translations $(NEW)

# Installs PostgreSQL's programs if they are missing.
setup: .venv/installed
	@$(BIN)/python -m csms.db.embedded.programs

# The tests of the pages drive the machine's own Chromium.
browser:
	@command -v chromium >/dev/null || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update && $$sudo apt-get install -y chromium; }

.venv/axe.min.js: | $(BIN)/pip
	@command -v npm >/dev/null || { \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); $$sudo apt-get update && $$sudo apt-get install -y npm; }
	npm install --silent --no-save --ignore-scripts --prefix .venv/axe axe-core@4.14.1
	cp .venv/axe/node_modules/axe-core/axe.min.js $@

# Debian's builds are unpacked and not installed, since their packages would start services. Only their libraries are installed.
$(BIN)/nats-server $(BIN)/mosquitto: | $(BIN)/pip
	@if found=$$(PATH="$$PATH:/usr/sbin" command -v $(@F)); then ln -s "$$found" $@; else \
		sudo=$$([ "$$(id -u)" = 0 ] || echo sudo); folder=$$(mktemp -d); chmod 777 $$folder; $$sudo apt-get update && \
		(cd $$folder && apt-get download $(@F) && dpkg-deb --extract *.deb . && \
		$$sudo apt-get satisfy -y --no-install-recommends "$$(dpkg-deb --field *.deb Depends)") && mv $$folder/usr/sbin/$(@F) $@; \
		rm -rf $$folder; test -x $@ || { echo "The tests need $(@F) on the PATH" >&2; exit 1; }; fi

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

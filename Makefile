PYTHON ?= python3
BIN := .venv/bin
GRAFANA_DATA := tests/dashboards/grafana_data
FHIR_SCHEMA := tests/sleepward/reports/fhir_schema
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --no-header --no-annotate --python-version 3.11

.PHONY: install demo test lint lock grafana-ui

install: .venv/installed

demo: .venv/installed
	@exec $(BIN)/sleepward demo

test: .venv/dev-installed $(GRAFANA_DATA)/node_modules/installed $(FHIR_SCHEMA)/node_modules/installed
	scripts/install-system-packages mosquitto mosquitto-clients influxdb chromium openssl systemd
	$(BIN)/pytest -n 4 --dist loadfile

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lock: .venv/dev-installed
	$(COMPILE) -o requirements/runtime.txt
	$(COMPILE) --extra dev -c requirements/runtime.txt -o requirements/dev.txt

$(BIN)/pip:
	$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/install-system-packages python3-venv
	$(PYTHON) -m venv .venv

.venv/installed: requirements/runtime.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -r requirements/runtime.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -m compileall -q sleepward stream_scoring ingest storage dashboards
	@touch $@

.venv/dev-installed: requirements/dev.txt .venv/installed
	$(BIN)/pip install --quiet -r requirements/dev.txt
	@touch $@

# Node comes from requirements/dev.txt, since Debian's is too old for Grafana's library.
%/node_modules/installed: %/package-lock.json | .venv/dev-installed
	cd $* && PATH="$(CURDIR)/$(BIN):$$PATH" npm ci --loglevel=error
	@touch $@

# Too large for every test run. Once it is there, a test draws the actogram with it in Chromium.
grafana-ui: .venv/dev-installed
	cd tests/dashboards/grafana_ui && PATH="$(CURDIR)/$(BIN):$$PATH" npm ci --loglevel=error

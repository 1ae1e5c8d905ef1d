PYTHON ?= python3
BIN := .venv/bin
COMPILE := $(BIN)/uv pip compile pyproject.toml --quiet --no-header --no-annotate --python-version 3.11

.PHONY: install demo test lint lock

install: .venv/installed

demo: .venv/installed
	@exec $(BIN)/sleepward demo

test: .venv/dev-installed
	scripts/install-system-packages mosquitto mosquitto-clients influxdb chromium
	$(BIN)/pytest -n 3 --dist loadfile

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
	@touch $@

.venv/dev-installed: requirements/dev.txt .venv/installed
	$(BIN)/pip install --quiet -r requirements/dev.txt
	@touch $@

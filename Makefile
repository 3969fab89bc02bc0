# Each target installs what it needs into .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check
INSTALL := $(PIP) install --quiet --constraint constraints.txt
TYPESCRIPT := clients/typescript

.PHONY: typescript test-typescript lint-typescript
.PHONY: docs demo serve test test-lowest lint proto install install-all constraints

demo: install
	$(BIN)/allocator demo $(ARGS)

serve: install
	$(BIN)/allocator serve $(ARGS)

test: install-all $(if $(shell command -v npm),test-typescript)
	$(BIN)/pytest --quiet --numprocesses 3 --dist worksteal $(ARGS)

# The lowest versions that pyproject.toml allows, under tests that between them use each library
# but solve nothing, which would take a minute to compile.
LOWEST_TESTS := tests/cli/test_main.py tests/cli/test_ab_commands.py tests/store/test_connections.py \
	tests/faults/test_kernel_cache.py tests/faults/test_hosted_postgres.py tests/web/test_router_api.py \
	-k 'test_main and not reference or plotted or an_address or kernel or frozen or own_settings or each_payload'
test-lowest: | $(BIN)/python
	$(INSTALL) uv==0.13.15
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct \
		--only-binary :all: --requirement pyproject.toml --extra postgres
	$(BIN)/uv pip install --quiet --python .venv/lowest --constraint constraints.txt \
		httpx hypothesis pytest
	NUMBA_CACHE_DIR=.venv/lowest/kernels .venv/lowest/bin/python -m pytest --quiet $(LOWEST_TESTS)

lint: install-all .venv/generator/installed lint-typescript
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against proto/release.binpb
	$(BIN)/hadolint Dockerfile
	proto/check.sh .venv/generator
	$(BIN)/mypy
	$(BIN)/mypy clients/python/*.py
	$(BIN)/mypy docs/site

docs: install-all
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . build/manual

proto: .venv/generator/installed
	proto/generate.sh .venv/generator .

typescript: $(TYPESCRIPT)/dist/index.js

test-typescript: typescript
	npm --silent --prefix $(TYPESCRIPT) test

lint-typescript: typescript
	npm --silent --prefix $(TYPESCRIPT) run lint

install: .venv/installed
install-all: .venv/installed-all

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear .venv/newest
	.venv/newest/bin/pip install --quiet --editable '.[test,lint]'
	.venv/newest/bin/pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"Python 3.11 or later is needed; name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/installed-all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[test,lint]'
	@touch .venv/installed $@

.venv/generator/installed: proto/requirements.txt | $(BIN)/python
	$(PYTHON) -m venv --without-pip .venv/generator
	$(PIP) --python .venv/generator install --quiet --no-compile --requirement $<
	@touch $@

$(TYPESCRIPT)/node_modules/.installed: $(TYPESCRIPT)/package.json
	cd $(TYPESCRIPT) && npm install --loglevel=error --ignore-scripts --no-audit --no-fund
	@touch $@

$(TYPESCRIPT)/dist/index.js: $(TYPESCRIPT)/node_modules/.installed $(wildcard $(TYPESCRIPT)/src/*)
	npm --silent --prefix $(TYPESCRIPT) run build
	@touch $@

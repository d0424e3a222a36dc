PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
SIZE ?= 0.1
RELEASE := 5708ffb

.PHONY: demo kernels test test-all lint lowest newest docs bench clean

demo: .venv/has-package
	$(BIN)/agisdb demo

# Two processes share the main kernels between them. Each test worker would compile them all for itself.
kernels: .venv/has-test
	$(BIN)/python -P -m agisdb.compiling pass & first=$$!; \
	$(BIN)/python -P -m agisdb.compiling residuals "linear algebra" "inner steps" probes; second=$$?; \
	wait $$first && exit $$second

test: kernels
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-all: kernels
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-test
	$(BIN)/python docs/examples.py $(PAGES)

lowest:
	.ci/lowest $(PYTHON)

# The commands fill the cache of compiled kernels, which each test worker would otherwise do for itself.
newest:
	$(MAKE) lint
	$(MAKE) .venv/has-test
	$(BIN)/python .ci/commands.py
	$(MAKE) test-all

.venv/release: | $(BIN)/python
	mkdir $@.partial
	git archive $(RELEASE) | tar --extract --directory $@.partial
	mv $@.partial $@

bench: .venv/has-test .venv/release
	AGISDB_RELEASE=.venv/release $(BIN)/python tests/benchmarks/run.py --size $(SIZE) $(ONLY)

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# Needs only Python 3.11 or later and make. Everything is installed into .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs test test-oldest lint

demo: $(VENV)/.demo
	$(BIN)/python examples/flights.py

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build

# Tests start many processes. Where Python writes no bytecode, each would compile the package.
test: $(VENV)/.test
	$(BIN)/python -m compileall -q dask_cpapr
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(TESTS)

# With every dependency at its lower bound. That needs Python 3.11.
test-oldest:
	mkdir -p .venv-oldest
	grep -Eo '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv-oldest/pins.txt
	UV_CONSTRAINT=.venv-oldest/pins.txt PIP_CONSTRAINT=.venv-oldest/pins.txt \
		$(MAKE) test VENV=.venv-oldest

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32

# uv installs several times faster than pip does, but does not read pip's settings.
$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[$*]' || \
		$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@

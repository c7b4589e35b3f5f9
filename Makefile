PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-gpu lint docs peers

demo: .venv/ready
	$(BIN)/llhd run demo $(ARGS)

test: .venv/ready-dev
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow" $(ARGS)

test-slow: .venv/ready-dev
	$(BIN)/pytest -n 2 --dist worksteal -q -m slow $(ARGS)

test-gpu: .venv/ready-dev
	$(BIN)/pytest -n 4 --dist worksteal -q -m gpu --require-gpu tests/gpu $(ARGS)

lint: .venv/ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy llhd experiments
	$(BIN)/lint-imports --no-cache

docs: .venv/ready-dev
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs/site . site
	@echo "Open site/index.html"

peers: .venv/ready
	$(BIN)/pip install -c constraints.txt -e ".[peers]"

.venv/ready: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 14) else \
	    "llhd needs Python 3.11 to 3.13; name one, as in: make demo PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/ready-dev: .venv/ready
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

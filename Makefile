ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN = Scripts
else
PYTHON ?= python3
BIN = bin
endif

PYTEST = .venv-test/$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow bench lint docs clean
.PRECIOUS: .venv-%/installed

demo: .venv-demo/installed
	.venv-demo/$(BIN)/python -m bssmf demo

test: .venv-test/installed
	$(PYTEST) -m "not slow"

# The tests on real data are skipped unless BSSMF_DATA names its folder.
test-slow: .venv-test/installed
	$(PYTEST) -m slow

# Runs benchmarks/test_threads.py on pytest-benchmark, and makes a table and a plot of its rounds.
bench: .venv-test/installed
	.venv-test/$(BIN)/python -m benchmarks threads

lint: .venv-dev/installed
	.venv-dev/$(BIN)/ruff check .
	.venv-dev/$(BIN)/ruff format --check .
	.venv-dev/$(BIN)/mypy
	.venv-dev/$(BIN)/lint-imports

docs: .venv-docs/installed
	.venv-docs/$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/index.html"

clean:
	rm -rf .venv-demo .venv-test .venv-dev .venv-docs build docs/reference bssmf-demo.png

# One environment for each extra of pyproject.toml.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

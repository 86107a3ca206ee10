PYTHON ?= python3

.PHONY: demo test lint clean
.PRECIOUS: .venv-%/installed

demo: .venv-demo/installed
	.venv-demo/bin/python -m bssmf demo

# Test processes share the cores, so their idle threads must sleep rather than spin.
test: .venv-test/installed
	OMP_WAIT_POLICY=passive .venv-test/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports

clean:
	rm -rf .venv-demo .venv-test .venv-dev bssmf-demo.png

# One environment for each extra of pyproject.toml.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

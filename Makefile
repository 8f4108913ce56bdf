PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled as they are first used, which is far less than all that is installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmark

demo: .venv/has-demo
	$(BIN)/xtc demo --overwrite

test: .venv/has-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 10

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	$(BIN)/mkdocs build

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.accuracy parts
	$(BIN)/python -m benchmarks.accuracy trust
	$(BIN)/python -m benchmarks.samples
	$(BIN)/python -m benchmarks.updates
	$(BIN)/python -m benchmarks.iteration
	$(BIN)/python -m benchmarks.engines
	$(BIN)/python -m benchmarks.blocks cube

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

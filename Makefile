PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled as they are first used, which is far less than all that is installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmark

demo: .venv/has-demo
	$(BIN)/xtc demo --overwrite

test: .venv/has-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 10

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/has-benchmark
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.accuracy parts
	$(BIN)/python -m benchmarks.iteration
	$(BIN)/python -m benchmarks.engines
	$(BIN)/python -m benchmarks.blocks cube

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv

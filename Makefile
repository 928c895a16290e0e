PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
# Each worker has one core, where a threaded BLAS would spend most of its time waiting for itself.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

.PHONY: demo test test-all docs lint wheel notebooks benchmark

demo: .venv/installed
	$(BIN)/python scripts/sample.py --model squares_equinet_cnn

test: .venv/installed
	$(PYTEST) --dist loadfile -m "not slow"

# What `make test` leaves out: training, whole commands, notebooks, examples, studies and long inversions.
test-all: .venv/installed
	$(PYTEST) --dist worksteal -m slow

docs: .venv/installed
	$(BIN)/mkdocs build --strict

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/installed
	.ci/wheel $(BIN)/python

notebooks: .venv/installed
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

benchmark: .venv/installed
	$(BIN)/python -m benchmarks.speed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

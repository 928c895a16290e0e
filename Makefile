PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
# Each worker has one core, where a threaded BLAS would spend most of its time waiting for itself.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

.PHONY: demo test test-all docs lint wheel notebooks benchmark constraints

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

# A plain install, without the constraints, takes its newest versions on the newest Python. pyenv needs its version named.
wheel:
	PYENV_VERSION=3.13 .ci/wheel python3.13

notebooks: .venv/installed
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

benchmark: .venv/installed
	$(BIN)/python -m benchmarks.speed

# Renews the versions that `make` installs, for all supported Pythons. It needs uv.
constraints:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 --upgrade \
		--no-header --no-annotate --quiet --output-file constraints.txt

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

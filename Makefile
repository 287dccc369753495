# Each target builds the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all test-jax oldest lint stress bench sweep gpu docs

demo: $(VENV)/examples.installed
	$(BIN)/python examples/few_shot.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n auto --maxprocesses 8 tests/quick

test-all: $(VENV)/test.installed
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile

# What a new version of JAX is most likely to break.
test-jax: $(VENV)/test.installed
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist loadfile tests/quick \
		$(patsubst %,tests/test_%.py,batches dtypes export kernel stored transformations)

# A short check on exactly the lower bounds in pyproject.toml.
oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable . filelock hypothesis pytest pytest-timeout \
		$$(sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/python -m pytest tests/test_docs.py -k "docstrings or README"

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

stress: $(VENV)/test.installed
	$(BIN)/python -m tests.stress

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks.compare --publish
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.steps
	$(BIN)/python -m benchmarks.extras
	$(BIN)/python -m benchmarks.curved
	$(BIN)/python -m benchmarks.structured

sweep: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks.sweep

# With no GPU it compiles for one, and with one it tests and times. ARGS="--help" lists its parts.
gpu: .venv-gpu/gpu.installed
	.venv-gpu/bin/python -m benchmarks.gpu $(ARGS)

# XLA's CUDA compiler needs only its plugin, ptxas and libdevice. A card needs CUDA's libraries too.
# The plugin works only with a jaxlib of its own version, and may lag it, so it sets the version.
.venv-gpu/gpu.installed: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet nvidia-cuda-nvcc nvidia-nvvm \
		"jax-cuda13-plugin$(if $(shell command -v nvidia-smi),[with-cuda])"
	version=$$(.venv-gpu/bin/python -m pip show jax-cuda13-plugin | sed -n 's/^Version: //p'); \
	.venv-gpu/bin/python -m pip install --quiet --editable ".[gpu]" jax==$$version jaxlib==$$version
	touch $@

docs: $(VENV)/docs.installed
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

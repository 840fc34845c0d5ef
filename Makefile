# Each target sets up what it needs in $(VENV). For another interpreter:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow lint notebooks docs bench gpu gpu-plan

demo: $(VENV)/.base
	$(BIN)/python -m objpen_jax

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow

lint: $(VENV)/.with-lint $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Add SAVE=--inplace to store the new outputs.
notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute $(SAVE) notebooks/*.ipynb

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.with-bench
	for script in solve.cutest solve.applications solve.graphs solve.methods \
		solve.valleys solve.kinks solve.layers solve.ties solve.ablation solve.control \
		search.rates search.record search.integers api.batch api.calls api.first_answers \
		api.fits api.curves training.minibatches \
		sparsity.scaling sparsity.large sparsity.meshes derivative.accuracy \
		xla.workarounds xla.spellings paper.tables report; do \
		$(BIN)/python -m benchmarks.$$script || exit 1; \
	done

# With the JAX that $(PYTHON) already has, since that is the one that knows the card.
gpu:
	$(PYTHON) -m benchmarks.devices.gpu $(FLAGS)

# It needs Python 3.12 or later, and several gigabytes of CUDA's libraries, but no card.
gpu-plan:
	$(MAKE) .venv-cuda/.with-cuda VENV=.venv-cuda
	.venv-cuda/bin/python -m benchmarks.devices.plan

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

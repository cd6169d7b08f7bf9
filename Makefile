VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: env demo test test-slow test-slurm lint validate bench lock

env: $(READY)

$(READY): pyproject.toml requirements.lock
	scripts/make-env.sh $(VENV)
	touch $@

# Flags go in ARGS, as in: make demo ARGS="--set problem.backend=dolfinx"
demo: $(READY)
	$(BIN)/rarehpc run demo $(ARGS)

test: $(READY)
	$(BIN)/pytest $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m slow $(ARGS)

test-slurm: $(READY)
	slurm/local-cluster.sh install
	slurm/local-cluster.sh with $(BIN)/pytest -m slurm $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: $(READY)
	$(BIN)/python benchmarks/accuracy.py

bench: $(READY)
	$(BIN)/python benchmarks/flow_cell.py

lock: $(READY)
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --output-file requirements.lock $(ARGS)

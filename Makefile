VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PEERS := $(VENV)/peers
BENCHMARKS ?= flow_cell forms estimators farming scale many_workers own_time batch learning_race

.PHONY: env demo test test-slow test-slurm lint validate bench lock

env: $(READY)

$(READY): pyproject.toml requirements.lock
	scripts/make-env.sh $(VENV)
	touch $@

# Flags go in ARGS, as in: make demo ARGS="--set problem.backend=dolfinx"
demo: $(READY)
	$(BIN)/rarehpc run demo $(ARGS)

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m slow --numprocesses 2 --dist worksteal $(ARGS)

test-slurm: $(READY)
	scripts/test-slurm.sh $(BIN)/python $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: $(READY)
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

# Run these on an idle machine. Each goes on after a miss, so that all figures are printed.
bench: $(READY) $(PEERS)
	status=0; for name in $(BENCHMARKS); do \
		PEERS_PYTHON=$(PEERS)/bin/python $(BIN)/python benchmarks/$$name.py || status=1; \
	done; exit $$status

$(PEERS): $(READY)
	$(BIN)/uv venv --quiet --clear --python "$$(scripts/find-python.sh 3.12 3.11)" $@
	$(BIN)/uv pip install --quiet --python $@/bin/python \
		"openturns>=1.25,<2" rareeventestimation==0.3.0 "pystra[al]>=2,<3" "numpy<2" setuptools threadpoolctl

lock:
	test -x $(BIN)/uv || $(MAKE) env
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --group simulators --universal --python-version 3.11 \
		--no-annotate --custom-compile-command "make lock" --output-file requirements.lock $(ARGS)

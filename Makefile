# Each target sets up what it needs in .venv. Only Python 3.11 or newer is assumed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
DEMO_STORE := build/demo-$(shell date +%Y%m%d-%H%M%S).zarr

.PHONY: demo test test-rest lint bench clean

demo: $(VENV)/has-core
	$(BIN)/data2ld fit examples/head-impact.csv examples/head-impact.toml
	@mkdir -p build
	$(BIN)/data2ld submit examples/demo.toml --store $(DEMO_STORE)
	$(BIN)/data2ld summary $(DEMO_STORE)
	@echo "The store is $(DEMO_STORE). Open it with xarray.open_zarr."

test: $(VENV)/has-test
	$(BIN)/python -P -m pytest -n 2 --dist loadfile $(PYTEST_ARGS)

# What `make test` leaves out. Needs SLURM, Chromium and pdflatex: see .ci/run.
test-rest: $(VENV)/has-test $(VENV)/has-services
	.ci/with-slurm $(BIN)/python -P -m pytest -m "slow or services" $(PYTEST_ARGS)

# The checkout is the package data2ld, so mypy and import-linter see it through a link of that name.
lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	bin=$$(cd $(BIN) && pwd) && root=$$(pwd) && view=$$(mktemp -d) && trap 'rm -r "$$view"' EXIT && \
	ln -s "$$root" "$$view/data2ld" && cd "$$view" && \
	MYPYPATH="$$view" "$$bin/mypy" --config-file "$$root/pyproject.toml" --cache-dir "$$root/.mypy_cache" && \
	"$$bin/lint-imports" --no-cache --no-logo "$$root/pyproject.toml"

bench: $(VENV)/has-bench
	$(BIN)/python benchmarks/run.py $(BENCH_ARGS)

clean:
	rm -rf .venv build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("data2ld needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@ $(VENV)/has-core

PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv/oldest
READY := .venv/ready

.PHONY: install demo test test-oldest lint

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/gpvoc plan peg --seed 3

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

# Every lower bound in pyproject.toml becomes a pin.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	sed '1,/^dependencies/d' pyproject.toml | grep -oE '[a-z-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/(\[.*\])?>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[dev]"
	NUMBA_CACHE_DIR=$(OLDEST)/numba OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest --quiet --numprocesses 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

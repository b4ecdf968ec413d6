# Each target sets up what it needs in .venv. Pass options as in: make demo ARGS=--keep

PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin

MAIN_TESTS := tests/test_identify.py tests/test_library.py tests/test_messages.py tests/test_snapshot.py \
	tests/integration/test_manual.py

.PHONY: demo test test-oldest lint bench clean

demo: .venv/.demo
	$(BIN)/streamid demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

test-oldest: .venv/oldest/.dev
	.venv/oldest/bin/pytest --numprocesses 2 --dist worksteal $(MAIN_TESTS) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(if $(ARGS),,$(BIN)/pytest --numprocesses 2 benchmarks/test_long_runs.py)
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv tests/kafka/target

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.demo .venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing streamid[$*] into .venv, which takes a minute or two the first time"
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

.venv/oldest/.dev: .venv/.dev
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip install --quiet --python .venv/oldest --resolution lowest-direct --compile-bytecode --editable ".[dev]"
	@touch $@

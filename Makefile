PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs gpu-report setup

demo: .venv/installed-examples
	OMP_NUM_THREADS=1 $(BIN)/python -m examples.burgers

test: setup
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --all --numprocesses 2 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	$(BIN)/python docs/build_site.py

# This needs no set-up, since it uses the Python that has your own build of torch.
gpu-report:
	$(PYTHON) -m benchmarks.device_report $(if $(DEVICE),--device $(DEVICE))

setup: .venv/installed-dev

.venv/installed-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

PYTHON ?= python3
BIN := .venv/bin
PHOTO := from matplotlib.cbook import get_sample_data as find; print(find("grace_hopper.jpg", False))

.PHONY: demo test test-quick lint

demo: .venv/installed
	mkdir -p out
	$(BIN)/torchseg-var segment "$$($(BIN)/python -c '$(PHOTO)')" --phases 4 \
		-o out/labels.png --plot out/demo.png
	@echo "Open out/demo.png"

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-quick: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[dev]"
	touch $@ .venv/installed

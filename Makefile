PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick test-portable lint docs

demo: .venv/installed-demo
	mkdir -p out
	$(BIN)/python -c 'from skimage import data, io; io.imsave("out/coins.png", data.coins())'
	$(BIN)/torchseg-var segment out/coins.png --objects bright --object-size 96 --smoothness 2 \
		-o out/labels.png --plot out/demo.png
	@echo "Open out/demo.png"

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-quick: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

# Rounds as an x86-64 processor without AVX would. MKL needs MKL_CBWR on processors not from Intel.
test-portable: .venv/installed-dev
	NUMBA_CPU_NAME=nehalem NUMBA_CPU_FEATURES= NUMBA_CACHE_DIR="$(CURDIR)/.venv/numba-portable" \
	TORCHINDUCTOR_CACHE_DIR="$(CURDIR)/.venv/inductor-portable" \
	ATEN_CPU_CAPABILITY=default ONEDNN_MAX_CPU_ISA=SSE41 \
	MKL_ENABLE_INSTRUCTIONS=SSE4_2 MKL_CBWR=COMPATIBLE \
	NPY_ENABLE_CPU_FEATURES=X86_V2 OPENBLAS_CORETYPE=Nehalem \
	$(MAKE) test

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/python docs/site/stage.py
	PATH="$(CURDIR)/$(BIN):$$PATH" zensical build --clean --strict
	@echo "Open out/site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-demo: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[demo]"
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[dev]"
	touch $@ .venv/installed-demo

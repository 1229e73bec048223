# Needs only Python 3.11 or 3.12 and make. Everything is installed into .venv.
PYTHON ?= python3
ACCELERATOR ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo cuda || echo cpu)
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder
UV := uv==0.13.15
INSTALLED := .venv/installed-$(ACCELERATOR)

.PHONY: install servers demo test test-slow lint benchmark docs lock clean

install: $(INSTALLED)

# The lists are complete, so nothing is resolved: TorchRec would pull in FBGEMM's CUDA build,
# which cannot be imported without a driver and overwrites the CPU build.
$(INSTALLED): requirements/$(ACCELERATOR).txt pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check $(UV)
	rm -f .venv/installed-*
	$(BIN)/uv pip uninstall --quiet --python $(BIN)/python fbgemm-gpu fbgemm-gpu-cpu
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --compile-bytecode \
		--requirement $< --editable .
	$(BIN)/python -m scripts.compile_kernels
	touch $@

# The S3 and Valkey servers that tests start. Without them, those tests are skipped.
CONDA ?= $(shell command -v micromamba || command -v mamba || echo conda)
servers: .venv/servers
.venv/servers: | $(INSTALLED)
	$(CONDA) create --quiet --yes --prefix $(abspath $@) --override-channels --channel conda-forge \
		seaweedfs=4.18 valkey-server=9.1

demo: install
	$(BIN)/vista demo

test: install
	$(PYTEST)

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# FuxiCTR is installed apart, since its own requirements would change the pinned ones.
benchmark: install
	test -d build/fuxictr || $(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps \
		--target build/fuxictr fuxictr==2.3.10 h5py==3.16.0
	PYTHONPATH=build/fuxictr $(BIN)/python -m benchmarks $(DATA) $(ARGS)

docs: install
	$(BIN)/python -m scripts.settings_reference

lock: install
	$(BIN)/uv pip compile --quiet --no-header --no-annotate --all-extras --python-version 3.11 \
		--output-file requirements/cuda.txt pyproject.toml
	sed 's/^fbgemm-gpu==/fbgemm-gpu-cpu==/' requirements/cuda.txt > requirements/cpu.txt

clean:
	rm -rf .venv

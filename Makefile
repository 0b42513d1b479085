PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
STUDIES = paper efficiency coverage sensor_noise checks dependent_noise hard_plants noisy_sensors plant_records networks robust_control grey_box single_precision recursive design
NUMERICAL = tests/core tests/control tests/estimation tests/filtering tests/test_online.py tests/test_plain_and_traced.py -m "not study and not slow and not docs and not compiles_long"
ON_OLDEST = tests/io tests/model tests/test_plots.py tests/test_input_design.py tests/cli/test_commands.py tests/cli/test_cache.py \
	$(addprefix tests/estimation/test_,filter_passes.py fit_outputs.py fit_model.py)
# These only repeat one fit many times, which no version of a dependency changes.
REPEATED_FITS = honest or intervals_of_poles or leave_no_bias
# The oldest instruction set that JAX runs on. It has no fused multiply-add, so it rounds differently.
SECOND_ISA ?= $(if $(filter x86_64,$(shell uname -m)),AVX,NEON)
SECOND_BLAS ?= $(if $(filter x86_64,$(shell uname -m)),Sandybridge,ARMV8)
# With an NVIDIA GPU, the demos and the benchmarks install JAX for it.
HAS_GPU := $(shell nvidia-smi -L 2>/dev/null | grep '^GPU')
GPU_CHECKS = -m pytest --confcutdir=tests/gpu tests/gpu
# Both precisions take the same paths, so the stand-in compiles the transformations in one. `STAND_IN=` runs all.
STAND_IN ?= not float64 or test_plain
ON_ALL_CORES = $(shell $(PYTHON) -c "import xdist" 2>/dev/null && echo --numprocesses=auto --maxprocesses=16 --dist=worksteal)

.PHONY: demo test test-slow test-gpu test-stand-in test-optimised test-second-isa test-oldest test-docs test-wheel docs figures studies lint bench bench-all bench-launches bench-rigs accuracy

demo: $(VENV)/.with-test $(if $(HAS_GPU),$(VENV)/.with-cuda)  ## Both experiments of the paper, into results/
	$(BIN)/jaxmals demo two-state
	$(BIN)/jaxmals demo network

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-slow: $(VENV)/.with-test  ## Repeated fits, derivatives of whole estimators, large systems, several processes
	$(BIN)/pytest -q -n 2 --dist loadgroup -m "slow and not study"

test-gpu:  ## Each public function on the GPU, against the CPU. It uses the Python that it finds, and installs nothing
	$(PYTHON) $(GPU_CHECKS) $(ON_ALL_CORES)

test-stand-in: $(VENV)/.with-test $(VENV)/.with-cuda-compiler  ## The same with a CPU that poses as a GPU, and the CUDA peer's compilation
	$(BIN)/python $(GPU_CHECKS) -q -n 2 --dist=worksteal --stand-in -k '$(STAND_IN)'
	$(BIN)/pytest -q -m slow tests/bench -k ptx

test-optimised: $(VENV)/.with-test  ## The quick numerical tests as users run them, and any that ALSO names
	$(BIN)/pytest -q -n 2 --dist loadgroup --optimised $(NUMERICAL) $(ALSO)

test-second-isa:  ## The same under another instruction set
	XLA_FLAGS="$$XLA_FLAGS --xla_cpu_max_isa=$(SECOND_ISA)" OPENBLAS_CORETYPE=$(SECOND_BLAS) $(MAKE) test-optimised

test-oldest: | $(BIN)/python  ## Files, plots, the command and the fits through the filter, with every dependency at its floor
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)/oldest
	$(BIN)/uv pip install --quiet --python $(VENV)/oldest --resolution lowest-direct -r pyproject.toml --extra test-oldest
	$(VENV)/oldest/bin/python -m pytest -q -n 2 --dist loadgroup -m "not study" -k "not ($(REPEATED_FITS))" $(ON_OLDEST)

test-docs: $(VENV)/.with-test $(VENV)/.with-notebooks  ## The examples of the manual and the docstrings, and the notebooks at reduced size
	$(BIN)/pytest -q -n 2 -m docs

test-wheel: | $(BIN)/python  ## The tutorial, the demos and the comparison, from a wheel and outside the checkout
	set -e; scratch="$$(mktemp -d)"; trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$scratch" .; \
	$(BIN)/python -m venv "$$scratch/user"; \
	cd "$$scratch"; \
	user/bin/python -m pip install --quiet ./jaxmals-*.whl; \
	MPLBACKEND=agg user/bin/python "$(CURDIR)/tests/pages.py" "$(CURDIR)/docs/tutorial.md"; \
	user/bin/jaxmals demo two-state --rollouts 10000 --repeats 5; \
	user/bin/python -m jaxmals demo network --horizon 20000; \
	user/bin/jaxmals bench --quick --case two-state; \
	user/bin/python -c "from importlib.resources import files; assert files('jaxmals').joinpath('py.typed').is_file()"

docs: $(VENV)/.with-docs  ## The manual, as a site in site/
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

figures: $(VENV)/.with-test  ## Draws anew the figures that the manual's examples make
	JAXMALS_FIGURES="$(CURDIR)/docs/figures" $(BIN)/pytest -q -n 2 -m docs -k test_examples

studies: $(VENV)/.with-test  ## The long statistical tests
	$(BIN)/pytest -q -n 2 -m study

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.with-bench$(if $(HAS_GPU),-cuda)  ## The back ends, on every device that JAX finds
	$(BIN)/jaxmals bench

bench-all: bench  ## The figures of docs/performance.md
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.first_calls
	$(BIN)/python -m benchmarks.loading
	$(BIN)/python -m benchmarks.control_scale

bench-rigs: $(VENV)/.with-peers $(VENV)/jax-sysid/.installed  ## fit_outputs beside its peers, on the data in JAXMALS_DATA
	JAX_SYSID_PYTHON=$(VENV)/jax-sysid/bin/python $(BIN)/python -m benchmarks.rigs
	$(BIN)/python -m benchmarks.large_models

bench-launches:  ## Kernel launches on the GPU that the file DEVICE describes. It needs no GPU, but Python 3.12 or later
	$(if $(DEVICE),,$(error Name a file that describes the GPU: make bench-launches DEVICE=a100_sxm_40.txtpb))
	$(MAKE) VENV=$(VENV)/cuda $(VENV)/cuda/.with-cuda
	$(VENV)/cuda/bin/python -m benchmarks.launches "$(DEVICE)"

accuracy: $(VENV)/.with-peers  ## The figures of docs/accuracy.md
	set -e; for study in $(STUDIES) $${JAXMALS_DATA:+measured}; do $(BIN)/python -m benchmarks.$$study; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# jax-sysid pins an old JAX, so it gets an environment of its own. It needs Python 3.12 or earlier.
$(VENV)/jax-sysid/.installed: | $(BIN)/python
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet "jax-sysid>=1.1"
	touch $@

# Installs the package with one of its extras.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Of Python, TensorFlow and llvmlite. pyproject.toml allows no others.
OLDEST := 3.10-2.18-0.45
NEWEST := 3.13-2.22-0.50
part = $(word $(1),$(subst -, ,$(2)))

.PHONY: run test lint docs versions bench-setup particle-peers scoreboard

run: $(VENV)/.run
	$(BIN)/python -m kbinn_tf.main $(or $(ARGS),--system=double_pendulum)

test: lint docs .versions/oldest
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# Only its C++ loader is used, which needs no Python of that version.
.versions/oldest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --no-compile --only-binary=:all: --target $@ \
		--python-version $(call part,1,$(OLDEST)) \
		"tensorflow$(if $(filter x86_64,$(shell uname -m)),-cpu)==$(call part,2,$(OLDEST)).*"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

# The tests on both, with interpreters from micromamba.
versions: version-$(OLDEST) version-$(NEWEST)

version-%: .versions/oldest
	test -d .versions/$* || micromamba create --yes --quiet --prefix ./.versions/$* --channel conda-forge \
		python=$(call part,1,$*) pip
	.versions/$*/bin/python -m pip install --quiet --editable ".[test,casadi,cluster,control,files,hdf5,petab]" \
		"tensorflow==$(call part,2,$*).*" "tf-keras==$(call part,2,$*).*" "llvmlite==$(call part,3,$*).*"
	.versions/$*/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

bench-setup: $(VENV)/.bench

# Each in an environment of its own, since they need other versions of NumPy.
particle-peers: .peers/pypomp .peers/particles

scoreboard: $(VENV)/.run .peers/jax-sysid
	$(BIN)/python -m experiments.published.scoreboard --flagfile=flags/experiments/scoreboard.cfg $(ARGS)

.peers/%:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet $*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: EXTRAS = files,hdf5,petab
$(VENV)/.dev: EXTRAS = dev,casadi,cluster,control,files,hdf5,petab
$(VENV)/.bench: EXTRAS = bench,casadi,cluster,control,files,hdf5,petab
$(VENV)/.run $(VENV)/.dev $(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test statistics lint docs versions bench-setup particle-peers

run: $(VENV)/.run
	$(BIN)/python -m kbinn_tf.main $(or $(ARGS),--system=double_pendulum)

test: lint docs
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

statistics: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 experiments/monte_carlo.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

# The tests on the oldest and the newest Python and TensorFlow, with interpreters from micromamba.
versions: version-3.10-2.18 version-3.13-2.22

version-%:
	test -d .versions/$* || micromamba create --yes --quiet --prefix ./.versions/$* --channel conda-forge \
		python=$(word 1,$(subst -, ,$*)) pip
	.versions/$*/bin/python -m pip install --quiet --editable ".[test,cluster,control,files,petab]" \
		"tensorflow==$(word 2,$(subst -, ,$*)).*" "tf-keras==$(word 2,$(subst -, ,$*)).*"
	.versions/$*/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

bench-setup: $(VENV)/.bench

# Each in an environment of its own, since they need other versions of NumPy.
particle-peers: .peers/pypomp .peers/particles

.peers/%:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet $*

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: EXTRAS = files,petab
$(VENV)/.dev: EXTRAS = dev,cluster,control,files,petab
$(VENV)/.bench: EXTRAS = bench,cluster,control,files,petab
$(VENV)/.run $(VENV)/.dev $(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

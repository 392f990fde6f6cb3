# Every target first builds its own environment from the pinned versions.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# summerepi2 needs Python 3.10 or 3.11, and the JAX peer's pins are for 3.11.
PEER_PYTHON ?= python3.11

.PHONY: beijing test test-thorough test-slow test-notebooks test-docs docs notebooks lint benchmark setup

beijing: setup
	$(BIN)/calib fit beijing

test: setup
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-thorough: setup
	$(BIN)/python -m pytest -n 2 -m thorough

test-slow: setup
	$(BIN)/python -m pytest -m slow

test-notebooks: setup
	$(BIN)/python -m pytest -m notebook

notebooks: setup
	$(BIN)/python notebooks/refresh.py

test-docs: setup
	$(BIN)/python -m pytest -m docs

# Built afresh, because Sphinx repeats no warning for a page that has not changed.
docs: setup
	rm -rf build/docs build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	$(BIN)/python docs/check_site.py build/docs
	@echo "Open build/docs/index.html"

# mypy and import-linter need the installed layout, in which three folders lie inside calib/.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/layout
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --target build/layout .
	cd build/layout && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../mypy calib
	cd build/layout && $(abspath $(BIN))/lint-imports ../../pyproject.toml --no-cache --no-logo

benchmark: setup .venv-summer/ready .venv-jax/ready .venv-pypomp/ready build/release
	$(BIN)/python benchmarks/boarding_school.py
	$(BIN)/python benchmarks/australia.py .venv-summer/bin/python .venv-jax/bin/python
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/other_diseases.py
	$(BIN)/python benchmarks/particle_filter.py .venv-pypomp/bin/python
	$(BIN)/python benchmarks/nz_ba5.py
	$(BIN)/python benchmarks/nz_reinfection.py
	$(BIN)/python benchmarks/fits.py build/release
	$(BIN)/python benchmarks/reading.py

setup: $(VENV)/ready

$(VENV)/ready: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("calib needs Python 3.11 or later. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-deps -r requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

.venv-%/ready: benchmarks/peers/requirements-%.txt
	$(PEER_PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet -r $<
	touch $@

# Release 0.1, the peer of whole fits.
build/release:
	mkdir -p $@
	git archive 9737d8a | tar -x -C $@

.PHONY: test-lower-bounds test-arm

# These two build environments of their own, for PYTHON's version. TESTS is passed to pytest.
test-lower-bounds:
	tests/platforms/lower_bounds.sh $(PYTHON) build/lower-bounds $(TESTS)

test-arm:
	tests/platforms/on_arm.sh $(PYTHON) build/arm $(TESTS)

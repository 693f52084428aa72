PYTHON ?= python3
BIN := .venv/bin
ROS_PYTHON := .venv-ros/bin/python
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

.PHONY: bench test test-ros round-trip lint wheel peers

bench: .venv/.base
	$(BIN)/dacbf bench

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-ros: .venv-ros/.ros
	bash .ci/isolated $(ROS_PYTHON) -m pytest tests/ros/test_node.py

round-trip: .venv-ros/.ros
	bash .ci/isolated $(ROS_PYTHON) benchmarks/round_trip.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/.dev
	bash .ci/check-wheel

peers: .venv/.base
	$(INSTALL) -e ".[peers]"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/.base

SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

.venv-ros/.ros: tests/ros/requirements.txt | .venv/.dev
	$(BIN)/python -m venv --clear --without-pip .venv-ros
	$(BIN)/python -m pip --python $(ROS_PYTHON) install --quiet --no-deps --no-compile -r $<
	{ echo "$(CURDIR)"; $(BIN)/python $(SITE); } > "$$($(ROS_PYTHON) $(SITE))/dacbf.pth"
	touch $@

# Every target sets up what it needs, in a venv of its own for each ROS distribution.
#   make demo | test | lint | benchmark | install   [ROS_DISTRO=jazzy] [PYTHON=python3.12]

PYTHON ?= python3

VENV := .venv$(if $(filter jazzy none,$(ROS_DISTRO)),-$(ROS_DISTRO))
ROS_EXTRA := ros,
ifeq ($(ROS_DISTRO),none)
ROS_EXTRA :=
endif
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

# A system ROS, or the wheels of another venv, must not mix with this one's.
ifneq ($(AMENT_PREFIX_PATH)$(_ROS_WHEELS_BOOTSTRAP_COMPLETE),)
unexport AMENT_PREFIX_PATH LD_LIBRARY_PATH PYTHONPATH RMW_IMPLEMENTATION
unexport _ROS_WHEELS_BOOTSTRAP_COMPLETE
endif

.PHONY: demo test lint benchmark install

demo: install
	$(BIN)/robust-ampc demo

test: lint
	$(BIN)/python -m pytest

lint:
	@+$(call set-up,test)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark:
	@+$(call set-up,benchmark)
	$(BIN)/python -m benchmarks

install:
	@+$(call set-up,mujoco)

# Install with `[ros]` and the extra $(1), one caller at a time.
set-up = mkdir -p $(VENV) && \
	$(if $(shell command -v flock),flock $(VENV)/.lock) $(MAKE) --silent $(VENV)/.installed-$(1)

# The install is editable, but for these. The folders are listed so that a removal counts too.
COPIED := CMakeLists.txt package.xml \
	$(shell find cmake config launch msg srv -name __pycache__ -prune -o -print)

$(VENV)/.tools: setup.py
	echo "Setting up $(VENV)"
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(PIP) "setuptools>=77"
	$(PIP) setuptools $$($(BIN)/python -c "import setup; print(*setup.build_requirements())")
	touch $@

# The stamp dates from the start, so that an edit made during the build is not missed.
$(VENV)/.installed-%: $(VENV)/.tools pyproject.toml $(COPIED)
	echo "Installing into $(VENV); building the messages takes about a minute"
	touch $@.new
	ROBUST_AMPC_BUILD_DIR=$(VENV)/build $(PIP) --no-build-isolation --editable ".[$(ROS_EXTRA)$*]"
	mv $@.new $@

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --constraint constraints.txt

# Elsewhere pip installs a climt without its Fortran, and says nothing.
define CHECK_PLATFORM
import platform, sys
python = tuple(map(int, platform.python_version_tuple()[:2]))
if python < (3, 11):
    sys.exit("RAIN needs Python 3.11 or 3.12: make PYTHON=python3.12")
system, machine, macos = platform.system(), platform.machine(), platform.mac_ver()[0]
linux = (system, machine) == ("Linux", "x86_64")
mac = (system, machine) == ("Darwin", "arm64") and int(macos.split(".")[0] or 0) >= 15
if python > (3, 12) or not (linux or mac):
    here = "Python %d.%d on %s %s" % (*python, "macOS " + macos if macos else system, machine)
    sys.stderr.write(
        "Warning: the RCE environments and their tests will not work with " + here + ".\n"
        "They need climt's compiled RRTMG, which comes only for x86-64 Linux and for macOS 15 or\n"
        "later on Apple silicon, with Python 3.11 or 3.12. The SCBC environments work without it.\n"
    )
    if linux or mac:
        sys.stderr.write("To get it, delete $(VENV) and run: make PYTHON=python3.12\n")
endef
export CHECK_PLATFORM

.PHONY: setup demo test test-slow test-gpu lint docs notebooks learning

setup: $(VENV)/.installed

# torch goes first and alone, so that no other package's range picks a different build of it.
$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c "$$CHECK_PLATFORM"
	@echo "Installing RAIN and its dependencies in $(VENV). This takes a few minutes."
	$(PYTHON) -m venv $(VENV)
	$(PIP) $$(grep '^torch==' constraints.txt)
	$(PIP) --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/python -m rain.fit --config configs/tqc_scbc.yaml --steps 8000 --seeds 1-3

test: setup
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m 'not slow and not learning and not gpu'

test-slow: setup
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

test-gpu: setup
	$(BIN)/python -m pytest -q -rs -m gpu

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: setup
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build/html

# Each runs in an empty folder, so that its outputs show no earlier run.
notebooks: setup
	for notebook in "$(CURDIR)"/docs/tutorials/*.ipynb; do \
	  (cd "$$(mktemp -d)" && PATH="$(abspath $(BIN)):$$PATH" \
	    python "$(CURDIR)/docs/_tools/run_notebook.py" "$$notebook" "$$notebook") || exit; \
	done

learning: setup
	$(BIN)/python -m pytest -q -m learning

PYTHON ?= python3
VENV := .venv
# .ci/run puts Ipopt in .ipopt; tests that need it skip where there is none.
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH):$(CURDIR)/.ipopt/bin

.PHONY: demo test lint wheel oldest

demo: $(VENV)/.examples
	$(VENV)/bin/python examples/quickstart.py
	mkdir -p build && $(VENV)/bin/omlt-dca schedule --case ieee118 --total 450 --plot build/schedule.png

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -q -n 2

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

# Build the sdist and from it the wheel, and use that as a stranger would.
wheel: $(VENV)/.test
	$(VENV)/bin/python .ci/install.py wheel

# Run the tests with each dependency at its lower bound.
oldest: $(VENV)/.test
	$(VENV)/bin/python .ci/install.py oldest

# One stamp for each extra that is installed.
$(VENV)/.%: setup.cfg
	test -x $(VENV)/bin/python || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@

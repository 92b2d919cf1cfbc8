# Sets up .venv, then hands over to Snakemake, pytest or MLflow.
# FLAGS goes to Snakemake (make sod FLAGS=-n). VENV= uses the active environment, such as conda's.
PYTHON ?= python3
VENV ?= .venv
PORT ?= 5000
PROFILE ?= default

export MLFLOW_DISABLE_TELEMETRY := true
export DO_NOT_TRACK := true

ifeq ($(VENV),)
RUN := python
else
RUN := $(VENV)/bin/python
# Named after this folder, so that a moved checkout is installed again.
INSTALLED := $(VENV)/installed-$(firstword $(shell pwd | cksum))

$(INSTALLED): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --requirement requirements.txt
	$(RUN) -m pip install --quiet --no-deps --no-build-isolation --editable .
	@rm -f $(VENV)/installed-* && touch $@
endif

SNAKEMAKE = $(RUN) -m snakemake --workflow-profile workflow/profiles/$(PROFILE)

.DEFAULT_GOAL := all
.PHONY: setup test test-slow lint ui report benchmark FORCE
.NOTPARALLEL:
MAKEFLAGS += --no-builtin-rules

setup: $(INSTALLED)
	@:

test: setup
	$(RUN) -m pytest --numprocesses 2 --dist loadfile -m "not slow"

test-slow: setup
	$(RUN) -m pytest --numprocesses 2 -m slow

lint: setup
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(RUN) -m snakemake --lint

ui: setup
	@$(RUN) -m neural_enkf.jobs ui $(PORT)

report: all
	$(SNAKEMAKE) all --report results/report.html $(FLAGS)

benchmark: setup
	$(RUN) benchmarks/speed.py $(ONLY)

Makefile requirements.txt pyproject.toml: ;

# Snakemake decides what is up to date. It writes whole files, so make must not delete any on Ctrl-C.
.PRECIOUS: %
%: FORCE setup
	@$(SNAKEMAKE) $@ $(FLAGS)

PYTHON ?= python3
BIN := .venv/bin
# More arguments for pytest, such as ARGS=--times or ARGS="-k witness".
ARGS ?=

.PHONY: demo install dev test test-slow test-all quick test-tools pytest test-lowest test-site test-mlserver test-gradio lint chapters book export hooks lab docs preview browser quarto
.PHONY: check-install figures demo-seeds

demo: .venv/has-demo
	$(BIN)/certdw demo

# Installing. Each of the three sizes holds the one before it: the demo, every command, the developer's tools.

install: .venv/has-commands

dev: .venv/has-tools

.PRECIOUS: %/bin/pip
%/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv $*

.venv/has-demo: pyproject.toml | $(BIN)/pip
	$(BIN)/python tools/install.py --demo
	@touch $@

.venv/has-commands: pyproject.toml | $(BIN)/pip
	$(BIN)/python tools/install.py
	@touch $@ .venv/has-demo

.venv/has-tools: pyproject.toml | $(BIN)/pip
	$(BIN)/python tools/install.py dev
	@touch $@ .venv/has-demo .venv/has-commands

.venv-lowest/installed: pyproject.toml | .venv-lowest/bin/pip
	.venv-lowest/bin/python tools/install.py --lowest dev
	@touch $@

# KServe holds pandas back, so the tests' server has an environment of its own.
.venv-kserve/installed: tests/servers/requirements.txt | .venv-kserve/bin/pip
	.venv-kserve/bin/pip install -qq --requirement $<
	@touch $@

.venv-mlserver/installed: tests/servers/requirements-mlserver.txt | .venv-mlserver/bin/pip
	.venv-mlserver/bin/pip install -qq --requirement $<
	@touch $@

.venv-gradio/installed: tests/servers/requirements-gradio.txt | .venv-gradio/bin/pip
	.venv-gradio/bin/pip install -qq --requirement $<
	@touch $@

# The site's tests need Chromium: the one on PATH, Debian's for root, or else Playwright's own.
CHROMIUM = command -v chromium > /dev/null || { test "$$(id -u)" = 0 && apt-get update -qq && apt-get install -qq -y chromium > /dev/null; } || $(BIN)/playwright install chromium

browser: dev
	@$(CHROMIUM)

quarto: dev
	@$(BIN)/python tools/install_quarto.py

# Testing. The test files and the chapters are one queue, with a worker on each core, and lint runs beside them.

export CERTDW_TEST_KSERVE ?= $(CURDIR)/.venv-kserve/bin/python
# One thread a process, an allocator that keeps what it has, and bytecode that each new process finds compiled.
PYTEST = OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest
QUEUE = --numprocesses logical --maxprocesses 4 --dist loadgroup $(ARGS)

test:
	@$(MAKE) --no-print-directory test-all ARGS="--without-slow $(ARGS)"

test-slow: dev test-tools browser
	$(PYTEST) $(QUEUE) --only-slow

test-all: dev test-tools browser
	@$(MAKE) --no-print-directory --jobs 2 --keep-going lint pytest

quick: dev
	$(BIN)/ruff check .
	$(PYTEST) $(QUEUE) $(addprefix tests/test_,statistics.py stored_formats.py extending.py book.py witness.py images.py)

test-tools: .venv-kserve/installed quarto

pytest: dev test-tools
	$(PYTEST) $(QUEUE)

# The same tests, with every requirement of pyproject.toml at its lower bound.
test-lowest: BIN := .venv-lowest/bin
test-lowest: .venv-lowest/installed test-tools
	@$(CHROMIUM)
	@$(BIN)/python tools/install_quarto.py
	$(PYTEST) $(QUEUE)

# The tests of the site, on every page. `make test` builds only two pages of the internals.
test-site: quarto browser
	CERTDW_TEST_WHOLE_SITE=1 $(BIN)/pytest tests/test_site.py $(ARGS)

test-mlserver: dev .venv-mlserver/installed
	CERTDW_TEST_MLSERVER="$(CURDIR)/.venv-mlserver/bin/python" $(BIN)/pytest tests/test_mlserver.py $(ARGS)

test-gradio: dev .venv-gradio/installed
	CERTDW_TEST_GRADIO="$(CURDIR)/.venv-gradio/bin/python" $(BIN)/pytest tests/test_other_servers.py $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check nbs tests tools
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python tools/check_export.py

chapters: dev
	$(BIN)/python tools/run_chapters.py

check-install: install
	PYTHON=$(PYTHON) tools/check_install.sh

# Writing.

export: dev
	$(BIN)/nbdev-export

# Run every chapter, and keep its outputs.
book: export
	$(BIN)/python tools/run_chapters.py --save

hooks: dev
	$(BIN)/pre-commit install

# nbdev keeps processed pages in _proc/, and does not notice when the scores or figures behind them change.
# Its parallel rendering has Quarto read the whole project again for each page, which on 2 cores is the slower way.
docs: quarto
	rm -rf _proc
	PATH="$(CURDIR)/$(BIN):$$PATH" nbdev-docs --n-workers 1

preview: quarto
	PATH="$(CURDIR)/$(BIN):$$PATH" nbdev-preview --n-workers 1

lab: dev
	$(BIN)/python tools/install.py lab
	$(BIN)/jupyter lab --LabApp.default_url=/lab/tree/nbs/index.ipynb $(if $(filter 0,$(shell id -u)),--allow-root)

# Results.

figures: install
	$(BIN)/python -c "from certdw.analysis.figures import redraw; print(*redraw())"

demo-seeds: install
	$(BIN)/python -c "from certdw.demo import play_seeds; play_seeds()"

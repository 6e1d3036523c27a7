PYTHON ?= python3
BIN := .venv/bin
DATA ?= data

.PHONY: install demo test lint chapters book export lab docs browser check-install figures demo-seeds witness-study

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/certdw demo

# Write certdw/ from the notebooks.
export: install
	$(BIN)/nbdev-export

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check nbs site tests tools
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python tools/check_export.py

chapters: install
	$(BIN)/python tools/run_chapters.py

# KServe holds pandas back, so the tests' server has an environment of its own.
.venv-kserve/installed: tests/servers/requirements.txt
	test -x .venv-kserve/bin/pip || $(PYTHON) -m venv .venv-kserve
	.venv-kserve/bin/pip install --quiet --requirement $<
	touch $@

# The site's tests need Chromium: the one on PATH, Debian's for root, or else Playwright's own.
browser: install
	command -v chromium > /dev/null || { test "$$(id -u)" = 0 && apt-get update -qq && apt-get install -qq -y chromium > /dev/null; } || $(BIN)/playwright install chromium

site/node_modules/.package-lock.json: site/package-lock.json
	npm ci --prefix site --silent --no-audit --no-fund

docs: install site/node_modules/.package-lock.json
	$(BIN)/python tools/build_site.py _site

test: lint .venv-kserve/installed browser site/node_modules/.package-lock.json
	$(MAKE) chapters
	CERTDW_TEST_KSERVE="$(CURDIR)/.venv-kserve/bin/python" OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

check-install: install
	PYTHON=$(PYTHON) tools/check_install.sh

# Run every chapter, and keep its outputs.
book: export
	$(BIN)/python tools/run_chapters.py --save

lab: install
	$(BIN)/pip install --quiet --editable ".[lab]"
	$(BIN)/jupyter lab --LabApp.default_url=/lab/tree/nbs/index.ipynb $(if $(filter 0,$(shell id -u)),--allow-root)

figures: install
	$(BIN)/python -c "from certdw.analysis.figures import redraw; print(*redraw())"

demo-seeds: install
	$(BIN)/python -c "from certdw.demo import play_seeds; play_seeds()"

# About an hour on 2 cores from nothing. DATA is a folder with cifar10.npz, gtsrb.npz and imagenette/.
WITNESS = $(BIN)/python tools/run_experiment.py witness results/notebooks/witness-$(1).ipynb dataset=$(1) data=$(DATA) out=results
witness-study: install
	$(call WITNESS,cifar10) keys=10 honest_keys=10 grey_keys=3 rate_keys=3
	$(call WITNESS,gtsrb) keys=10 honest_keys=10 rate_keys=3
	$(call WITNESS,imagenette) keys=5 thieves=plain honest_keys=2 epochs=30

PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
EXTRAS ?= dev
BIN = $(VENV)/bin
SITE_PACKAGES = import sysconfig; print(sysconfig.get_path('purelib'))
# The tests that need Spark share one process, and the others run beside it.
SIDE_BY_SIDE = --numprocesses 2 --dist loadgroup
KERNEL_TESTS = $(addprefix tests/core/,training/test_kernels.py test_clicks.py test_oracles.py)
READING_AND_SCORING = $(addprefix tests/spark/test_,agreement.py scan.py reading.py large_effects.py)
# Under a make that already runs jobs side by side, these share its lanes.
IN_TWO_LANES = $(if $(findstring jobserver,$(MAKEFLAGS)),,--jobs 2) --keep-going --output-sync
LONGEST_TESTS = tests/spark/test_cluster.py tests/spark/test_kinds.py tests/test_switches.py

.PHONY: ci-first ci-second ci-third install-spark35 test-platforms platforms-spark35 platforms-spark41
.PHONY: platforms-clusters docs tutorials
.PHONY: install demo lint test test-ci test-slow test-spark35 test-runtimes databricks-wheels benchmarks

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e ".[$(EXTRAS)]"
	$(BIN)/python -m compileall -q fastr_spark
	touch $@

# Another Spark. It installs only what differs, and takes the rest, such as torch, from $(VENV).
.venv-%/installed: constraints-%.txt $(VENV)/installed
	$(PYTHON) -m venv $(@D)
	$(BIN)/python -c "$(SITE_PACKAGES)" > "$$($(@D)/bin/python -c "$(SITE_PACKAGES)")/shared.pth"
	$(@D)/bin/pip install --quiet -c $< -e ".[dev]"
	touch $@

demo: install
	$(BIN)/fastr-spark demo

# Any warning fails the build, and a link to a missing page, heading or picture is one.
docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

# Runs the README's example and the tutorials, and writes their output and pictures into the docs.
tutorials: install .venv-spark41/installed
	$(BIN)/python -m docs.generate readme ratings forecast recommender analysis changes
	.venv-spark41/bin/python -m tests.platforms.jars -m docs.generate nightly

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "not slow and not ci"

# What CI runs after `test`, in two lanes.
test-ci: install install-spark35 docs
	$(MAKE) $(IN_TWO_LANES) ci-first ci-second ci-third

ci-first:
	$(BIN)/pytest -m "ci and not slow" $(LONGEST_TESTS)

ci-second:
	$(BIN)/pytest -m "ci and not slow" $(addprefix --ignore ,$(LONGEST_TESTS))

ci-third:
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest $(KERNEL_TESTS)
	.venv-spark35/bin/python -m pytest -m "not slow and not ci" $(READING_AND_SCORING)

install-spark35: .venv-spark35/installed

# Real Delta and Iceberg on both Sparks, and real HDFS, YARN and S3. It needs Maven, which fetches
# their jars, and micromamba, which fetches the S3 store.
test-platforms: .venv-spark35/installed .venv-spark41/installed
	$(MAKE) $(IN_TWO_LANES) platforms-spark41 platforms-spark35 platforms-clusters

platforms-spark35 platforms-spark41: platforms-%: .venv-%/installed
	.venv-$*/bin/python -m pytest -m "not slow" tests/platforms

platforms-clusters: .venv-spark41/installed
	.venv-spark41/bin/python -m pytest tests/clusters

# The tutorials, and further combinations of what the others cover.
test-slow: install .venv-spark41/installed
	$(BIN)/pytest -m slow
	.venv-spark41/bin/python -m pytest -m slow tests/platforms

# The whole suite on Spark 3.5.
test-spark35: install-spark35
	.venv-spark35/bin/python -m pytest $(SIDE_BY_SIDE)

# Real fits with the libraries of Databricks 15.4, 16.4 and 17.3, torch included: about 18 GB.
test-runtimes: install
	$(BIN)/python -m tests.runtimes.run $(RUNTIMES)

databricks-wheels: install
	$(BIN)/python jobs/databricks/build_wheels.py dist

benchmarks: install
	$(BIN)/pip install --quiet -c $(CONSTRAINTS) -e ".[benchmarks]"
	$(BIN)/python -m benchmarks.scale

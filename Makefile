PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SERVERS := $(abspath $(VENV))/servers
CONDA ?= $(firstword $(shell command -v micromamba; command -v mamba; command -v conda) micromamba)
export PATH := $(abspath $(BIN)):$(PATH)
# Many tests mostly wait for a broker or a process, so even two cores have room for four.
SIDE_BY_SIDE := -n 4 --dist worksteal

.PHONY: demo test test-slow test-real servers oldest chaos reproduce bench lock

demo: $(VENV)/.demo
	$(BIN)/ogam demo

test: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	$(BIN)/pytest -q $(SIDE_BY_SIDE) -m 'not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q $(SIDE_BY_SIDE) -m slow

# The tests that use a broker or a bucket, again on Apache Kafka and MinIO; and those of what only they can do.
test-real: $(VENV)/.dev servers
	OGAM_TEST_SERVERS=$(SERVERS) $(BIN)/pytest -q -n 3 --dist worksteal tests/pipeline -k uses_server
	OGAM_TEST_SERVERS=$(SERVERS) $(BIN)/pytest -q -n 2 --dist loadfile tests/real

# Fetching them needs Maven and one of the conda programs. Running Kafka needs Java 17 or later.
servers: $(SERVERS)/kafka/.fetched $(SERVERS)/minio/bin/minio

$(SERVERS)/kafka/.fetched: tests/servers/pom.xml
	rm -rf $(@D)
	mvn -B -q -f $< org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies \
		-DincludeScope=runtime -DoutputDirectory=$(@D)
	@touch $@

$(SERVERS)/minio/bin/minio:
	$(CONDA) create -q -y -p $(SERVERS)/minio --override-channels -c conda-forge minio-server=2025.01.20.14.49.07

# The tests again, with the lowest version of each dependency that pyproject.toml allows.
oldest: $(VENV)/.dev
	$(BIN)/uv venv -q --clear --python $(BIN)/python $(VENV)/oldest
	$(BIN)/uv pip compile -q pyproject.toml --python $(BIN)/python --resolution lowest-direct --no-deps \
		--extra avro --extra delta --extra msk --extra plot --extra s3 --extra serve > $(VENV)/oldest/lowest.txt
	$(BIN)/uv pip install -q --python $(VENV)/oldest/bin/python -c $(VENV)/oldest/lowest.txt -e '.[dev]'
	$(VENV)/oldest/bin/pytest -q $(or $(ARGS),$(SIDE_BY_SIDE))

# With ARGS, one run that has those flags. Without, one on each broker, and one of a model that has a time.
chaos: $(VENV)/.dev $(if $(ARGS),,$(SERVERS)/kafka/.fetched)
	$(BIN)/python -m benchmarks.chaos $(ARGS)
ifndef ARGS
	$(BIN)/python -m benchmarks.chaos --broker apache --kills 50
	$(BIN)/python -m benchmarks.chaos --time --kills 50
endif

reproduce: $(VENV)/.plot
	$(BIN)/python -m benchmarks.reproduce $(ARGS)

bench: $(VENV)/.bench
	-$(MAKE) $(SERVERS)/kafka/.fetched  # without Maven, the sections that need a broker are skipped
	$(BIN)/python -m benchmarks.speed $(ARGS)

lock: $(VENV)/.dev
	$(BIN)/uv pip compile -q pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements.lock

# One stamp for each extra: the package with that extra, at the locked versions. uv is minutes quicker than
# pip, which takes over where the index is named only in pip's own settings.
LOCKED = -c requirements.lock -e '.[$*]'
$(VENV)/.%: pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ogam needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c requirements.lock uv
	$(BIN)/uv pip install -q --python $(BIN)/python --compile-bytecode $(LOCKED) || $(BIN)/pip install -q $(LOCKED)
	@touch $@

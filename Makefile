# PYTHON=/path/to/python3.12 chooses the interpreter. PYTEST_ARGS go to pytest.
BIN := .venv/bin
SCRIPTS := .ci/run .ci/*.sh docker/*.sh scripts/*.sh
COMPILE := $(BIN)/uv pip compile --quiet --no-annotate --custom-compile-command "make lock" \
	--python $(BIN)/python --python-version 3.12 --python-platform x86_64-manylinux_2_34

.PHONY: help setup demo test quick lint docs bench lock

help:
	@echo "make setup   install the pinned packages into .venv"
	@echo "make demo    simulate a pattern and identify its equations on two ranks"
	@echo "make test    run the tests, serial and MPI"
	@echo "make quick   run the tests that are not slow, in under two minutes"
	@echo "make docs    write docs/api.md from the docstrings"
	@echo "make lint    check style, types, layers, docs/api.md, scripts, the Dockerfile and the lock file"
	@echo "make bench   time the package beside PySINDy, py-pde and its first release"
	@echo "make lock    pin the dependencies again; UPGRADE=1 moves them to their newest versions"

setup:
	@bash scripts/make_venv.sh .venv requirements.lock --with-project

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/python demos/model1_turing.py

test: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal $(PYTEST_ARGS)

quick:
	@$(MAKE) --no-print-directory test PYTEST_ARGS='-q -m "not slow" $(PYTEST_ARGS)'

docs: setup
	$(BIN)/python scripts/api_reference.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo --no-cache
	$(BIN)/python scripts/api_reference.py --check
	$(BIN)/shellcheck $(SCRIPTS)
	$(BIN)/hadolint docker/Dockerfile
	$(BIN)/python scripts/check_lock.py

bench: setup
	@bash scripts/make_venv.sh .venv-bench benchmarks/pysindy.lock
	$(BIN)/python benchmarks/against_pysindy.py --peer-python .venv-bench/bin/python
	$(BIN)/python benchmarks/against_release.py
	$(BIN)/python benchmarks/simulation_speed.py release growth peer --peer-python .venv-bench/bin/python
	$(BIN)/python benchmarks/simulation_memory.py steps calls

lock: setup
	$(COMPILE) $(if $(UPGRADE),--upgrade) --all-extras pyproject.toml -o requirements.lock
	printf "pysindy==2.1.*\npy-pde==0.60.*\n" | $(COMPILE) $(if $(UPGRADE),--upgrade) - -o benchmarks/pysindy.lock

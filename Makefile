PYTHON ?= python3
BIN := .venv/bin
# Three rows of the benchmark need market files that cannot be fetched.
CRASH ?= $(wildcard ../shared/data/cboe_quotedata_v2/spx_2020-03-22.dat)
PANEL ?= $(wildcard ../shared/data/panel/*.csv)
VIX ?= $(wildcard ../shared/data/gatheral/spx_2023-02-15.csv ../shared/data/spx_vix/vix_2023-02-15.csv)

.PHONY: demo docs tutorial test test-slow test-lowest lint benchmark

demo: demo/spxw_2019-06-26.csv demo/closes.csv .venv/installed
	$(BIN)/marketron-bayes calibrate $< --model index --closes demo/closes.csv --out demo/run --overwrite

docs: .venv/installed
	$(BIN)/mkdocs build --strict

tutorial: .venv/installed
	$(BIN)/python docs/build_tutorial.py

test: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: .venv/installed
	$(BIN)/pytest -m slow

test-lowest: .venv/installed
	rm -rf build/lowest
	$(BIN)/uv venv --quiet --python $(BIN)/python build/lowest
	$(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct --only-binary :all: --requirement pyproject.toml
	$(BIN)/uv pip install --quiet --python build/lowest --no-deps .
	build/lowest/bin/marketron-bayes simulate --maturities 0.06,0.2,0.45 --out build/lowest/chain.csv
	build/lowest/bin/marketron-bayes calibrate build/lowest/chain.csv --out build/lowest/run

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: demo/spxw_2019-06-26.csv demo/closes.csv .venv/installed
	$(BIN)/python benchmarks/speed.py $< --closes demo/closes.csv $(addprefix --crash ,$(CRASH)) $(addprefix --panel ,$(PANEL)) $(if $(VIX),--vix $(VIX))

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo/spxw_2019-06-26.csv demo/closes.csv: | .venv/installed
	$(BIN)/python examples/fetch_demo_chain.py demo/spxw_2019-06-26.csv demo/closes.csv

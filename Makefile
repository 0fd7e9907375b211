PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-arm lint bench samples keywords

demo: .venv/.product
	$(BIN)/onebit-doa demo

# Many tests wait on the clock, so three keep two cores busy.
test: .venv/.dev
	$(BIN)/pytest -n 3 --dist worksteal

test-arm: .venv/.dev
	.ci/arm

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/python -m $(if $(AGAINST),benchmarks.compare $(AGAINST),benchmarks.speed)

keywords: .venv/.dev
	$(BIN)/python write_typed.py >onebit_doa/typed.new
	mv onebit_doa/typed.new onebit_doa/typed.py

MAKE_SAMPLE := $(BIN)/onebit-doa run synthetic --no-realtime --force --output /dev/null \
	--sample-rate 40960 --frequency 433.92M --window 4096 --record replay_data/samples

samples: .venv/.product
	$(MAKE_SAMPLE)/sweep.1bit --duration 6 --true-bearing -30 --sweep-rate 5 --true-snr-db -6
	$(MAKE_SAMPLE)/beacon.1bit --duration 4 --array uca --elements 5 --radius 25cm \
		--true-bearing 305 --waveform tone --on-off 400ms:600ms --comparator-offset 0.3
	$(MAKE_SAMPLE)/echo.1bit --duration 1 --elements 8 --true-bearing 15 --echo-bearing -25

EXTRAS_product := plot
EXTRAS_dev := plot,hdf5,dev
EXTRAS_bench := plot,dev,bench

.venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$(EXTRAS_$*)]'
	touch $@

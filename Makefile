# Every target makes its own environment, given Python 3.11 or later.
PYTHON ?= python3
INSTALL = $(@D)/bin/python -m pip install -q --disable-pip-version-check

.PHONY: demo test lint conformance minimum docs bench bench-budget bench-quoting soak

demo: .venv/.installed
	@.venv/bin/binance-orders demo

test: .venv/.installed-dev
	.venv/bin/pytest -q -n 3 -m "not thorough"

lint: .venv/.installed-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy --strict binance_orders
	.venv/bin/lint-imports --no-cache
	.venv/bin/python .ci/released.py

# Other Binance clients drive the simulator, and our requests are compared with the official SDK's.
conformance: .venv-peers/.installed-peers
	.venv-peers/bin/pytest -q tests/conformance

# The tests again, with the thorough ones, on the oldest dependencies that pyproject.toml allows.
minimum: .venv-minimum/.installed-minimum
	.venv-minimum/bin/pytest -q -n 3

# The manual as a site, in build/site.
docs: .venv/.installed-dev
	.venv/bin/mypy --strict docs/examples
	NO_MKDOCS_2_WARNING=1 .venv/bin/mkdocs build --strict --quiet

# Every published timing. It takes about half an hour, and wants an idle machine. RECORDING names a
# recorded market; without it the markets are generated.
BENCH = .venv-peers/bin/binance-orders bench --scale 1 --peers benchmarks/peers.py
bench: .venv-peers/.installed-peers
	$(BENCH) --plot docs/performance.png $(if $(RECORDING),--recording $(RECORDING))
	$(MAKE) -s -j2 bench-budget bench-quoting

# These count orders and seconds of lag, not CPU time, so they can run side by side.
bench-budget:
	.venv-peers/bin/python benchmarks/governor_table.py
	.venv-peers/bin/python benchmarks/shared_budget.py

bench-quoting:
	.venv-peers/bin/python benchmarks/freshness.py $(RECORDING)
	.venv-peers/bin/python benchmarks/market_maker_soak.py

# The long runs of the model-based test, the killed processes and the desks. They take about four hours.
soak: .venv/.installed-dev
	cd tests && ../.venv/bin/python -m model 1000000 && ../.venv/bin/python -m model positions 1000000
	cd tests && ../.venv/bin/python -m model limits 100000
	cd tests && ../.venv/bin/python -m model.kills 200
	cd tests && ../.venv/bin/python -m model.desks 2000

.venv/pyvenv.cfg .venv-peers/pyvenv.cfg .venv-minimum/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(@D)

.venv/.installed: pyproject.toml | .venv/pyvenv.cfg
	$(INSTALL) -e .
	@touch $@

.venv/.installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(INSTALL) -e ".[dev]"
	@touch $@ .venv/.installed

.venv-peers/.installed-peers: pyproject.toml benchmarks/requirements.txt | .venv-peers/pyvenv.cfg
	$(INSTALL) -e ".[dev]" -r benchmarks/requirements.txt
	@touch $@

.venv-minimum/.installed-minimum: pyproject.toml | .venv-minimum/pyvenv.cfg
	$(PYTHON) .ci/minimum.py > $(@D)/minimum.txt
	$(INSTALL) -e ".[dev]" -r $(@D)/minimum.txt
	@touch $@

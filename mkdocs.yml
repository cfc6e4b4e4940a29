site_name: binance_orders
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
hooks: [docs/tools/home.py]
exclude_docs: tools/
validation:
  anchors: warn
nav:
  - Home: index.md
  - recipes.md
  - orders.md
  - outcomes.md
  - streams.md
  - market-data.md
  - backtesting.md
  - recovery.md
  - risk.md
  - governor.md
  - shared-budget.md
  - observability.md
  - simulator.md
  - cli.md
  - migrating.md
  - reference.md
  - performance.md
  - architecture.md

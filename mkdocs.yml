site_name: binance_orders
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false  # it would be fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}
extra_css: [site.css]
hooks: [docs/tools/home.py]
exclude_docs: |
  tools/
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: docs/examples, check_paths: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_", "!^to_dict$"]
            inherited_members: true
            line_length: 88
            members_order: source
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
nav:
  - Home: index.md
  - tutorial.md
  - examples.md
  - Guides:
      - orders.md
      - outcomes.md
      - brackets.md
      - quoting.md
      - market-data.md
      - account.md
      - risk.md
      - restarts.md
      - rate-limits.md
      - backtesting.md
      - simulator.md
      - production.md
      - cli.md
      - migrating.md
  - About:
      - guarantees.md
      - performance.md
      - internals.md
  - Reference:
      - reference/client.md
      - reference/orders.md
      - reference/trading.md
      - reference/market-data.md
      - reference/account.md
      - reference/events.md
      - reference/rate-limits.md
      - reference/hooks.md
      - reference/errors.md
      - reference/running.md
      - reference/simulator.md
      - reference/types.md

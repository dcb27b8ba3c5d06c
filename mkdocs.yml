site_name: marketron-bayes
site_description: Bayesian calibration of the Lean Marketron model to index option chains
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guide:
      - chains.md
      - spec.md
      - The specs compared: checkout/models/README.md
      - runs.md
      - analyses.md
      - checks.md
      - checks.md
      - physical.md
      - wedge.md
      - equilibrium.md
      - signal.md
      - vix.md
      - predict.md
      - batch.md
      - api.md
      - own-models.md
      - Workflows: checkout/inference/README.md
      - formats.md
  - Model and methods:
      - model.md
      - reduction.md
      - pricers.md
      - sampling.md
      - filters.md
  - Validation:
      - fit.md
      - validation/options.md
      - validation/closes.md
      - validation/chains.md
      - paper.md
      - speed.md
  - glossary.md
  - API:
      - api/calibration.md
      - api/analyses.md
      - api/market-data.md
      - api/specs.md
      - api/pricing.md
      - api/dynamics.md
  - development.md

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that the site loads nothing from another host
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css: [site/style.css]

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors that Git hosts make

hooks:
  - docs/site/pages.py
  - docs/site/mathematics.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            inherited_members: true
            members_order: source
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

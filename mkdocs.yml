site_name: ordjax
site_description: Statistics under order restrictions in JAX
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  site/*.py
  __pycache__
hooks:
  - docs/site/formulas.py
  - docs/site/notebooks.py
extra_css:
  - site/style.css
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: {icon: material/weather-night, name: Dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: {icon: material/weather-sunny, name: Light theme}

markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            heading_level: 2
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Groups and doses:
      - tables.md
      - means.md
      - orders.md
      - tests.md
      - intervals.md
      - regression.md
      - smooth.md
      - clusters.md
      - outcomes.md
      - multivariate.md
      - starshaped.md
  - Bayesian answers:
      - posterior.md
      - functions.md
      - priors.md
  - Curves and distributions:
      - curves.md
      - calibration.md
      - distributions.md
      - predictive.md
  - Arrays and pipelines:
      - pava.md
      - pipelines.md
      - scaling.md
  - Notebooks: []
  - Reference:
      - reference/functions.md
      - reference/orders.md
      - reference/bayes.md
      - reference/results.md
      - reference/sklearn.md
  - Background:
      - mathematics.md
      - migrating.md
      - performance.md
      - architecture.md

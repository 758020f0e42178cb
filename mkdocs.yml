site_name: augpdg-jax
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/hooks.py]
watch: [README.md, notebooks, augpdg_jax]

nav:
  - Home: README.md
  - Manual:
      - docs/problems.md
      - docs/theory.md
      - docs/kinks.md
      - docs/methods.md
      - docs/interior-point.md
      - docs/statuses.md
      - docs/diagnosis.md
      - docs/log.md
      - docs/batches.md
      - docs/multistart.md
      - docs/derivatives.md
      - Optax: docs/optax.md
      - docs/coming-from.md
  - Notebooks:
      - notebooks/getting_started.ipynb
      - notebooks/paper.ipynb
      - Predictive control: notebooks/predictive_control.ipynb
      - Solar inverters: notebooks/solar_feeder.ipynb
      - A portfolio with costs: notebooks/portfolio.ipynb
  - docs/reference.md
  - docs/benchmarks.md
  - docs/architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # or every page would fetch its fonts
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:Docstrings"]
            filters: ["!^_", "!^signals$", "!^tree_flatten$"]  # for the solver and JAX, not users
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_members_full_path: false
            show_source: false

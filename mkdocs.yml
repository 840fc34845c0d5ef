site_name: objpen_jax
site_dir: build/site
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: "project/**"
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_", "!^(linearise|system|for_numpy|first_memory|memory_size|matrix_entries)$"]
nav:
  - index.md
  - Getting started: [start.md, guide.md, debugging.md]
  - How to do a job:
      - kinks.md
      - integers.md
      - fitting.md
      - global.md
      - training.md
      - batching.md
      - derivatives.md
      - sparsity.md
      - functions.md
      - stopping.md
      - scipy.md
      - recipes.md
      - Notebooks: project/notebooks.md
      - Examples: project/examples.md
  - Reference: [api.md, reference.md, statuses.md, benchmarks.md]
  - How it works: [success.md, penalty.md, primal-dual.md, paper.md, code.md]

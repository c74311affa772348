# The manual as a site. `make docs` builds it in site/, and `.venv/bin/mkdocs serve` shows it while you edit.
site_name: proxmesh
site_description: Solve one optimisation problem across machines that keep their data to themselves
use_directory_urls: false
exclude_docs: "*.py*"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false # so that the site needs no internet
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - tutorial.md
  - Modelling:
      - cvxpy.md
      - names.md
      - nonconvex.md
      - operators.md
      - models.md
      - power-flow.md
  - Running:
      - control-loop.md
      - pilot.md
      - live-data.md
      - recipes.md
      - machines.md
      - deploy.md
      - dashboard.md
      - failures.md
      - security.md
  - Reference:
      - api.md
      - problem-file.md
      - data-files.md
      - solver.md
      - results.md
      - changelog.md
  - Evidence:
      - performance.md
      - compare.md
      - paper.md
  - Internals:
      - method.md
      - termination.md
      - local-steps.md
      - architecture.md
      - protocol.md

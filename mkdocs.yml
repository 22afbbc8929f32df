site_name: phjax
theme:
  name: readthedocs
  # It would be fetched from the network; Pygments colours the code instead.
  highlightjs: false
extra_css: [style.css]
hooks: [tools/formulas.py]
nav:
  - index.md
  - tutorial.md
  - studies.md
  - peers.md
  - auto.md
  - tails.md
  - regression.md
  - arrivals.md
  - queues.md
  - choosing.md
  - losses.md
  - jax.md
  - extending.md
  - sweeps.md
  - shapes.md
  - discrete.md
  - using.md
  - reading.md
  - data.md
  - command.md
  - method.md
  - architecture.md
  - benchmarks.md
  - aalborg.md
  - api.md
  - contributing.md
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            heading_level: 3
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false

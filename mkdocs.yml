site_name: phjax
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - auto.md
  - tails.md
  - regression.md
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
markdown_extensions:
  - tables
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

site_name: jaxmag
site_description: Differentiable molecular dynamics in a magnetic field, in JAX
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme: {name: readthedocs, highlightjs: false}
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Griffe does not see the constructor that Equinox makes. tests/test_source.py checks the arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
nav:
  - Overview: index.md
  - getting-started.md
  - Guides:
      - modes.md
      - levels.md
      - measured.md
      - spectra.md
      - electrons.md
      - surfaces.md
      - runs.md
      - choosing.md
      - clusters.md
      - extending.md
  - Reference:
      - files.md
      - reference.md
  - How it works inside:
      - equations.md
      - engine.md
      - benchmarks.md
      - paper.md
      - contributing.md

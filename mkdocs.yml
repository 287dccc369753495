site_name: asm_jax
theme: readthedocs
nav:
  - index.md
  - method.md
  - sets.md
  - constraints.md
  - batches.md
  - accuracy.md
  - training.md
  - troubleshooting.md
  - examples.md
  - paper.md
  - benchmark.md
  - internals.md
  - reference.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false

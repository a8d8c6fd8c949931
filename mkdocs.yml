# `mkdocs build --strict` or `mkdocs serve`, after `pip install -e ".[docs]"`.
# docs/site/hooks.py makes the home page from README.md, and adds the API to the section Reference.
site_name: fastkrig
site_description: A fast kriging (Gaussian process) engine for computer experiments
site_dir: build/site
use_directory_urls: false # so that the built site opens from a disk
exclude_docs: |
  /figures/
  /site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
watch: [README.md, fastkrig]

nav:
  - Home: index.md
  - Start:
      - Installation: installation.md
      - Tutorial: tutorial.md
      - Concepts and glossary: concepts.md
      - The command line: command-line.md
      - Migrating: migrating.md
  - Embed:
      - Embedding: embedding.md
      - Lookup tables: lookup-tables.md
      - C and Fortran: c-and-fortran.md
      - Learning on the fly: learning.md
  - Model:
      - Models: models.md
      - The best surrogate: accuracy.md
      - Validation: validation.md
      - Kernels: kernels.md
      - Estimation: estimation.md
      - "Jumps, fronts and many inputs": hard-responses.md
      - Stochastic simulators: noise.md
      - Categorical inputs: categorical.md
      - Several outputs: outputs.md
      - Several fidelities: multi-fidelity.md
      - Constraints: constraints.md
      - Selection: selection.md
      - Data frames: data-frames.md
  - Scale:
      - Grids and time histories: grids.md
      - Large data: large-data.md
      - Clusters: clusters.md
  - Study:
      - Designs: designs.md
      - Sensitivity: sensitivity.md
      - Propagation: propagation.md
      - Calibration: calibration.md
      - Optimisation: sequential.md
      - Failure probabilities: reliability.md
  - Reference:
      - Troubleshooting: troubleshooting.md
      - Performance: performance.md
      - File format: file-format.md
      - Bibliography: bibliography.md
  - Internals:
      - Architecture: development.md
      - Methods: methods.md
      - Adding a kernel family: adding-a-kernel.md
      - Adding a solver: adding-a-solver.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.top, search.highlight]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

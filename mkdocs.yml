# `mkdocs build --strict` or `mkdocs serve`, after `pip install -e ".[docs]"`.
# The home page is README.md, and its table of pages is the site's menu: see docs/site/hooks.py.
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

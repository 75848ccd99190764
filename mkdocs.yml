site_name: fracpde
use_directory_urls: false  # so that site/index.html can be opened without a server
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: examples/**
nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - which_laplacian.md
  - Guides:
      - equations.md
      - own_operator.md
      - steady.md
      - stability.md
      - domains.md
      - boxes.md
      - jumps.md
      - memory.md
      - resolution.md
      - solvers.md
      - tuning.md
      - derivatives.md
      - saving.md
  - Background:
      - method.md
      - accuracy.md
      - precision.md
      - performance.md
      - measurements.md
      - paper.md
      - architecture.md
  - reference.md
  - changelog.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [site.css]
hooks: [docs/hooks.py]
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:Docstrings"]
            docstring_style: null
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

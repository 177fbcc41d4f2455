# The manual as a site. `bash ci/docs` builds it into site/.
site_name: phimat
use_directory_urls: false # so that it can be read from files
hooks: [docs/home.py]
exclude_docs: |
  /home.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - phimat: index.md
      - installing.md
      - tutorial.md
      - choosing.md
      - examples.md
      - migration.md
  - Guides:
      - actions.md
      - integrate.md
      - gramian.md
      - backends.md
      - gpus.md
      - process.md
  - Reference:
      - api.md
      - reference.md
      - accuracy.md
      - performance.md
  - For contributors:
      - architecture.md
      - method.md
      - sparse-methods.md
      - experiments.md
      - testing.md

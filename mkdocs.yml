site_name: portabug
site_description: Low-rank integrators for large matrix differential equations
site_dir: build/site
strict: true
exclude_docs: "*.py"

nav:
  - Start here:
      - index.md
      - Tutorial: tutorial.md
      - gallery.md
  - Guide:
      - solving.md
      - solve-ivp.md
      - right-hand-sides.md
      - tolerance.md
      - methods.md
      - stiff.md
      - boundaries.md
      - states.md
      - results.md
      - long-runs.md
      - backends.md
      - extending.md
  - Reference:
      - api.md
      - performance.md
      - paper.md
      - format.md
      - architecture.md

theme:
  name: readthedocs
  highlightjs: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., backends]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

site_name: jaxlat
site_description: Approximate functions of many variables from few samples, in JAX
site_dir: build/site
exclude_docs: |
  /_site/*.py
  __pycache__/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, jaxlat, notebooks]

# pages.py makes the pages that are not in docs/, and fills the empty sections.
nav:
  - Getting started:
      - Overview: index.md
      - methods.md
      - surrogates.md
      - Tutorials: []
  - Guides:
      - tables.md
      - inputs.md
      - uncertainty.md
      - simulators.md
      - optimising.md
      - traced-fits.md
      - pytrees.md
      - tuning.md
      - precision-and-devices.md
  - Theory:
      - mathematics.md
      - surrogate-mathematics.md
      - paper-map.md
      - paper.md
  - Reference:
      - API: []
      - files-and-limits.md
      - accuracy.md
      - performance.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - CHANGELOG.md

hooks:
  - docs/_site/pages.py
  - docs/_site/mathml.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  icon:
    logo: material/dots-grid
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
extra_css: [_site/style.css]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.betterem
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            extensions: [docs/_site/docstrings.py]
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

site_name: jaxmals
site_description: Identify linear systems with multiplicative noise, in JAX
strict: true
use_directory_urls: false  # so that the site also opens from a folder
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, toc.integrate]
extra_css: [site.css]
hooks: [tools/typeset.py]

markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_attribute_values: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^(replace|failures|kept)$"]
            docstring_section_style: list
            line_length: 110

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/choosing.md
      - guides/data.md
      - guides/checking.md
      - guides/planning.md
      - guides/outputs.md
      - guides/records.md
      - guides/noise.md
      - guides/models.md
      - guides/networks.md
      - guides/control.md
      - guides/online.md
      - guides/jax.md
      - guides/precision.md
      - guides/comparing.md
  - Methods:
      - methods/notation.md
      - methods/mals.md
      - methods/fit.md
      - methods/outputs.md
      - methods/networks.md
      - methods/uncertainty.md
      - methods/checks.md
      - methods/control.md
  - API:
      - Overview: api.md
      - api/models.md
      - api/experiments.md
      - api/estimators.md
      - api/results.md
      - api/diagnostics.md
      - api/control.md
      - api/online.md
      - api/plots.md
      - api/bench.md
      - api/algebra.md
  - Command and files: [command.md, files.md]
  - Measurements: [accuracy.md, performance.md]
  - Contributing: [contributing.md, code.md]

# `make docs` builds the manual into site/. Neither building nor reading it needs a network.
site_name: jaxmal
site_description: Malaria transmission, forecasts and plans from routine case counts
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/theme/hooks.py]

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: teal
    accent: deep orange
  features: [navigation.sections, navigation.tabs, navigation.footer, content.code.copy, search.highlight]
extra_css: [theme/manual.css]
extra:
  generator: false
  polyfills: [theme/iframe-worker.js] # under this name, the offline plugin takes it and fetches none

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""], inline_syntax: [dollar] }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/signatures.py]
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Lessons:
      - A district and its nets: lessons/district.md
      - A country and its budget: lessons/country.md
      - Your own model: lessons/model.md
      - Nets and travel: lessons/patches.md
  - How-to guides:
      - For programmes:
          - Reading your files: files.md
          - Fitting: fitting.md
          - How endemic a place is: endemicity.md
          - Reading the report: report.md
          - Forecasts: forecasts.md
          - Scenarios: scenarios.md
          - Many places: places.md
          - Campaigns and surveys: programme.md
          - National budgets: budgets.md
          - Near elimination: elimination.md
          - Running in Chap: chap.md
      - For modellers:
          - Writing a model: own-model.md
          - Patches, strains and vectors: patches.md
          - Solving: solving.md
          - R0 and stability: analysis.md
          - Sensitivity: sensitivity.md
          - Ensembles: ensembles.md
          - Fitting any model: fitting-any-model.md
  - Reference:
      - Glossary: glossary.md
      - Commands: commands.md
      - Interventions and plan files: interventions.md
      - Published models: models.md
      - The Python API:
          - Overview: api.md
          # hooks.py adds a page for each row of the overview's table
  - Methods:
      - Which numbers to trust: trust.md
      - The fitted model: methods.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md

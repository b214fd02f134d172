site_name: jaxra
site_description: A batched JAX simulator of random access in crowded massive MIMO cells
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_toc_entry: false
            separate_signature: true
            show_labels: false
            filters: ["!^_"]
nav:
  - index.md
  - primer.md
  - Using it: [simulating.md, results.md, studies.md, populations.md, extending.md, access.md, tuning.md]
  - The models: [model.md, protocols.md, learned.md, cellfree.md, symbols.md, reproduction.md]
  - Notebooks:
      - notebooks/1_first_run.md
      - notebooks/2_paper_figures.md
      - notebooks/3_tuning.md
      - notebooks/4_own_protocol.md
      - notebooks/5_barring_controller.md
  - Reference: [api.md, performance.md, architecture.md, contributing.md]

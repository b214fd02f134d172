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
nav:
  - Start: index.md
  - Primer: primer.md
  - A researcher's path:
      - simulating.md
      - reproduction.md
      - extending.md
      - tuning.md
      - choosing.md
      - network.md
      - pitfalls.md
  - More tasks:
      - studies.md
      - planning.md
      - populations.md
      - access.md
      - upgrading.md
  - The models:
      - model.md
      - protocols.md
      - receivers.md
      - devices.md
      - cellfree.md
      - grant_free.md
      - methods.md
  - Findings:
      - comparisons.md
      - tuned.md
      - performance.md
  - Notebooks:
      - notebooks/1_first_run.md
      - notebooks/2_paper_figures.md
      - notebooks/3_tuning.md
      - notebooks/4_own_protocol.md
      - notebooks/5_barring_controller.md
      - notebooks/6_fresh_information.md
  - Reference:
      - api.md
      - parameters.md
      - fields.md
      - rules.md
      - files.md
      - symbols.md
  - For developers: [architecture.md, contributing.md]

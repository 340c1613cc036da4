site_name: fracjax
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
validation:
  anchors: warn
nav:
  - First steps: index.md
  - Solving:
      - solving.md
      - from-scipy.md
      - operators.md
      - methods.md
      - batches.md
      - models.md
      - fuzzy.md
      - special-functions.md
      - building-blocks.md
  - Fitting:
      - fitting.md
      - memory.md
      - studies.md
      - case-files.md
      - commands.md
      - reports.md
      - forecasts.md
      - italy.md
  - Reference:
      - performance.md
      - failures.md
      - papers.md
      - api.md
      - mathematics.md
      - contributing.md

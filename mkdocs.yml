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
  - transmission.md
  - Solve:
      - solving.md
      - operators.md
      - models.md
      - dwell-times.md
      - batches.md
      - fuzzy.md
  - Fit:
      - studies.md
      - case-files.md
      - fitting.md
      - statistics.md
      - memory.md
      - forecasts.md
  - Publish:
      - reports.md
      - analysis.md
      - italy.md
  - Look up:
      - commands.md
      - failures.md
      - performance.md
      - papers.md
      - building-blocks.md
      - api.md
      - mathematics.md
      - contributing.md

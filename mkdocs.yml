site_name: rtspeckle
site_description: Real-time detection of faint companions in speckle frames
use_directory_urls: false # So that site/ can be read straight from the disk.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [manual.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
  - mkdocs-jupyter: # The build runs the tutorials, and fails if one of them does.
      include: ["*.ipynb"]
      execute: true
      allow_errors: false
      cache: false
      include_source: true
      custom_mathjax_url: "data:," # They hold no formula, and the site needs no network.
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - your-own-bench.md
      - camera-alone.md
      - observing-night.md
      - reading-a-result.md
      - troubleshooting.md
  - Tutorials:
      - One frame, step by step: tutorials/one-frame.ipynb
      - From a recording to a limit: tutorials/published-limit.ipynb
      - Wavefronts from a live run: tutorials/live-wavefronts.ipynb
  - Use:
      - planning.md
      - recordings.md
      - cameras.md
      - calibration.md
      - monitoring.md
      - long-runs.md
      - several-hosts.md
      - python-api.md
      - simulator.md
  - Look up:
      - configuration.md
      - api-reference.md
      - files-and-messages.md
      - performance.md
      - limits.md
      - glossary.md
      - changelog.md
  - Understand:
      - method.md
      - sensor.md
      - validation.md
      - paper.md
      - architecture.md
      - contributing.md

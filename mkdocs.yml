site_name: rtspeckle
site_description: Real-time detection of faint companions in speckle frames
use_directory_urls: false # So that site/ can be read straight from the disk.
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [manual.css]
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
      - reading-a-result.md
      - troubleshooting.md
  - Use:
      - recordings.md
      - cameras.md
      - calibration.md
      - monitoring.md
      - several-hosts.md
      - python-api.md
      - simulator.md
  - Look up:
      - configuration.md
      - files-and-messages.md
      - performance.md
      - limits.md
  - Understand:
      - method.md
      - sensor.md
      - validation.md
      - paper.md
      - architecture.md
      - contributing.md

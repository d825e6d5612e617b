site_name: cender
site_description: Named neurons and activity traces from whole-brain recordings of C. elegans
use_directory_urls: false # so that a built site also opens without a server
exclude_docs: |
  /benchmarks/cache/
  /benchmarks/overlays/
watch: [cender, conf, examples]
hooks: [scripts/reference_pages.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # no request to a font server
  icon: { logo: material/brain }
  features: [content.code.copy, content.tabs.link, navigation.footer, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: { icon: material/weather-night, name: Dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: { icon: material/weather-sunny, name: Light colours }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_", "!^on_", "!^nn$"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.details
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - pymdownx.snippets: { base_path: [!relative $config_dir], check_paths: true }
  - pymdownx.tabbed: { alternate_style: true }
  - toc: { permalink: true, toc_depth: 3 }

nav:
  - Start:
      - Overview: index.md
      - Installing: install.md
      - Tutorial: tutorial.md
      - Training on your labels: training.md
      - Concepts: concepts.md
      - My result looks wrong: troubleshooting.md
  - Guide:
      - Using the commands: usage.md
      - Choosing a method: choosing.md
      - Your files:
          - Recordings: recordings.md
          - Checking the acquisition: acquisition.md
          - Labels from other programs: labels.md
          - Exporting: export.md
      - The stages:
          - Detection: detection.md
          - Tracking: tracking.md
          - Traces: traces.md
          - Naming: naming.md
          - Behaviour: behaviour.md
      - Checking results:
          - The report: report.md
          - The viewer: viewer.md
      - At scale:
          - Many and long recordings: batches.md
          - GPUs: gpus.md
          - Sweeps: sweeps.md
          - Live: live.md
  - Methods:
      - How cender works: method.md
      - Classical detectors: classical-detectors.md
      - Mixture and chain trackers: following.md
      - Centrelines and straightening: posture.md
      - The atlas paper: atlas-paper.md
      - The simulator: simulator.md
      - Shipped weights: weights.md
  - Benchmarks: benchmarks.md
  - Reference:
      - Commands: commands.md
      - Settings: settings.md
      - Config files: config.md
      - Files: files.md
      - Data sets: data.md
      - Python API: api.md
      - Lightning API: api-nn.md
      - Your own parts: extending.md
      - Architecture: architecture.md

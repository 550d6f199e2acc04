# The manual as a site: pip install -e ".[docs]", then mkdocs serve.
site_name: airfc-lightning
site_description: Neural-network layers computed over the air by reconfigurable intelligent surfaces

nav:
  - Start here:
      - Overview: index.md
      - install.md
      - first-figure.md
      - Tutorial notebook: repository/examples/tutorial.ipynb.md
      - glossary.md
  - How-to guides:
      - sweeps.md
      - plots.md
      - error-bars.md
      - adaptive.md
      - transmitters.md
      - convert.md
      - own-channels.md
      - coupling.md
      - hardware.md
      - calibration.md
      - lightning.md
      - own-parts.md
      - devices.md
  - The physics:
      - physical-layer.md
      - wideband.md
      - solvers.md
      - costs.md
      - differences.md
  - Results:
      - comparisons.md
      - The adaptive link: results-adaptive.md
      - Converted models: results-convert.md
      - Solvers: results-solvers.md
      - Surfaces and impairments: results-physical.md
      - Subcarriers: results-wideband.md
      - Several transmitters: results-transmitters.md
      - Mutual coupling: results-coupling.md
      - Calibration: results-calibration.md
      - Real hardware: results-hardware.md
      - performance.md
      - reproduction.md
  - Reference:
      - configuration.md
      - Python API:
          - Overview: api.md
          - Layers: reference/layers.md
          - Solving: reference/solving.md
          - Converting: reference/converting.md
          - Channels: reference/channels.md
          - Surfaces: reference/surfaces.md
          - Media and impairments: reference/media.md
          - Training and runs: reference/training.md
      - limits.md
      - architecture.md
      - Changelog: repository/CHANGELOG.md
      - Contributing: repository/CONTRIBUTING.md

theme:
  name: material
  font: false # The reader's own fonts, so that the site loads nothing from elsewhere.
  features: [navigation.sections, navigation.footer, search.highlight, content.code.copy]
extra_css: [site.css]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      # A config key such as channel.coherence stays one word, and a full stop is dropped.
      separator: '[\s\-,:=/()\[\]]+|\.(?![\w])'
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: list
            extensions: [scripts/site/docstrings.py]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

hooks:
  - scripts/site/repository.py
  - scripts/site/reference.py
  - scripts/site/mathematics.py
watch: [src, examples, README.md]

extra:
  # Files outside docs/ that the nav lists. Those that a page links to are found by themselves.
  repository_pages: [examples/tutorial.ipynb]
  reference:
    # Each page has the public names of these packages.
    pages:
      layers: [link, adaptive, layers]
      solving: [solvers]
      converting: [conversion]
      channels: [channels, twins]
      surfaces: [surfaces]
      media: [physical]
      training: [training, runs]
    # The methods that users call or override.
    methods:
      AdaptiveLinear: [precoder_matrix, combiner_matrix]
      AirLinear: [precoder_matrix, combiner_matrix]
      Channel: [draw, mean, aligned_phases]
      Impairment: [build, estimate, age]
      LayerView: [matrix, rows, outputs]
      Medium: [forward, reverse, set_phases, matrix, advance]
      Realisation: [matrix, map]
      SimulatedMedium: [truth, estimate, true_matrix, reflection, redraw, estimate_again]
      Solution: [sum_error]
      Solver: [search]
      Surface: [forward, setting_for, limit, excess]
      TableSurface: [control]
      Twin: [matrix, save, error_db, is_coupled]

site_name: cfilt
site_description: Differentiable state estimation in JAX
use_directory_urls: false  # so that the built pages can be read straight from disk

theme:
  name: readthedocs
  highlightjs: false  # it would load a script from the network

nav:
  - Home: index.md
  - Basics:
      - Models: models.md
      - Data: data.md
      - Filtering and smoothing: filtering.md
      - Time series: time-series.md
      - Precision: precision.md
      - Speed: speed.md
      - GPUs and many devices: devices.md
      - Exporting a filter: exporting.md
      - Coming from another library: migrating.md
  - Methods:
      - Memory: memory.md
      - Anomalies: anomalies.md
      - Likelihoods: likelihoods.md
      - Banks: banks.md
      - Colored noise: colored.md
      - Nonlinear models: nonlinear.md
      - Particles and ensembles: particles.md
      - Rotations: rotations.md
      - Streams: streams.md
  - Design:
      - Steady state: steady_state.md
      - Choosing sensors: selection.md
      - The jump gain: jump.md
  - Experiments:
      - Fitting: fitting.md
      - Diagnostics and plots: diagnostics.md
      - Monte Carlo: monte_carlo.md
  - Reference:
      - API: reference.md
      - What combines: combinations.md
      - Errors: errors.md
      - The papers: papers.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

# A page outside the nav, or a link to nowhere, fails a strict build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

site_name: cfilt
site_description: Kalman filtering and smoothing in JAX
use_directory_urls: false  # so that the built pages can be read straight from disk
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false  # it would load one from the network
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

nav:
  - Start:
      - Installing: index.md
      - The tour: notebooks/1_tour.md
      - Which method to pick: methods.md
      - Coming from another library: migrating.md
  - Guides:
      - Describe and filter:
          - Models: models.md
          - Data: data.md
          - Filtering and smoothing: filtering.md
          - Time series: time-series.md
      - Real sensors:
          - Delays and past states: memory.md
          - Outliers: anomalies.md
          - Heavy tails and counts: likelihoods.md
          - Colored noise: colored.md
      - Beyond one linear model:
          - EKF and UKF: nonlinear.md
          - Rotations: rotations.md
          - MMAE and IMM: banks.md
          - Particles and ensembles: particles.md
      - Fit and judge:
          - Fitting: fitting.md
          - Diagnostics and plots: diagnostics.md
          - Monte Carlo: monte_carlo.md
      - Design:
          - The steady state: steady_state.md
          - Choosing sensors: selection.md
          - The jump gain: jump.md
      - Deploy:
          - Streams: streams.md
          - Saving and exporting: saving.md
          - Precision: precision.md
          - Speed: speed.md
          - GPUs and many devices: devices.md
  - Notebooks:
      - Delays and outliers: notebooks/2_memory_and_anomalies.md
      - Choosing sensors: notebooks/3_choosing_sensors.md
      - Banks: notebooks/4_banks.md
      - The jump gain: notebooks/5_jump_gain.md
      - Colored noise: notebooks/6_colored_noise.md
      - Tuning: notebooks/7_tuning.md
      - Inertial navigation: notebooks/8_inertial_navigation.md
      - A time series: notebooks/9_time_series.md
      - Particles: notebooks/10_particles.md
  - Reference:
      - API: reference.md
      - Algorithms by name: algorithms.md
      - What combines: combinations.md
      - Errors: errors.md
      - Benchmarks: benchmarks.md
      - The papers: papers.md
      - Architecture: architecture.md

# A page outside the nav, or a link to nowhere, fails a strict build.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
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

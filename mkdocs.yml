site_name: bpdiff
site_description: Wideband inverse scattering with uncertainty, by Back-Projection Diffusion
use_directory_urls: false  # so that site/index.html opens from the disk

nav:
  - index.md
  - Using:
      - models.md
      - data.md
      - calibration.md
      - rigs.md
      - density.md
      - large.md
      - python.md
      - training.md
      - priors.md
      - extending.md
      - files.md
  - Methods:
      - paper.md
      - method.md
      - inversion.md
      - results.md
      - studies.md
      - architecture.md
  - Reference:
      - reference/bpdiff.md
      - reference/nn.md
      - reference/diffusion.md
      - reference/metrics.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_options:
              warn_missing_types: false

site_name: bpdiff
site_description: Wideband inverse scattering with uncertainty, by Back-Projection Diffusion
use_directory_urls: false  # so that site/index.html opens from the disk

nav:
  - index.md
  - Tutorials:
      - tutorials/1_first_reconstruction.md
      - tutorials/2_the_papers_method.md
      - tutorials/3_uncertainty.md
      - tutorials/4_a_measured_object.md
      - tutorials/5_your_own_media.md
      - tutorials/6_your_own_network.md
      - tutorials/7_raw_fields_of_a_lossy_object.md
      - tutorials/8_from_traces_to_sound_speed.md
      - tutorials/9_a_prior_of_your_own.md
      - tutorials/10_from_a_sinogram_to_a_volume.md
  - Guides:
      - python.md
      - models.md
      - training.md
      - extending.md
      - priors.md
      - data.md
      - calibration.md
      - rigs.md
      - density.md
      - large.md
      - volumes.md
      - tomography.md
      - intensities.md
      - warnings.md
  - Explanations:
      - paper.md
      - method.md
      - inversion.md
      - results.md
  - Reference:
      - reference/bpdiff.md
      - reference/nn.md
      - reference/diffusion.md
      - reference/metrics.md
      - reference/configs.md
      - reference/formats.md
      - reference/files.md
  - contributing.md

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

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

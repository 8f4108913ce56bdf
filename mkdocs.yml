site_name: xtc
site_dir: build/site
strict: true
use_directory_urls: false  # so that it can be read from a disk
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # The keywords are one TypedDict, and their types are told in words.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_overloads: false
nav:
  - index.md
  - quickstart.md
  - Tutorials:
      - tutorials/satellite.md
      - tutorials/sensors.md
      - tutorials/cluster.md
  - Your data:
      - gaps.md
      - formats.md
      - tables.md
  - Your result:
      - results.md
      - model.md
      - samples.md
      - updating.md
      - methods.md
  - Large data:
      - blocks.md
      - memory.md
      - resuming.md
      - clusters.md
  - Reference:
      - cli.md
      - api.md
      - reference.md
      - performance.md
  - The methods:
      - adaptive.md
      - spectral.md
      - dalrtc.md
      - baselines.md
      - paper.md
  - For contributors:
      - engines.md
      - internals.md

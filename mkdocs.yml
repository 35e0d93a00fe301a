# The manual as a site, for Zensical.
site_name: gpuicwf
site_dir: build/site
# So that the pages also open from a folder, without a server.
use_directory_urls: false

theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]

extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

nav:
  - index.md
  - Tutorials: [tutorials/molecule.md, tutorials/vibronic.md, tutorials/laser.md, tutorials/cold-atoms.md]
  - How to:
      - systems.md
      - input.md
      - measuring.md
      - results.md
      - choosing.md
      - coming-from.md
      - ensembles.md
      - checkpoints.md
      - backends.md
      - primitives.md
  - Reference: [jobs.md, api.md, methods.md, gallery.md, performance.md, gpu-study.md]
  - Develop: [contributing.md, architecture.md]

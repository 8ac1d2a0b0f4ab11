site_name: napari-fusion
site_description: Fuse focus stacks, exposure brackets and medical volumes of any size
exclude_docs: scripts/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Getting started:
      - index.md
      - install.md
      - walkthrough-microscopist.md
      - walkthrough-medical.md
      - walkthrough-explorer.md
      - upgrading.md
  - How-to guides:
      - focus-stacks.md
      - fluorescence.md
      - alignment.md
      - mosaics.md
      - plates.md
      - depth-maps.md
      - measuring.md
      - figures.md
      - batches.md
      - mri-ct.md
      - thick-slices.md
      - cohorts.md
      - comparing.md
      - recipes.md
      - clusters.md
      - adding-a-method.md
  - How it works:
      - survey.md
      - focus-method.md
      - methods.md
      - variational.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - window.md
      - command-line.md
      - python.md
      - parameters.md
      - files.md
      - folders.md
      - limits.md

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
  - Home: index.md
  - install.md
  - Walk-throughs:
      - walkthrough-microscopist.md
      - walkthrough-medical.md
      - walkthrough-explorer.md
  - Jobs:
      - survey.md
      - focus-stacks.md
      - alignment.md
      - depth-maps.md
      - fluorescence.md
      - plates.md
      - mri-ct.md
      - recipes.md
      - clusters.md
  - Methods:
      - methods.md
      - variational.md
      - comparing.md
      - papers.md
  - Reference:
      - window.md
      - command-line.md
      - python.md
      - parameters.md
      - files.md
      - folders.md
      - batches.md
      - limits.md
      - benchmarks.md
      - architecture.md
      - adding-a-method.md

project:
  type: website
  # Of the parameterised notebooks, only those that the book links to are pages.
  render:
    - index.ipynb
    - "[0-9]_*/*.ipynb"
    - "[0-9]_*/*.md"
    - "[0-9]_*/*.qmd"
    - executed/*.qmd
    - internals/index.qmd
    - internals/*/*.ipynb
    - internals/*/*/*.ipynb
    - experiments/experiment.ipynb
    - experiments/comparison.ipynb

format:
  html:
    theme: default
    css: assets/book.css
    toc: true
    toc-depth: 2
    toc-location: body
    toc-title: ""
    code-overflow: wrap
    html-math-method: mathml # the browser sets it, so nothing is fetched
    html-table-processing: none
    citations-hover: false
    grid:
      sidebar-width: 240px
      body-width: 1080px
      margin-width: 0px

filters: [assets/title.lua]
lang: en-GB
bibliography: references.bib
reference-section-title: Sources

website:
  page-navigation: true
  search:
    location: sidebar
    type: overlay
  sidebar:
    style: docked
    collapse-level: 1

metadata-files: [nbdev.yml, sidebar.yml]

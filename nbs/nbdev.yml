project:
  output-dir: _site

website:
  title: "CertDW"
  site-url: "/"
  description: "Watermark an image dataset, then test with a certificate whether a classifier was trained on it"
  repo-branch: main
  repo-url: ""

format-links:
  - html
  - format: commonmark
    text: Markdown

"""Sphinx's settings. tools/build_site.py gathers the pages."""

from importlib.metadata import metadata

project = html_title = "CertDW"
author, release = metadata("certdw")["Author"], metadata("certdw")["Version"]

extensions = ["myst_nb", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath", "deflist"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the chapters' outputs are committed, and `make test` runs them
nb_render_markdown_format = "myst"
mathjax_path = "tex-svg-full.js"
highlight_language = "none"

default_role = "literal"
add_module_names = toc_object_entries = False
autodoc_default_options = {"members": True, "member-order": "bysource", "exclude-members": "model_config"}
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 90

html_theme = "sphinx_book_theme"
html_theme_options = {
    "collapse_navbar": True,  # otherwise each page lists all the others, and the build's time grows with their square
    "navbar_persistent": [],
    "use_download_button": False,
    "use_fullscreen_button": False,
    "article_header_end": ["search-button"],
}
html_context = {"default_mode": "light"}  # the figures are drawn on white
templates_path = ["_templates"]
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_domain_indices = html_use_index = False

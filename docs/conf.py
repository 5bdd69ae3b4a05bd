"""Sphinx's settings. The pages are plain Markdown, and the README is the front page."""

import distrare

project, release, html_title = "distrare", distrare.__version__, "distrare"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False

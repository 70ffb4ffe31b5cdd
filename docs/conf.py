"""The manual as a site. It needs no network, to build or to read."""

import qhl

project, release = "qhl", qhl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"qhl {release}", False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "exclude-members": "acting, circuits, setup"}
# Several attributes share a line in the docstrings, so they are listed as arguments are.
napoleon_custom_sections = [("Attributes", "params_style")]

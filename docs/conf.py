"""Sphinx's settings. `make docs` builds the site."""

import dask_cpapr

project = "dask-cpapr"
release = version = dask_cpapr.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinxarg.ext",
]
default_role = "py:obj"
exclude_patterns = ["_build"]
smartquotes = False  # or --flag would be shown with one long dash
myst_heading_anchors = 3
myst_ref_domains = ["std", "py"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
autosummary_generate = False
numpydoc_attributes_as_param_list = True
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"dask-cpapr {release}"
html_show_copyright = False

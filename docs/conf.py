"""Sphinx's settings. The source folder is the repository's root, so that the README is a page."""

project = "dolfinx_nonlocal"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "docs/*/*.png"]
exclude_patterns = [".*", "build", "output"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
myst_enable_extensions = ["dollarmath"]
default_role = "py:obj"  # A name in backquotes in a docstring links to its entry.
add_module_names = False
python_use_unqualified_type_names = True

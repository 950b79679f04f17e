"""Sphinx's settings for the manual. architecture.md explains how the site is built."""

import sys
from pathlib import Path

import blpmle

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "blpmle"
release = blpmle.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "command_help",
    "mathml",
    "plain_markdown",
    "result_classes",
]

# Markdown.
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
# Convert dashes only, since curly quotes would spoil the Python examples in docstrings.
smartquotes_action = "D"

# The tutorials run in a temporary folder, and their outputs are cached beside the site.
nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True

# The reference. The annotations name internal types, so the docstrings describe the arguments.
add_module_names = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
default_role = "literal"
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "blpmle manual"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
# A search result's excerpt is fetched from its page, which a browser forbids under file://.
html_show_search_summary = False

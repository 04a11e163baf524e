"""Sphinx settings."""

import sys
from pathlib import Path

import statsmodels_penden

sys.path.insert(0, str(Path(__file__).parent))

project = "statsmodels-penden"
author = "the statsmodels-penden developers"
copyright = f"2026, {author}"
release = statsmodels_penden.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "outputs"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["outputs.css"]

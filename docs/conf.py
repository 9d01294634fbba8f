"""How `make docs` builds the manual.

The source folder is the repository's root, so the links that work on plain Markdown work here too.
"""

import re
import shutil
from pathlib import Path

import laspated_cvx

project = "laspated_cvx"
release = laspated_cvx.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/_templates"]
templates_path = [str(Path(__file__).with_name("_templates"))]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebooks

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
# Some file systems cannot tell fit from Fit.
autosummary_filename_map = {
    f"{project}.{name}": f"{project}.{name}-function"
    for name in laspated_cvx.__all__
    if name.islower() and name.title() in laspated_cvx.__all__
}
maximum_signature_line_length = 88
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_copy_source = False
html_show_copyright = False
html_domain_indices = False


def add_navigation(app, name, source):
    """Make the side bar from the README's contents, so that a page is listed in one place."""
    if name != root_doc:
        return
    contents = source[0].partition("\n## Manual\n")[2].partition("\n## ")[0]
    for part in contents.split("\n### ")[1:]:
        links = re.findall(r"\[([^]]+)\]\(([^)]+)\)", part)
        pages = "\n".join(f"{text[0].upper()}{text[1:]} <{path}>" for text, path in links)
        caption = part.partition("\n")[0]
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def keep_bars(app, what, name, thing, options, lines):
    """Keep |u| an absolute value, which reStructuredText would take for a substitution."""
    literal = re.compile(r"(``.*?``)|\|")
    lines[:] = [literal.sub(lambda found: found[1] or r"\|", line) for line in lines]


def keep_colons(app, what, name, thing, options, lines):
    """Give a property an empty type, or napoleon would take its words up to a colon for one."""
    if what in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def hide_constructors(app, what, name, thing, options, signature, returns):
    """Show no arguments for a class that only the package makes: its docstring lists none."""
    if what == "class" and "Parameters\n" not in (thing.__doc__ or ""):
        return "", None
    return None


def add_front_page(app, error):
    """Give the site the index.html that browsers and servers look for."""
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Register the steps above."""
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-process-docstring", keep_colons, priority=100)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("build-finished", add_front_page)

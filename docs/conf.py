"""Sphinx's settings. `make docs` builds the site, which needs no network to build or to read."""

import inspect
import logging
import re
from functools import cached_property
from pathlib import Path

from docutils import nodes
from docutils.statemachine import StringList
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.ext.napoleon.docstring import NumpyDocstring
from sphinx.util.docutils import SphinxDirective
from sphinx.util.logging import getLogger

import calib

project = "calib"
release = calib.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only, because docstrings quote strings that readers copy.
highlight_language = "text"

autodoc_default_options = {"undoc-members": True}
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
default_role = "literal"

html_theme = "furo"
html_title = f"calib {release}"
html_static_path = ["_static"]
html_css_files = ["calib.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # Browsers refuse to fetch the excerpts from a file:// address.

logging.getLogger("pytensor.configparser").setLevel(logging.WARNING)

_DOCS = Path(__file__).parent
_RETURNED = {"Allocation", "Backtest", "Check", "Comparison", "Fit", "Forecast", "Observations"}
_RETURNED |= {"Quantity", "Validation"}


def _hide_constructors(app, what, name, found, options, signature, returns):
    if name.removeprefix("calib.") in _RETURNED:
        return "", None
    return None


def _skip_fields(app, what, name, found, skip, options):
    """The public members are methods and properties. A class's docstring describes its fields."""
    is_public = inspect.isfunction(found) or isinstance(found, property | cached_property)
    return name.startswith("_") or not is_public


def _escape_prefixes(app, what, name, found, options, lines):
    """reStructuredText would take a quoted prefix, such as "total_", for a link."""
    lines[:] = [re.sub(r'(?<=\w)_"', r'\\_"', line) for line in lines]


class TargetOptions(SphinxDirective):
    """The docstring of the likelihoods' base class, which has no public name."""

    def run(self):
        text = inspect.getdoc(calib.likelihoods.Poisson.__base__)
        holder = nodes.container()
        lines = StringList(NumpyDocstring(text, self.config).lines(), "the likelihoods' base class")
        self.state.nested_parse(lines, 0, holder)
        return holder.children


def _unlink_the_repository(app, page, source):
    """Keep only the text of links to folders and pages of the repository that the site lacks.

    Links to its other files become downloads.
    """

    def replace(link):
        target = ((_DOCS / page).parent / link["path"]).resolve()
        is_outside = target.exists() and not target.is_relative_to(_DOCS.resolve())
        return link["text"] if is_outside and target.suffix in ("", ".md") else link[0]

    source[0] = re.sub(r"\[(?P<text>[^][]+)]\((?P<path>\.\./[^)#]*)[^)]*\)", replace, source[0])


def _write_mathml(writer, node):
    is_block = isinstance(node, nodes.math_block)
    # latex2mathml knows this environment only by its other name.
    latex = node.astext().replace("{aligned}", "{align*}")
    mathml = convert(latex, display="block" if is_block else "inline")
    if unknown := re.findall(r"\\[A-Za-z]+", mathml):
        getLogger(__name__).warning(f"cannot typeset {unknown[0]}", location=node)
    writer.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.add_lexer("csv", TextLexer)
    app.add_directive("target-options", TargetOptions)
    app.connect("autodoc-process-signature", _hide_constructors)
    app.connect("autodoc-process-docstring", _escape_prefixes)
    app.connect("autodoc-skip-member", _skip_fields)
    app.connect("source-read", _unlink_the_repository)

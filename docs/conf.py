"""The docs site: ``sphinx-build --fail-on-warning docs build/site``."""

import re

import jax
import numpy.typing
from docutils.nodes import document
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.typing import stringify_annotation

import pair_jax
from pair_jax.files.sources import Source
from pair_jax.runs.application import Application

project, release = "pair-jax", pair_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    "exclude-members": "replace",
}
autodoc_preserve_defaults = True
napoleon_use_ivar, napoleon_attr_annotations = True, False
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

_SHORT = {
    stringify_annotation(numpy.typing.ArrayLike, "smart"): "ArrayLike",
    stringify_annotation(numpy.typing.DTypeLike, "smart"): "DTypeLike",
    stringify_annotation(jax.typing.ArrayLike, "smart"): "ArrayLike",
    stringify_annotation(Source, "smart"): "Source",
    repr(pair_jax.ct.Geometry()): "Geometry()",
    repr(pair_jax.seismic.Survey()): "Survey()",
    repr(pair_jax.ct.Geometry().angles): "(0.0, 1.0, ..., 180.0)",
}
# How jaxtyping spells out a shaped array of JAX or NumPy, or a scalar in its place.
_EITHER_ARRAY = re.compile(
    r"(\w+)\[\w+, ('[^']*')\] \| \1\[\w+, \2\](?: \| (?:bool|number|int|float|complex)\b)*"
)


def _shorten(annotations: str | None) -> str | None:
    """Aliases by their names, and classes without their modules."""
    if annotations is None:
        return None
    for long, short in _SHORT.items():
        annotations = annotations.replace(long, short)
    annotations = re.sub(r"~?\b(?:[a-z_]\w*\.)+(?=[A-Za-z_])", "", annotations)
    return _EITHER_ARRAY.sub(r"\1[ArrayLike, \2]", annotations)


def _is_internal(app: Sphinx, what: str, name: str, member: object, *_: object) -> bool | None:
    """An application's methods serve the run, and a named tuple's class describes its fields."""
    in_runs = app.env.docname == "api/runs" and what != "module"
    is_field = str(member.__doc__).startswith("Alias for field")
    return (in_runs and name in dir(Application)) or is_field or None


def _find_anywhere(app: Sphinx, document: document) -> None:
    """Docstrings give names without their modules."""
    for reference in document.findall(pending_xref):
        if reference.get("refdomain") == "py" and reference["reftarget"][0].isupper():
            reference["refspecific"] = True


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _find_anywhere)
    app.connect("autodoc-skip-member", _is_internal)
    app.connect("autodoc-process-signature", lambda *event: tuple(map(_shorten, event[-2:])))

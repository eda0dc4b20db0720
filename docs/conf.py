"""Sphinx settings. The API reference is made from the package's `__all__`."""

import inspect
from typing import Any

from docutils.statemachine import StringList
from sphinx.util.docutils import SphinxDirective

import bayes_hawkes as bh

project, release = "bayes_hawkes", bh.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True

_WITH_MEMBERS = (bh.Events, bh.Posterior, bh.Fit, bh.EdgeTests, bh.Forecast)


def _entry(name: str, value: Any) -> list[str]:
    if inspect.ismodule(value):
        return [line for each in value.__all__ for line in _entry(f"{name}.{each}", getattr(value, each))]
    if not inspect.isclass(value):
        return [f".. autofunction:: bayes_hawkes::{name}", ""]
    # A result is only ever returned, so its constructor is not shown.
    signature = "()" * (value in (*_WITH_MEMBERS[1:], bh.Comparison))
    options = ["   :members:", "   :inherited-members:"] * (value in _WITH_MEMBERS)
    return [f".. autoclass:: bayes_hawkes::{name}{signature}", *options, ""]


class PublicApi(SphinxDirective):
    def run(self) -> list[Any]:
        lines = [line for name in sorted(bh.__all__, key=str.lower) for line in _entry(name, getattr(bh, name))]
        self.content = StringList(["```{eval-rst}", *lines, "```"])
        return self.parse_content_to_nodes()


def setup(app: Any) -> None:
    app.add_directive("public-api", PublicApi)

"""Sphinx settings. The tutorials come from `examples/`, and the API reference from the package's `__all__`."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

import bayes_hawkes as bh

project, release = "bayes_hawkes", bh.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs
autodoc_typehints = "none"
napoleon_use_ivar = True

_RETURNED = (bh.Posterior, bh.Fit, bh.EdgeTests, bh.Pairwise, bh.Study, bh.Forecast, bh.Comparison, bh.LassoComparison)
_WITH_MEMBERS = (*_RETURNED, bh.Events, bh.Likelihood, bh.Monitor)


def _entry(name: str, value: Any) -> list[str]:
    if inspect.ismodule(value):
        return [line for each in value.__all__ for line in _entry(f"{name}.{each}", getattr(value, each))]
    if not inspect.isclass(value):
        return [f".. autofunction:: bayes_hawkes::{name}", ""]
    # Users never construct a result, so its constructor is not shown.
    signature = "()" if value in _RETURNED else ""
    options = ["   :members:", "   :inherited-members: Mapping"] if value in _WITH_MEMBERS else []
    return [f".. autoclass:: bayes_hawkes::{name}{signature}", *options, ""]


def _copy_tutorials(app: Any) -> None:
    """Sphinx renders only what lies under `docs/`."""
    folder = Path(app.srcdir, "notebooks")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for notebook in Path(app.srcdir).parent.glob("examples/*.ipynb"):
        shutil.copy2(notebook, folder)


def _adapt(app: Any, page: str, source: list[str]) -> None:
    """The pages are written to be read in a clone. Point their links at the copies, and add what needs Sphinx."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+\.ipynb)", r"](notebooks/\1", source[0]).replace("](../docs/", "](../")
    if page == "tutorials":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\nnotebooks/*\n```\n"
    if page == "api":
        lines = [line for name in sorted(bh.__all__, key=str.lower) for line in _entry(name, getattr(bh, name))]
        source[0] += "\n".join(["", "## Full descriptions", "", "```{eval-rst}", *lines, "```"])


def setup(app: Any) -> None:
    app.connect("builder-inited", _copy_tutorials)
    app.connect("source-read", _adapt)

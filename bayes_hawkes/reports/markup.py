"""HTML and SVG from pieces. Whatever is not `Markup` is escaped, so that users' text stays text."""

import html
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *content: Any, **attributes: Any) -> Markup:
    """In an attribute's name, an underscore is a hyphen, or at the end nothing."""
    values = {key: f"{value:.5g}" if isinstance(value, float) else str(value) for key, value in attributes.items()}
    written = "".join(f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"' for key, value in values.items())
    return Markup(f"<{name}{written}>{joined(content)}</{name}>")


def joined(content: Iterable[Any]) -> Markup:
    return Markup("".join(each if isinstance(each, Markup) else html.escape(str(each)) for each in content))


def table(frame: pd.DataFrame) -> Markup:
    """A table that sorts by a click on a heading. Numbers carry their exact values for that."""

    def cell(value: Any, is_number: bool) -> Markup:
        if isinstance(value, bool | np.bool_):
            return tag("td", "yes" if value else "no")
        if not is_number:
            return tag("td", value)
        shown = "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return tag("td", shown, data_value=repr(float(np.nan_to_num(value, nan=-1e300))))

    numeric = [kind.kind in "if" and name not in ("source", "target", "node") for name, kind in frame.dtypes.items()]
    heads = [
        tag("th", tag("button", name.replace("_", " ")), class_="number" * is_number)
        for name, is_number in zip(frame, numeric, strict=True)
    ]
    rows = (tag("tr", *map(cell, row, numeric)) for row in frame.itertuples(index=False))
    return tag("div", tag("table", tag("thead", tag("tr", *heads)), tag("tbody", *rows)), class_="scroll")


def facts(rows: Iterable[tuple[str, Any]]) -> Markup:
    return tag("dl", *(joined([tag("dt", name), tag("dd", text)]) for name, text in rows))

"""HTML and SVG from pieces. Whatever is not `Markup` is escaped, so that users' text stays text."""

import html
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.units import plain

_LABELS = ("source", "target", "node", "trial")
_INTERVALS = {"weight": "", "mean": "", "prevalence": "prevalence_"}  # what comes before their "lower" and "upper"


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *content: Any, **attributes: Any) -> Markup:
    """In an attribute's name, an underscore is a hyphen, or at the end nothing."""
    values = {key: f"{value:.5g}" if isinstance(value, float) else str(value) for key, value in attributes.items()}
    written = "".join(f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"' for key, value in values.items())
    return Markup(f"<{name}{written}>{joined(content)}</{name}>")


def joined(content: Iterable[Any]) -> Markup:
    return Markup("".join(each if isinstance(each, Markup) else html.escape(str(each)) for each in content))


def folded(summary: str, *content: Any) -> Markup:
    return tag("details", tag("summary", summary), *content)


def bullets(texts: Iterable[Any]) -> Markup:
    return tag("ul", *(tag("li", text) for text in texts))


def table(frame: pd.DataFrame, **words: Callable[[Any], str]) -> Markup:
    """A table that sorts by a click on a heading. `words` write the values of their columns.

    An interval stands beside the value that it belongs to. Numbers carry their exact values, to sort by.
    """
    words = {"probability": percent, "p_value": _p_value, "q_value": _p_value} | words
    texts = {name: list(map(str if name in _LABELS else words.get(name, _cell), frame[name])) for name in frame}
    heads = {name: name.replace("_", " ") for name in frame}
    for name, prefix in _INTERVALS.items():
        if name in texts and f"{prefix}lower" in texts:
            ends = texts.pop(f"{prefix}lower"), texts.pop(f"{prefix}upper")
            texts[name] = list(map("{} ({} to {})".format, texts[name], *ends))
            heads[name] += " (95% interval)"
    columns, titles = [], []
    for name, own in texts.items():
        is_number = frame[name].dtype.kind in "ifM" and name not in _LABELS
        values = np.nan_to_num(pd.to_numeric(frame[name]), nan=-1e300).tolist() if is_number else own
        keys = ({"data_value": repr(value)} if is_number else {} for value in values)
        columns.append([tag("td", text, **key) for text, key in zip(own, keys, strict=True)])
        titles.append(tag("th", tag("button", heads[name]), class_="number" * is_number))
    return scrolling(titles, zip(*columns, strict=True))


def scrolling(heads: Iterable[Markup], rows: Iterable[Iterable[Markup]]) -> Markup:
    body = tag("tbody", *(tag("tr", *row) for row in rows))
    return tag("div", tag("table", tag("thead", tag("tr", *heads)), body), class_="scroll")


def facts(rows: Iterable[tuple[str, Any]]) -> Markup:
    return tag("dl", *(joined([tag("dt", name), tag("dd", text)]) for name, text in rows))


def percent(chance: float) -> str:
    """Nothing is called certain."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else "" if np.isnan(chance) else f"{chance:.0%}"


def _p_value(value: float) -> str:
    return "under 0.0001" if value < 1e-4 else _cell(value)


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else plain(value)

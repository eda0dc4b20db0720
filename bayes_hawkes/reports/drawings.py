"""The report's figures, as SVG. The browser sets their text, so names are drawn in any script that it knows.

They are those of `plots`, but for the small panels of each edge. Those can be hundreds, which matplotlib would take
fifty times as long to draw.
"""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import plots
from bayes_hawkes.data.units import plain
from bayes_hawkes.plots.style import side
from bayes_hawkes.reports.markup import Markup, joined, tag
from bayes_hawkes.results.base import Result

_UNDER, _BESIDE = {"y": 16, "text_anchor": "middle"}, {"x": -6, "y": 4, "text_anchor": "end"}  # a tick's label


def picture(draw: Callable[[Any], Any], title: str, width: float = 6.4, height: float = 4.2) -> Markup:
    """What `draw` puts on a matplotlib figure of this size in inches. The user's own figures and style play no part."""
    from matplotlib import style
    from matplotlib.figure import Figure

    text = io.StringIO()
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": title}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(figure := Figure((width, height), layout="constrained"))
        figure.savefig(text, format="svg", dpi=200, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    box, marks = re.findall(r'viewBox="(.*?)".*?>(.*)</svg>', text.getvalue(), re.DOTALL)[0]
    return tag("svg", Markup(marks), viewBox=box, width=130 * figure.get_figwidth(), role="img", aria_label=title)


def network(result: Result | pd.DataFrame, n_nodes: int) -> Markup:
    size = side(n_nodes)
    figure = picture(lambda on: plots.network(result, on.add_subplot()), "The network", size, size + 0.3)
    return joined([tag("p", "Arrows go from source to target. A wider arrow has a larger weight."), figure])


def panel(shapes: Sequence[tuple[str, Any, Any]], title: str, along: str, *, log: bool = False) -> Markup:
    """Each shape is its class in the style sheet, its x and its y. With `log`, x is on the log scale."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    _, xs, ys = zip(*shapes, strict=True)
    across, up = ([min(map(np.min, each)), max(map(np.max, each))] for each in (xs, ys))

    def points(x: Any, y: Any) -> list[str]:
        x = np.interp(np.log(x), np.log(across), [56, 358]) if log else np.interp(x, across, [56, 358])
        return [f"{left:.1f},{top:.1f}" for left, top in np.broadcast(x, np.interp(y, up, [134, 26]))]

    marks = [tag("polyline", points=" ".join(points(x, y)), class_=kind) for kind, x, y in shapes]
    marks += [tag("text", title, x=56, y=14), tag("text", along, x=207, y=167, text_anchor="middle")]
    for locator, ends, look in (
        (LogLocator(numticks=5) if log and across[1] > 30 * across[0] else MaxNLocator(4), across, _UNDER),
        (MaxNLocator(4), up, _BESIDE),
    ):
        ticks = [tick for tick in locator.tick_values(*ends) if ends[0] <= tick <= ends[1]]
        places = points(ticks, up[0]) if ends is across else points(across[0], ticks)
        marks += [
            tag("text", plain(x), transform=f"translate({at})", **look) for x, at in zip(ticks, places, strict=True)
        ]
    return tag("svg", *marks, viewBox="0 0 380 170", role="img", aria_label=title, class_="panel")

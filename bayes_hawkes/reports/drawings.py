"""The report's figures, as SVG. The browser sets their text, so names are drawn in any script that it knows.

They are those of `plots`, but for the small panels of each edge. Those can be hundreds, which matplotlib would take
a hundred times as long to draw.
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
from bayes_hawkes.plots.style import BLUE, GREY, VERMILION, side
from bayes_hawkes.reports.markup import Markup, joined, tag

_WIDTH, _HEIGHT = 380, 170  # of a panel, in pixels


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
    return tag("svg", Markup(marks), viewBox=box, width=110 * figure.get_figwidth(), role="img", aria_label=title)


def network(edges: pd.DataFrame, names: Sequence[Any]) -> Markup:
    size = side(len(names))
    figure = picture(lambda on: plots.network(edges, on.add_subplot(), nodes=names), "The network", size, size + 0.3)
    return joined([tag("p", "Arrows go from source to target. A wider arrow has a larger weight."), figure])


def curve(frame: pd.DataFrame, title: str, along: str, *, log: bool = False) -> Markup:
    """A kernel's `value` by `lag`, with its band if it has `lower` and `upper`.

    On the log scale, values are multiplied by their lags, so that equal weights still have equal areas.
    """
    if log:
        frame, title = frame.mul(frame["lag"], axis=0).assign(lag=frame["lag"]), f"{title} times its lag"
    band = frame.filter(["lower", "upper"])
    axes = _Axes(frame["lag"], np.append(frame.drop(columns="lag"), 0.0), log=log)
    marks = [axes.line(frame["lag"], 0 * frame["lag"], GREY), axes.line(frame["lag"], frame["value"], BLUE, 2.0)]
    if band.size:
        outline = axes.place(np.append(frame["lag"], frame["lag"][::-1]), np.append(band["lower"], band["upper"][::-1]))
        marks.append(tag("polygon", points=_points(outline), fill=BLUE, opacity=0.2))
    return axes.svg(marks, title, along)


def correlogram(
    bounds: np.ndarray, rates: np.ndarray, mean: float, title: str, along: str, background: Any = ()
) -> Markup:
    """A fitted `background` has a value for each bin, or NaN where its line breaks."""
    axes = _Axes(bounds, np.r_[rates, np.nan_to_num(background), 0.0, mean])
    steps = axes.place(bounds.repeat(2), np.pad(rates.repeat(2), 1))
    marks = [
        tag("polygon", points=_points(steps), fill="#b8bec4"),
        axes.line(bounds[[0, -1]], np.full(2, mean), "#222", dashes="4 3"),
        axes.line(np.zeros(2), axes.y, "#222"),
    ]
    drawn, middles = np.flatnonzero(np.isfinite(background)), (bounds[1:] + bounds[:-1]) / 2
    for run in np.split(drawn, np.flatnonzero(np.diff(drawn) > 1) + 1) if drawn.size else ():
        marks.append(axes.line(middles[run], background[run], VERMILION, 1.5))
    return axes.svg(marks, title, along)


class _Axes:
    """From data to the picture, with x on the log scale if `log`. Points are complex numbers."""

    def __init__(self, x: Any, y: Any, *, log: bool = False) -> None:
        self.x, self.y = (np.min(each) + np.array([0.0, np.ptp(each) or 1.0]) for each in (x, y))
        self.log = log

    def place(self, x: Any, y: Any) -> np.ndarray:
        x, ends = (np.log(each) if self.log else each for each in (x, self.x))
        return np.interp(x, ends, [56, _WIDTH - 22]) + 1j * np.interp(y, self.y, [_HEIGHT - 36, 26])

    def line(self, x: Any, y: Any, colour: str, width: float = 1.0, dashes: str = "none") -> Markup:
        look = {"stroke": colour, "stroke_width": width, "stroke_dasharray": dashes}
        return tag("polyline", points=_points(self.place(x, y)), fill="none", **look)

    def svg(self, marks: list[Markup], title: str, along: str) -> Markup:
        from matplotlib.ticker import LogLocator, MaxNLocator

        texts = [
            tag("text", title, x=56, y=14),
            tag("text", along, x=_WIDTH / 2 + 17, y=_HEIGHT - 3, text_anchor="middle"),
        ]
        across = LogLocator(numticks=7) if self.log and self.x[1] > 30 * self.x[0] else MaxNLocator(4)
        xs, ys = (
            [t for t in locator.tick_values(*ends) if ends[0] <= t <= ends[1]]
            for locator, ends in ((across, self.x), (MaxNLocator(4), self.y))
        )
        for value, at in zip(xs, self.place(xs, 0).real, strict=True):
            texts.append(tag("text", plain(value), x=at, y=_HEIGHT - 20, text_anchor="middle"))
        for value, at in zip(ys, self.place(self.x[0], ys).imag, strict=True):
            texts.append(tag("text", plain(value), x=50, y=at + 4, text_anchor="end"))
        box = f"0 0 {_WIDTH} {_HEIGHT}"
        return tag(
            "svg", *marks, tag("g", *texts, class_="small"), viewBox=box, role="img", aria_label=title, class_="plot"
        )


def _points(points: Any) -> str:
    return " ".join(f"{each.real:.1f},{each.imag:.1f}" for each in points)

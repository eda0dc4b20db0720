"""The report's figures, as SVG. The browser sets their text, so names are drawn in any script that it knows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from bayes_hawkes.plots.style import BLUE, GREEN, GREY, VERMILION
from bayes_hawkes.reports.markup import Markup, tag

MOST_ON_A_CIRCLE = 60  # nodes. Beyond, arrows would hide each other, and a matrix takes their place
_LONGEST_NAME = 16


def network(names: Sequence[Any], edges: pd.DataFrame) -> Markup:
    """`edges` has `source`, `target`, `weight`, `selected` and `sureness`, from zero to one."""
    ends = [pd.Index(names).get_indexer(edges[end]) for end in ("source", "target")]
    graph = scipy.sparse.csr_matrix((edges["selected"].to_numpy(float), ends), (len(names),) * 2)
    graph.eliminate_zeros()
    # Linked nodes are put near each other, where there are too many to find by name.
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph) if len(names) > 12 else np.arange(len(names))
    source, target = (np.argsort(order)[end] for end in ends)
    draw = _circle if len(names) <= MOST_ON_A_CIRCLE else _matrix
    marks = draw([names[node] for node in order.tolist()], edges.assign(start=source, stop=target))
    return tag("svg", *marks, viewBox="0 0 720 720", role="img", aria_label="The network", class_="network")


def _circle(names: Sequence[Any], edges: pd.DataFrame) -> list[Markup]:
    reach, radius = (190.0 if len(names) < 8 else 240.0), min(13.0, 400 / len(names))
    rays = -1j * np.exp(2j * np.pi * np.arange(len(names)) / len(names))
    places, largest, marks = 360 + 360j + reach * rays, edges["weight"].abs().quantile(0.9) or 1.0, []
    for edge in edges.sort_values("sureness").itertuples():
        first, last, width = places[edge.start], places[edge.stop], 0.8 + 2.4 * min(abs(edge.weight) / largest, 1.0)
        bends = np.full(2, (first + last) / 2 * 0.8 + 0.2 * (360 + 360j) + 0.1j * (last - first))
        if edge.start == edge.stop:
            bends = first - rays[edge.start] * (22 + 2.5 * radius) * np.exp([0.55j, -0.55j])
        outwards = np.exp(1j * np.angle(bends - [first, last]))
        tip, back = last + radius * outwards[1], (5 + 2 * width) * outwards[1]
        shaft = f"M{_points([first + radius * outwards[0]])} C{_points([*bends, tip + back])}"
        dashes = "none" if edge.selected else "4 4"
        line = tag("path", d=shaft, fill="none", stroke=_colour(edge), stroke_width=width, stroke_dasharray=dashes)
        head = tag("polygon", points=_points(tip + back * np.array([0, 1 + 0.4j, 1 - 0.4j])), fill=_colour(edge))
        marks.append(tag("g", _title(edge), line, head, opacity=0.15 + 0.8 * edge.sureness))
    for name, ray, place in zip(names, rays, places, strict=True):
        at, left = place + (radius + 6) * ray, ray.real < -1e-9
        turn = np.angle(ray, deg=True) + 180 * left if len(names) > 12 else 0.0
        upright = len(names) <= 12 and abs(ray.real) < 0.2
        look = {"text_anchor": "middle" if upright else "end" if left else "start", "dominant_baseline": "middle"}
        at += 6 * ray * upright
        marks.append(tag("circle", tag("title", name), cx=place.real, cy=place.imag, r=radius, class_="node"))
        marks.append(tag("text", _short(name), transform=f"translate({_points([at])}) rotate({turn:.1f})", **look))
    return marks


def _matrix(names: Sequence[Any], edges: pd.DataFrame) -> list[Markup]:
    step = 600 / len(names)
    side, marks = max(step, 3.0), [tag("rect", x=110, y=110, width=600, height=600, class_="frame")]
    for edge in edges.itertuples():
        box = {"x": 110 + step * edge.start, "y": 110 + step * edge.stop, "width": side, "height": side}
        marks.append(tag("rect", _title(edge), **box, fill=_colour(edge), opacity=0.15 + 0.85 * edge.sureness))
    for node in range(0, len(names), -(-len(names) // 45)):
        name, place = _short(names[node]), 114 + step * (node + 0.5)
        marks.append(tag("text", name, x=105, y=place, text_anchor="end", class_="small"))
        marks.append(tag("text", name, transform=f"translate({place:.1f} 105) rotate(-90)", class_="small"))
    return marks


def curve(frame: pd.DataFrame, title: str, *, log: bool = False, along: str = "lag") -> Markup:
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


def correlogram(bounds: np.ndarray, rates: np.ndarray, mean: float, title: str, background: Any = ()) -> Markup:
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
    return axes.svg(marks, title, "time from the source's event")


def beside_lasso(edges: pd.DataFrame) -> Markup:
    """`edges` also has `lasso_weight` and `lasso_selected`."""
    both = np.r_[edges["weight"], edges["lasso_weight"], 0.0]
    axes = _Axes(both, both, 420, 400)
    marks = [axes.line(axes.x, axes.x, GREY)]
    for edge, at in zip(edges.itertuples(), axes.place(edges["lasso_weight"], edges["weight"]), strict=True):
        colour = BLUE if edge.selected and edge.lasso_selected else GREEN if edge.selected else VERMILION
        marks.append(tag("circle", _title(edge), cx=at.real, cy=at.imag, r=3.5, fill=colour, opacity=0.7))
    return axes.svg(marks, "posterior weight", "lasso weight")


def lines(curves: Sequence[tuple[Any, Any, str]], title: str, along: str, *, log: bool, mark: Any = ()) -> Markup:
    """Each curve is its x, its y and its colour. Dashed lines stand at each x in `mark`."""
    xs, ys, _ = zip(*curves, strict=True)
    axes = _Axes(np.concatenate([*xs, [] if log else [0.0]]), np.concatenate([*ys, [0.0]]), height=220, log=log)
    marks = [axes.line(np.full(2, x), axes.y, "#222", dashes="4 3") for x in mark]
    return axes.svg([*marks, *(axes.line(x, y, colour, 2.0) for x, y, colour in curves)], title, along)


class _Axes:
    """From data to the picture, with x on the log scale if `log`. Points are complex numbers."""

    def __init__(self, x: Any, y: Any, width: int = 380, height: int = 170, *, log: bool = False) -> None:
        self.x, self.y = (np.min(each) + np.array([0.0, np.ptp(each) or 1.0]) for each in (x, y))
        self.width, self.height, self.log = width, height, log

    def place(self, x: Any, y: Any) -> np.ndarray:
        x, ends = (np.log(each) if self.log else each for each in (x, self.x))
        return np.interp(x, ends, [56, self.width - 22]) + 1j * np.interp(y, self.y, [self.height - 36, 26])

    def line(self, x: Any, y: Any, colour: str, width: float = 1.0, dashes: str = "none") -> Markup:
        look = {"stroke": colour, "stroke_width": width, "stroke_dasharray": dashes}
        return tag("polyline", points=_points(self.place(x, y)), fill="none", **look)

    def svg(self, marks: list[Markup], title: str, along: str) -> Markup:
        from matplotlib.ticker import LogLocator, MaxNLocator

        texts = [
            tag("text", title, x=56, y=14),
            tag("text", along, x=self.width / 2 + 17, y=self.height - 3, text_anchor="middle"),
        ]
        across = LogLocator(numticks=7) if self.log and self.x[1] > 30 * self.x[0] else MaxNLocator(4)
        xs, ys = (
            [t for t in locator.tick_values(*ends) if ends[0] <= t <= ends[1]]
            for locator, ends in ((across, self.x), (MaxNLocator(4), self.y))
        )
        for value, at in zip(xs, self.place(xs, 0).real, strict=True):
            texts.append(tag("text", f"{value:.3g}", x=at, y=self.height - 20, text_anchor="middle"))
        for value, at in zip(ys, self.place(self.x[0], ys).imag, strict=True):
            texts.append(tag("text", f"{value:.3g}", x=50, y=at + 4, text_anchor="end"))
        box = f"0 0 {self.width} {self.height}"
        return tag(
            "svg", *marks, tag("g", *texts, class_="small"), viewBox=box, role="img", aria_label=title, class_="plot"
        )


def _points(points: Any) -> str:
    return " ".join(f"{each.real:.1f},{each.imag:.1f}" for each in points)


def _colour(edge: Any) -> str:
    return VERMILION if edge.weight < 0 else BLUE


def _title(edge: Any) -> Markup:
    return tag("title", f"{edge.source} → {edge.target}: weight {edge.weight:.3g}")


def _short(name: Any) -> str:
    return text if len(text := str(name)) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"

"""Colours, labels and axes that all figures share."""

from __future__ import annotations

import functools
import unicodedata
from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLACK, GREY = "#000000", "#999999"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY)
BACKGROUND: dict[str, Any] = {"color": GREY, "linewidth": 0.5, "alpha": 0.6}  # curves without a name

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

_LONGEST_LABEL = 24
_MOST_LABELS = 100


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    """The given axes, or new ones on a figure of this size in inches."""
    import matplotlib.pyplot as plt

    if ax is None:
        return plt.subplots(figsize=(width, height), layout="constrained")[1]
    if not isinstance(ax, plt.Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got a {type(ax).__name__}.")
    return ax


def label(name: Any) -> str:
    """A name as plain text on one line: a `$` does not start mathtext."""
    text, half = " ".join(str(name).split()), _LONGEST_LABEL // 2
    if len(text) > _LONGEST_LABEL:
        text = f"{text[:half]}…{text[1 - half :]}"
    return text.replace("$", r"\$")


def with_fonts(plot: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Gives text in Chinese, Japanese or Korean a font that has it, if the machine has one."""

    @functools.wraps(plot)
    def drawing(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Drawn:
        from matplotlib.text import Text

        drawn: Any = plot(*arguments, **keywords)
        for text in drawn.figure.findobj(Text):
            if wide := "".join(each for each in text.get_text() if unicodedata.east_asian_width(each) in "WF"):
                text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, map(_font_with, wide)))])
        return drawn

    return drawing


@functools.cache
def _font_with(character: str) -> str | None:
    return next((name for name, characters in _wide_fonts() if ord(character) in characters), None)


@functools.cache
def _wide_fonts() -> list[tuple[str, Container[int]]]:
    from matplotlib import font_manager

    files = {font.name: font.fname for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name}
    maps = ((name, font_manager.get_font(file).get_charmap()) for name, file in sorted(files.items()))
    return [(name, characters) for name, characters in maps if any(ord(each) in characters for each in "中あ한")]


def colour_range(values: np.ndarray, between: np.ndarray, selected: np.ndarray) -> tuple[float, bool, str]:
    """The top of a colour scale, whether it has negative values, and which of its ends some value passes.

    Self-edges are often far the largest, so the edges `between` nodes set the top if any of them is selected.
    """
    sizes, signed = np.where(np.isfinite(values), np.abs(values), 0.0), bool((values < 0).any())
    top = sizes[between | ~(selected & between).any()].max(initial=0.0) or 1.0
    return top, signed, "neither" if top >= sizes.max(initial=0.0) else "both" if signed else "max"


def side(n_nodes: int) -> float:
    """Inches that leave room for a label on each node."""
    return float(np.clip(3.6 + 0.055 * n_nodes, 4.2, 9.1))


def labelled_nodes(n_nodes: int, inches: float) -> tuple[range, float]:
    """The nodes that get a label along a line of this length, and the font's size in points."""
    most = int(np.clip(72 * inches / 4.5, 1, _MOST_LABELS))
    shown = range(0, n_nodes, -(-n_nodes // most))
    return shown, float(np.clip(0.9 * 72 * inches / len(shown), 4.5, 10))


def inches(ax: Axes) -> np.ndarray:
    """The width and height of the axes."""
    return np.array(ax.bbox.size) / ax.figure.dpi


def name_ticks(axis: Axis, names: Sequence[Any], length: float, **text: Any) -> None:
    """Put node k's name at k, on an axis of `length` inches."""
    shown, size = labelled_nodes(len(names), length)
    axis.set_ticks(list(shown), [label(names[node]) for node in shown], fontsize=size, **text)
    axis.set_tick_params(length=2, pad=2)


def positions(names: Sequence[Any], wanted: Sequence[Any] | None) -> np.ndarray:
    """Where the `wanted` nodes are among `names`; None wants all."""
    if wanted is None:
        return np.arange(len(names))
    wanted = [wanted] if np.ndim(wanted) == 0 else list(wanted)
    codes = {str(name): code for code, name in enumerate(names)}
    if not wanted:
        raise ValueError("The list of nodes is empty. Name at least one, or leave it out.")
    if unknown := [name for name in wanted if str(name) not in codes]:
        raise ValueError(f"There is no node {unknown[0]!r}. The first nodes are {list(names[:8])}.")
    return np.array([codes[str(name)] for name in wanted])


def line(index: int) -> dict[str, Any]:
    """The look of the `index`-th named curve. Dashes tell curves apart where colour does not."""
    dashes = ("-", "--", "-.", ":")[(index // 2 + index // len(PALETTE) * 2) % 4]
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": dashes, "zorder": 3}


def legend(ax: Axes, handles: Sequence[Any]) -> None:
    """Beside the axes, where it hides nothing. Given as handles, names that begin with `_` are kept."""
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")

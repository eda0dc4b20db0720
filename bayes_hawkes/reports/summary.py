"""The report's opening: what was found and whether to trust it, for a reader who does not use Python."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.calendar import as_dates
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted
from bayes_hawkes.data.units import plain
from bayes_hawkes.reports.markup import Markup, bullets, joined, tag
from bayes_hawkes.results.base import Result

_STRONGEST = 5
_TERMS = (
    "A node is one kind of event, such as one alarm or one neuron's spikes. An edge means that the events of one node, "
    "the source, help to predict those of another, the target. That is no proof of a cause: something that was not "
    "recorded may drive both."
)


def with_warnings(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """What it returns, and its warnings, which belong on the page."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = function(*arguments)
    return found, [str(each.message) for each in caught if issubclass(each.category, UserWarning)]


def doubts_of(result: Result, events: Events) -> list[str]:
    """The result's warnings, and what the reader of the file warned of."""
    read = [each.text for each in (*result.findings, *events._findings) if each.kind == "reading"]
    return list(dict.fromkeys([*result.warnings, *read]))


def in_full(doubts: Sequence[str]) -> Markup:
    text = "Their advice is for whoever ran the analysis."
    return joined([tag("h3", "The warnings in full"), tag("p", text), bullets(doubts)] * bool(doubts))


def recording(events: Events) -> str:
    """How many events there are, and when they were recorded."""
    text = f"The recording has {counted(len(events), 'event')} of {counted(events.n_nodes, 'node')}"
    text += f" in {counted(events.n_trials, 'trial')} of up to" if events.n_trials > 1 else " over"
    text += f" {length(events._clock, events.durations.max())}"
    if "date" in events._clock.kind:
        first, last = as_dates(events._clock, np.array([events.starts.min(), events._ends.max()]))
        return f"{text}, from {when(events._clock, first)} to {when(events._clock, last)}."
    return f"{text}." + " The times came without a unit, so all lags are in theirs." * (not events._seconds_per_unit)


def strongest(edges: pd.DataFrame, clock: Clock, meaning: str) -> Markup:
    """A sentence for each of the strongest of these edges, and the `meaning` of their weights."""
    between, sentences = edges[edges["source"] != edges["target"]], []
    ranked = (between if len(between) else edges).sort_values("weight", key=abs, ascending=False)
    for edge in ranked.head(_STRONGEST).to_dict("records"):
        rate = ["its own rate"] if edge["source"] == edge["target"] else ["the rate of ", tag("b", edge["target"])]
        lag = f", typically {length(clock, edge['lag'])} later" if "lag" in edge else ""
        size = f". The weight is {plain(edge['weight'], 2)}"
        if "lower" in edge:
            size += f" (95% interval {plain(edge['lower'], 2)} to {plain(edge['upper'], 2)})"
        verb = " lowers " if edge["weight"] < 0 else " raises "
        sentences.append(joined([tag("b", edge["source"]), verb, *rate, lag, size, "."]))
    return joined([tag("h3", "The strongest edges"), bullets(sentences), tag("p", meaning)] * bool(sentences))


def summary(found: str, details: Markup, converged: bool, doubts: Sequence[str], rejected: int | None) -> Markup:
    """`rejected` counts the nodes that fail the goodness of fit, and is None if that was not tested.

    A warning's first sentence says what is wrong. The rest is for the analyst, and is left to the checks.
    """
    reasons = [re.split(r"(?<=\.) (?=[A-Z])", text)[0] for text in doubts]
    if rejected:
        reasons.append(
            f"The model describes the timing of {counted(rejected, 'node')} poorly, which can make false edges."
        )
    verdict = (
        "The method raised no warning." if rejected is None else "The computation settled, and no check raised a doubt."
    )
    if not converged:
        verdict = "Do not rely on these edges yet: the computation did not settle on an answer."
    elif reasons:
        verdict = "Read these edges with care: the computation settled, but there are doubts."
    more = [bullets(reasons), tag("p", "The checks, further down, give the details and what can be done.")]
    trust = tag(
        "div", tag("strong", verdict), *more * bool(reasons), class_="doubt" if reasons or not converged else "fine"
    )
    return joined([tag("p", found, class_="lead"), trust, details, tag("p", _TERMS)])


def length(clock: Clock, value: float) -> str:
    text = clock.lag(value)
    return text if clock.seconds_per_unit else f"{text} time unit{'s' * (text != '1')}"


def when(clock: Clock, time: Any) -> str:
    """A date, or a time on the events' own clock."""
    if isinstance(time, pd.Timestamp):
        return f"{time:%H:%M:%S %Z}".strip() + f" on {time.day} {time:%B %Y}"
    return f"time {time:,.10g}" if (unit := clock.seconds_per_unit) is None else f"{time * unit:,.10g} seconds"

"""The report's section on root causes."""

from functools import partial

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted
from bayes_hawkes.predictive.attribution import incidents
from bayes_hawkes.reports.markup import Markup, joined, table, tag
from bayes_hawkes.reports.summary import length, when, with_warnings
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior

_LARGEST = 10
_METHOD = (
    "Each event was traced back through its likeliest causes. Those that lead to the same first event, the root, form "
    "a cascade. That is an approximation, which may split a real cascade. The probability is that no earlier event "
    "caused the root."
)


def root_causes(result: Result, events: Events) -> tuple[str, Markup]:
    """A sentence for the opening, and the section."""
    if not isinstance(result, Fit | Posterior):
        return "", tag("p", "This method judges edges, and does not trace single events back to their causes.")
    if not (result.model.link_function.is_identity and result.model.kernel.additive):
        return "", tag("p", "In this model effects do not simply add up, so an event has no one cause to trace.")
    found, doubts = with_warnings(incidents, result, events)
    if (found := found[found["size"] > 1]).empty:
        return "", tag("p", "No event is likelier to have been caused by another than to have come by itself.")
    roots = found.groupby("node")["size"].agg(cascades="size", events_in_them="sum", largest="max")
    roots = roots.sort_values("events_in_them", ascending=False).reset_index()
    largest = found.nlargest(_LARGEST, "size").rename(columns={"time": "began", "size": "events"})
    if largest["duration"].dtype.kind == "m":
        largest["duration"] = events._length(largest["duration"], "duration")
    top, moment = largest.to_dict("records")[0], partial(when, events._clock)
    headline = (
        f"Going by each event's likeliest cause, the largest cascade began with an event of {top['node']} "
        f"at {moment(top['began'])}. It had {top['events']:,} events over {length(events._clock, top['duration'])}."
    )
    cascades = table(
        largest.drop(columns=["node", "nodes"] * (events.n_nodes == 1)),
        began=moment,
        duration=events._clock.lag,
        nodes=lambda names: ", ".join(map(str, names[:3])) + f" and {len(names) - 3} more" * (len(names) > 3),
    )
    parts = [tag("p", _METHOD), *[tag("h3", "Which nodes start cascades"), table(roots)] * (events.n_nodes > 1)]
    parts += [tag("h3", f"The largest of {counted(len(found), 'cascade')}"), cascades]
    return headline, joined([*parts, *(tag("p", text, class_="note") for text in doubts)])

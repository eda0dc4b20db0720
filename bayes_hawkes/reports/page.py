"""The report's sections."""

import os
import warnings
from collections.abc import Mapping
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._files import atomic_path
from bayes_hawkes.comparisons.lasso import compare_lasso
from bayes_hawkes.comparisons.result import LassoComparison
from bayes_hawkes.correlograms.result import Pairwise
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted
from bayes_hawkes.predictive.rescaling import goodness_of_fit
from bayes_hawkes.reports import drawings
from bayes_hawkes.reports.evidence import evidence
from bayes_hawkes.reports.lasso import beside_lasso
from bayes_hawkes.reports.markup import Markup, facts, joined, table, tag
from bayes_hawkes.reports.study import study_sections
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.study import Study

_MOST_ROWS = 3000
_DOUBTFUL = 0.2  # the probability from which an edge that is not selected is still drawn


def report(
    result: Result | Study,
    events: Events | Mapping[Any, Events],
    path: str | os.PathLike,
    *,
    lasso: Fit | LassoComparison | None = None,
) -> None:
    """Write one HTML file that opens offline: what was found, how far to trust it, and the evidence.

    Args:
        result: From `sample`, `fit`, `score_test`, `pairwise` or `sample_across`.
        events: The events that it was made from, or for a study its mapping of recordings.
        path: The file. An existing one is replaced whole or not at all.
        lasso: A fit to show beside a posterior, or what `compare_lasso` made of it. By default that is called.

    Example:
        >>> bh.report(bh.fit(events, model), events, "report.html")
    """
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    if isinstance(result, Study):
        if lasso is not None:
            raise ValueError("A study's report has no lasso. For one recording, report on study[label].")
        found, complaints, sections = study_sections(result, events)
        sections = {"What was found": _summary(found, result.converged, [*result.warnings, *complaints]), **sections}
    else:
        _checks.instance("result", result, Result, "sample(events) or fit(events)")
        sections = _sections(result, fitted_events(result, cast(Events, events)), lasso)
    with atomic_path(path) as scratch:
        scratch.write_text(_page({title: body for title, body in sections.items() if body}), "utf-8", "replace")


def _sections(result: Result, events: Events, lasso: Any) -> dict[str, Markup | None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        checks = goodness_of_fit(result, events) if isinstance(result, Fit | Posterior) else None
        complaints = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
        if isinstance(result, Posterior) and not isinstance(lasso, LassoComparison):
            lasso = compare_lasso(result, events, lasso=lasso)
    edges = result.edges()
    edges = edges.assign(sureness=edges.get("probability", 1.0 * edges["selected"]))
    edges = edges.iloc[np.lexsort((-edges["weight"].abs(), -edges["sureness"].round(2)))]
    return {
        "What was found": _found(result, edges, [*result.warnings, *complaints], checks),
        "The data": _data(events, result),
        "The model": facts(line for line in result._lines() if line[0] not in ("data", "edges", "found", "warning")),
        "The network": _network(result, edges),
        "The edges": _edges(result, edges),
        "The evidence for each edge": evidence(result, events, edges.query("selected")),
        "The posterior beside the lasso": lasso and beside_lasso(result, lasso),
        "The checks": None if checks is None else _checked(result, checks),
    }


def _page(sections: dict[str, Markup]) -> str:
    files = resources.files(__package__)
    style, script = (Markup((files / name).read_text(encoding="utf-8")) for name in ("page.css", "page.js"))
    meta = Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">')
    body = [tag("section", tag("h2", title), content) for title, content in sections.items()]
    footer = tag("footer", f"Written by bayes_hawkes {version('bayes-hawkes')}.")
    head = tag("head", meta, tag("title", "Who drives whom"), tag("style", style))
    return "<!doctype html>" + tag(
        "html", head, tag("body", tag("h1", "Who drives whom"), *body, footer, tag("script", script)), lang="en"
    )


def _found(result: Result, edges: pd.DataFrame, doubts: list[str], checks: pd.DataFrame | None) -> Markup:
    chosen = edges.query("selected")
    between = chosen[chosen["source"] != chosen["target"]]
    found = [f"{counted(len(between), 'edge')} between different nodes, among {counted(len(result.names), 'node')}."]
    if inhibiting := (between["weight"] < 0).sum():
        found.append(f"Of those, {inhibiting:,} lower the target's rate.")
    if own := len(chosen) - len(between):
        found.append(f"The own past matters for {counted(own, 'node')}.")
    if len(between):
        top = between.loc[between["weight"].abs().idxmax()]
        found.append(f"The strongest is {top['source']} → {top['target']}, at a typical lag of {top['lag']:.2g}.")
    if "probability" in edges and len(chosen):
        found.append(
            f"If the model is right, about {(1 - chosen['probability']).sum():.1f} of the selected edges are false."
        )
    if isinstance(result, Pairwise):
        found.append("This is an approximation, which looks at each pair's correlogram.")
    elif isinstance(result, Fit):
        found.append("This is a point estimate, which does not say how sure each edge is.")
    return _summary(" ".join(found), result.converged, doubts, checked=checks is not None)


def _summary(found: str, converged: bool, doubts: list[str], checked: bool = True) -> Markup:
    verdict = "The computation converged, and no check raised a doubt." if checked else "It raised no warning."
    if not converged:
        verdict = "Do not rely on these edges yet: the computation did not converge."
    elif doubts:
        verdict = "Read these edges with care: the computation converged, but there are warnings."
    meaning = (
        "An edge means that one node's events help to predict another's. That is no proof of a cause: something that "
        "was not recorded may drive both."
    )
    trust = tag(
        "div",
        tag("strong", verdict),
        tag("ul", *(tag("li", each) for each in doubts)),
        class_="doubt" if doubts else "fine",
    )
    return joined([tag("p", found, class_="lead"), trust, tag("p", meaning)])


def _data(events: Events, result: Result) -> Markup:
    counts = events.counts
    rows = [
        (
            "events",
            f"{len(events):,}, from {counts.min():,} to {counts.max():,} a node",
        ),
        ("time", f"{events.durations.sum():,.6g} in the events' unit, over {counted(events.n_trials, 'trial')}"),
        *((each.kind, each.text) for each in result.findings),
        ("in full", repr(events)),
    ]
    return facts(rows)


def _network(result: Result, edges: pd.DataFrame) -> Markup:
    shown = edges[edges["selected"] | (edges["sureness"] >= _DOUBTFUL)]
    key = "Blue raises the target's rate, and red lowers it. Point at an edge for its names."
    if "probability" in edges:
        key += f" The paler an edge, the less likely. Those under {_DOUBTFUL} are left out."
    form = "Arrows go from source to target, and are dashed if not selected."
    if len(result.names) > drawings.MOST_ON_A_CIRCLE:
        form = "Each column is a source, and each row a target."
    return joined([tag("p", f"{form} {key}"), drawings.network(result.names, shown)])


def _edges(result: Result, edges: pd.DataFrame) -> Markup:
    listed = edges if len(edges) <= 100 else edges[edges["selected"] | (edges["sureness"] >= 0.05)].head(_MOST_ROWS)
    part = f" These are the {len(listed):,} likeliest of {len(edges):,} candidates." * (len(listed) < len(edges))
    text = f"{result._weight_meaning()}{part} Click a heading to sort."
    return joined([tag("p", text), table(listed.drop(columns=["sureness", "positive", "negative"], errors="ignore"))])


def _checked(result: Any, checks: pd.DataFrame) -> Markup:
    text = (
        f"If the model is right, each node's events look random on the clock of its fitted rate. That test rejects "
        f"{checks['rejected'].sum():,} of {counted(len(checks), 'node')}."
    )
    shown = checks[["node", "events", "expected", "p_value", "rejected", "problem"]]
    if isinstance(result, Posterior) and not result.approximate:
        text += " The sampler has settled if r hat is under 1.05 and ess, the effective draws, over 100."
        shown = shown.assign(**{name: result.diagnostics[name].to_numpy() for name in ("r_hat", "ess")})
    return joined([tag("p", text), table(shown.sort_values("p_value"))])

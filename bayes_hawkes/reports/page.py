"""The report's sections."""

import os
from collections.abc import Mapping
from functools import partial
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_hawkes import _checks, plots
from bayes_hawkes._files import atomic_path
from bayes_hawkes.comparisons.lasso import compare_lasso
from bayes_hawkes.comparisons.result import LassoComparison
from bayes_hawkes.correlograms.result import Pairwise
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import counted
from bayes_hawkes.predictive.rescaling import goodness_of_fit
from bayes_hawkes.reports.causes import root_causes
from bayes_hawkes.reports.drawings import network, picture
from bayes_hawkes.reports.evidence import evidence
from bayes_hawkes.reports.lasso import beside_lasso
from bayes_hawkes.reports.markup import Markup, facts, folded, joined, table, tag
from bayes_hawkes.reports.study import study_sections
from bayes_hawkes.reports.summary import doubts_of, in_full, recording, strongest, summary, with_warnings
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.study import Study

_MOST_ROWS = 3000
_MOST_ON_A_CIRCLE = 60  # nodes. Beyond, arrows would hide each other, and a matrix takes their place


def report(
    result: Result | Study,
    events: Events | Mapping[Any, Events],
    path: str | os.PathLike,
    *,
    lasso: Fit | LassoComparison | None = None,
) -> None:
    """Write one HTML file that opens offline, for a reader who does not use Python.

    It says what was found and how far to trust it. Then come the network, the root causes, the checks and the evidence.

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
        sections = study_sections(result, events)
    else:
        _checks.instance("result", result, Result, "sample(events) or fit(events)")
        sections = _sections(result, fitted_events(result, cast(Events, events)), lasso)
    with atomic_path(path) as scratch:
        scratch.write_text(_page({title: body for title, body in sections.items() if body}), "utf-8", "replace")


def _sections(result: Result, events: Events, lasso: Any) -> dict[str, Markup | None]:
    checks, complaints = None, list[str]()
    if isinstance(result, Fit | Posterior):
        checks, complaints = with_warnings(goodness_of_fit, result, events)
    if isinstance(result, Posterior) and not isinstance(lasso, LassoComparison):
        lasso = with_warnings(partial(compare_lasso, lasso=lasso), result, events)[0]
    edges = result.edges()
    sureness = edges.get("probability", 1.0 * edges["selected"])
    edges = edges.iloc[np.lexsort((-edges["weight"].abs(), edges["source"] == edges["target"], -sureness.round(2)))]
    chosen, doubts = edges.query("selected"), doubts_of(result, events)
    rejected = None if checks is None else checks["rejected"].sum()
    headline, causes = root_causes(result, events)
    opening = summary(
        f"{_found(result, chosen)} {headline}",
        joined([strongest(chosen, result._clock, result._weight_meaning()), tag("p", recording(events))]),
        result.converged,
        doubts if rejected else [*doubts, *complaints],
        rejected,
    )
    lines = [line for line in result._lines() if line[0] != "warning" and line[1] not in doubts]
    checked = [
        *([] if checks is None else _checked(result, checks)),
        in_full([*doubts, *complaints]),
        beside_lasso(result, lasso) if lasso else "",
        folded("The model, and how it was fitted", facts(lines)),
    ]
    return {
        "What was found": opening,
        "The network": _network(result, edges),
        "The root causes": causes,
        "The checks": joined(checked),
        "The evidence for each edge": evidence(result, events, chosen),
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


def _found(result: Result, chosen: pd.DataFrame) -> str:
    between = chosen[chosen["source"] != chosen["target"]]
    own, found = len(chosen) - len(between), []
    if len(result.names) == 1:
        found.append(
            f"The rate of {result.names[0]} {'depends' if own else 'does not seem to depend'} on its own past."
        )
    else:
        found.append(f"The analysis found {counted(len(between), 'edge')} between different nodes.")
    if inhibiting := (between["weight"] < 0).sum():
        found.append(f"In {inhibiting:,} of those, the source makes the target's events less likely.")
    if own and len(result.names) > 1:
        found.append(f"Another {counted(own, 'edge')} {'goes' if own == 1 else 'go'} from a node to itself.")
    if "probability" in chosen and len(chosen):
        false = (1 - chosen["probability"]).sum()
        count = f"about {false:,.0f}" if false >= 1 else "fewer than one"
        found.append(f"If the model is right, expect {count} of all these to be false.")
    if isinstance(result, Pairwise):
        found.append("This is an approximation, which looks at one pair of nodes at a time.")
    elif isinstance(result, Fit):
        found.append("This is a single best estimate, which does not say how sure each edge is.")
    elif isinstance(result, Posterior) and result.approximate:
        found.append("This is an approximation, whose intervals are too narrow.")
    return " ".join(found)


def _network(result: Result, edges: pd.DataFrame) -> Markup:
    if len(result.names) <= _MOST_ON_A_CIRCLE:
        figure = network(result, len(result.names)) if len(result.names) > 1 else ""
    else:
        figure = picture(lambda on: plots.matrix(result, on.add_subplot()), "The network", 7.5, 6.5)
    likely = edges["selected"] | (edges.get("probability", 0.0) >= 0.05)
    listed = edges if len(edges) <= 100 else edges[likely].head(_MOST_ROWS)
    part = f" These are the {len(listed):,} likeliest of {len(edges):,} candidates." * (len(listed) < len(edges))
    text = f"The lag is the typical time from a source's event to its effect.{part} Click a heading to sort."
    columns = dict.fromkeys([*listed.filter(["source", "target", "weight", "standard_error", "lag"]), *listed])
    listed = listed[list(columns)].drop(columns=["positive", "negative", "probability_error"], errors="ignore")
    return joined([figure, tag("p", text), table(listed, lag=result._clock.lag)])


def _checked(result: Any, checks: pd.DataFrame) -> list[Markup]:
    text = (
        "If the model is right, nothing is left to explain in the timing of each node's events. A test of that rejects "
        f"{checks['rejected'].sum():,} of {counted(len(checks), 'node')}."
    )
    shown = checks[["node", "events", "expected", "p_value", "rejected", "problem"]]
    if isinstance(result, Posterior) and not result.approximate:
        text += " The computation has settled if r hat is under 1.05 and ess, the effective draws, over 100."
        shown = shown.assign(**{name: result.diagnostics[name].to_numpy() for name in ("r_hat", "ess")})
    return [tag("p", text), table(shown.sort_values("p_value"))]

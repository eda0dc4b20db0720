"""The sections of a report on many recordings."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.labels import counted, preview
from bayes_hawkes.plots.style import BLUE, GREY, VERMILION
from bayes_hawkes.predictive.rescaling import goodness_of_fit
from bayes_hawkes.reports import drawings
from bayes_hawkes.reports.markup import Markup, facts, joined, table, tag
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.study import Study

_MOST_EDGES, _MOST_CURVES, _MOST_ROWS = 100, 24, 3000
_DOUBTFUL = 0.2  # the probability from which an edge that is not selected is still shown
_STEP, _MARGIN = 18, (230, 100)  # of the grid of edges and recordings, in pixels


def study_sections(study: Study, recordings: Any) -> tuple[str, list[str], dict[str, Markup | None]]:
    """What was found, the checks' complaints, and the other sections."""
    if not isinstance(recordings, Mapping) or {*map(str, recordings)} != {*map(str, study)}:
        raise ValueError(f"Pass the mapping that the study was made from, with the labels {preview(study.labels)}.")
    rows, complaints, given = [], [], {str(label): events for label, events in recordings.items()}
    for label, posterior in study.items():
        events = fitted_events(posterior, given[str(label)])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rejected = goodness_of_fit(posterior, events)["rejected"].sum()
        complaints += [f"In {label!r}: {each.message}" for each in caught if issubclass(each.category, UserWarning)]
        sizes = events.n_nodes, (~events.given).sum(), posterior.edges()["selected"].sum(), rejected
        rows.append((str(label), *sizes, posterior._mixing[:, 0].max(), posterior._mixing[:, 1].min()))
    checks = pd.DataFrame(rows, columns=["recording", "nodes", "events", "edges", "nodes_rejected", "r_hat", "ess"])
    population = study.population().sort_values("probability", ascending=False, kind="stable")
    shown, meaning = population[population["probability"] >= _DOUBTFUL], study._posteriors[0]._weight_meaning()
    found = f"{counted(len(study), 'recording')} on {counted(len(study.names), 'node')} have"
    found += f" from {checks['edges'].min():,} to {checks['edges'].max():,} edges each."
    if study.ordered:
        found += f" Probably {counted(int((population['changed'] > 0.5).sum()), 'edge')} changed."
        legend = "The weight is an edge's mean while it is there, and the prevalence the share of recordings with it."
    else:
        found += f" The population has {counted(int(population['selected'].sum()), 'edge')}."
        legend = "The weight is typical of subjects with the edge, and the prevalence the chance that a new one has it."
    key = (
        "Arrows go from source to target. Blue raises the target's rate, and red lowers it. The paler, the less likely."
    )
    checked = (
        "If the model is right, each node's events look random on the clock of its fitted rate; the table counts the "
        "nodes that fail that test. The sampler has settled if r hat is under 1.05 and ess, the effective draws, "
        "over 100."
    )
    sections = {
        "The model": facts(line for line in study._lines() if line[0] not in ("edges", "warning")),
        "The network at any time" if study.ordered else "The population's network": joined(
            [
                tag("p", key),
                drawings.network(study.names, shown.assign(sureness=shown["probability"])),
                tag("p", f"{meaning} {legend} Edges with a probability under {_DOUBTFUL} are left out."),
                table(shown.head(_MOST_ROWS)),
            ]
        ),
        "Edges by recording": _grid(study),
        "Weights through time": _curves(study) if study.ordered else None,
        "How alike the recordings are": table(study.hyperparameters()),
        "The checks": joined([tag("p", checked), table(checks)]),
    }
    return found, complaints, sections


def _grid(study: Study) -> Markup | None:
    edges, count = study._notable(_MOST_EDGES)
    if not count:
        return None
    (left, top), marks = _MARGIN, []
    for place, label in enumerate(study):
        at = f"translate({left + _STEP * place + 4} {top - 12}) rotate(-90)"
        marks.append(tag("text", str(label)[:14], transform=at, class_="small"))
    for row, own in edges.groupby("row"):
        name, y = f"{own['source'].iloc[0]} → {own['target'].iloc[0]}", top + _STEP * row
        marks.append(tag("text", name[:36], x=left - 14, y=y + 4, text_anchor="end", class_="small"))
        for edge in own.itertuples():
            words = f"{name} in {edge.recording}: weight {edge.weight:.3g}, probability {edge.probability:.2f}"
            centre, colour = {"cx": left + _STEP * edge.place, "cy": y}, VERMILION if edge.weight < 0 else BLUE
            ring = tag("circle", **centre, r=7, fill="white", stroke=GREY, stroke_width=0.5)
            marks.append(
                tag("g", tag("title", words), ring, tag("circle", **centre, r=7 * edge.probability**0.5, fill=colour))
            )
    rows = edges["row"].nunique()
    width, height = left + _STEP * len(study), top + _STEP * rows
    text = (
        f"For {rows:,} of the {counted(count, 'edge')} that some recording selects: the fuller a ring, the likelier "
        "the edge. A recording that lacks one of the nodes has no ring. Point at one for its weight."
    )
    figure = tag(
        "svg", *marks, viewBox=f"0 0 {width} {height}", width=width, role="img", aria_label="Edges by recording"
    )
    return joined([tag("p", text), figure])


def _curves(study: Study) -> Markup | None:
    edges, count = study._notable(_MOST_CURVES)
    times, panels = study._bounds(), []
    bounds = np.arange(len(study))[:, None] + [-0.5, 0.5] if times is None else times - times[0, 0]
    for _, own in edges.groupby("row"):
        steps = own.loc[own.index.repeat(2), ["weight", "lower", "upper"]].rename(columns={"weight": "value"})
        chance = study._ever_changed[study._ends(own)][0]
        title = f"{own['source'].iloc[0]} → {own['target'].iloc[0]}: changed with probability {chance:.2f}"
        along = "recording, from zero" if times is None else "time since the start"
        panels.append(drawings.curve(steps.assign(lag=bounds[own["place"]].ravel()), title, along=along))
    text = f"For {len(panels)} of those {count:,}, with their 95% bands. Those that changed come first."
    return joined([tag("p", text), *panels]) if panels else None

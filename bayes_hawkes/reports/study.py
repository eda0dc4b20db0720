"""The sections of a report on many recordings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_hawkes import plots
from bayes_hawkes.data.labels import counted, preview
from bayes_hawkes.plots.style import BLUE, ORANGE
from bayes_hawkes.predictive.rescaling import goodness_of_fit
from bayes_hawkes.reports.drawings import network, picture
from bayes_hawkes.reports.markup import Markup, facts, folded, joined, percent, scrolling, table, tag
from bayes_hawkes.reports.summary import doubts_of, in_full, strongest, summary, with_warnings
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.study import Study

_MOST_EDGES, _MOST_ROWS = 100, 3000
_DOUBTFUL = 0.2  # the probability from which an edge that is not selected is still listed


def study_sections(study: Study, recordings: Any) -> dict[str, Markup | None]:
    if not isinstance(recordings, Mapping) or {*map(str, recordings)} != {*map(str, study)}:
        raise ValueError(f"Pass the mapping that the study was made from, with the labels {preview(study.labels)}.")
    given, first = {str(label): events for label, events in recordings.items()}, study._posteriors[0]
    rows, doubts, complaints = [], list(study.warnings), []
    for label, posterior in study.items():
        events = fitted_events(posterior, given[str(label)])
        tests, caught = with_warnings(goodness_of_fit, posterior, events)
        doubts += [f"In {label!r}: {text}" for text in doubts_of(posterior, events) if text not in posterior.warnings]
        complaints += [f"In {label!r}: {text}" for text in caught]
        sizes = events.n_nodes, (~events.given).sum(), posterior.edges()["selected"].sum(), tests["rejected"].sum()
        rows.append((str(label), *sizes, posterior._mixing[:, 0].max(), posterior._mixing[:, 1].min()))
    checks = pd.DataFrame(rows, columns=["recording", "nodes", "events", "edges", "nodes_rejected", "r_hat", "ess"])
    population = study.population().sort_values("probability", ascending=False, kind="stable")
    shown, meaning = population[population["probability"] >= _DOUBTFUL], first._weight_meaning()
    found = f"{counted(len(study), 'recording')} on {counted(len(study.names), 'node')} have"
    fewest, most = checks["edges"].min(), checks["edges"].max()
    found += f" from {fewest:,} to" * int(fewest < most) + f" {counted(most, 'edge')} each."
    if study.ordered:
        found += f" Probably {counted(int((population['changed'] > 0.5).sum()), 'edge')} changed."
        legend = "The weight is an edge's mean while it is there, and the prevalence the share of recordings with it."
    else:
        found += f" The population has {counted(int(population['selected'].sum()), 'edge')}."
        legend = "The weight is typical of subjects with the edge, and the prevalence the chance that a new one has it."
    edges = strongest(population.query("selected"), first._clock, f"{meaning} {legend}")
    rejected = checks["nodes_rejected"].sum()
    checked = (
        "If the model is right, nothing is left to explain in the timing of each node's events; the table counts the "
        "nodes that fail a test of that. The computation has settled if r hat is under 1.05 and ess, the effective "
        "draws, over 100."
    )
    model = folded("The model, and how it was fitted", facts(line for line in study._lines() if line[0] != "warning"))
    return {
        "What was found": summary(found, edges, study.converged, doubts if rejected else doubts + complaints, rejected),
        "The network at any time" if study.ordered else "The population's network": joined(
            [
                network(population, len(study.names)),
                tag("p", f"Edges with a probability under {_DOUBTFUL:.0%} are left out."),
                table(shown.head(_MOST_ROWS), changed=percent),
            ]
        ),
        "Edges by recording": _grid(study),
        "Weights through time": _curves(study) if study.ordered else None,
        "How alike the recordings are": table(study.hyperparameters()),
        "The checks": joined([tag("p", checked), table(checks), in_full([*doubts, *complaints]), model]),
    }


def _grid(study: Study) -> Markup | None:
    edges, count = study._notable(_MOST_EDGES)
    rows = []
    for _, own in edges.groupby("row"):
        name, cells = f"{own['source'].iloc[0]} → {own['target'].iloc[0]}", [tag("td", data_value=0)] * len(study)
        for edge in own.itertuples():
            words = f"{name} in {edge.recording}: weight {edge.weight:.3g}, probability {edge.probability:.2f}"
            shade = f"background: {ORANGE if edge.weight < 0 else BLUE}{round(110 * edge.probability):02x}"
            cells[edge.place] = tag("td", f"{edge.weight:.2g}", title=words, style=shade, data_value=edge.weight)
        rows.append([tag("td", name), *cells])
    text = (
        f"The weights of {len(rows):,} of the {counted(count, 'edge')} that some recording selects. The darker a cell, "
        "the likelier the edge. It is empty if the recording lacks one of the nodes."
    )
    heads = [tag("th", "edge"), *(tag("th", label, class_="number") for label in study)]
    return joined([tag("p", text), scrolling(heads, rows)]) if rows else None


def _curves(study: Study) -> Markup:
    return picture(lambda on: plots.weights_through_time(study, on.add_subplot()), "Weights through time", 7.4, 4.0)

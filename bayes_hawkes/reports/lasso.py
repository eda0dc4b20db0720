"""The report's section on the lasso."""

import pandas as pd

from bayes_hawkes.comparisons.result import REASONS, LassoComparison
from bayes_hawkes.plots.comparisons import KINDS, METHODS
from bayes_hawkes.reports import drawings
from bayes_hawkes.reports.markup import Markup, facts, joined, table, tag
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.comparison import compare_edges
from bayes_hawkes.results.fit import Fit

_MOST_ROWS = 500


def beside_lasso(result: Result, other: Fit | LassoComparison) -> Markup:
    if isinstance(other, Fit):  # beside a result that is no posterior
        return _weights(compare_edges(posterior=result, lasso=other).edges, other)
    parts = [_weights(other.edges, other.lasso), tag("p", " ".join([other._headline(), *other._remarks()]))]
    if other.path is not None and len(other.path) > 1:
        parts.append(_counts(other.path, "strength", "lasso's strength, over the chosen one", [1.0]))
    if len(other.thresholds) > 1:
        parts.append(_counts(other.thresholds.iloc[1:], "min_weight", "least weight of an edge, for both", []))
    if other.precision_recall is not None and len(known := other.precision_recall.dropna()):
        curves = [(own["recall"], own["precision"], METHODS[str(name)]) for name, own in known.groupby("method")]
        parts.append(drawings.lines(curves, "precision: posterior green, lasso red", "recall", log=False))
    if len(odd := other.disagreements):
        part = f" These are the largest {_MOST_ROWS}." * (len(odd) > _MOST_ROWS)
        text = f"They differ on these edges. The strength is the nearest at which the lasso would agree.{part}"
        shown = odd.head(_MOST_ROWS).assign(rival=odd["rival"].map(lambda name: "" if name is None else str(name)))
        meanings = facts((reason, words) for reason, words in REASONS.items() if reason in set(odd["reason"]))
        unused = [] if odd["rival"].notna().any() else ["rival", "similarity"]
        parts += [tag("p", text), table(shown.drop(columns=unused)), meanings]
    if other.held_out is not None:
        text = "The log predictive density of each node's held-out events, in nats. Higher is better."
        gains = other.held_out["posterior"] - other.held_out["lasso"]
        parts += [tag("p", text), table(other.held_out.assign(difference=gains).reset_index())]
    return joined(parts)


def _weights(edges: pd.DataFrame, lasso: Fit) -> Markup:
    edges = edges.rename(columns=lambda name: name.removeprefix("posterior_")).query("selected | lasso_selected")
    kinds = ("selected & lasso_selected", "~lasso_selected", "~selected")
    both, ours, theirs = (len(edges.query(kind)) for kind in kinds)
    text = (
        f"The lasso is another way to pick edges, and shrinks their weights. Both pick {both:,} (blue), only the "
        f"posterior {ours:,} (green), and only the lasso {theirs:,} (red)."
    ) + " The lasso did not converge." * (not lasso.converged)
    return joined([tag("p", text), drawings.beside_lasso(edges)])


def _counts(counts: pd.DataFrame, along: str, words: str, mark: list[float]) -> Markup:
    curves = [(counts[along], counts[kind], colour) for kind, colour in KINDS.items()]
    return drawings.lines(curves, "edges picked, in the same colours", words, log=True, mark=mark)

"""The report's part on the lasso."""

from bayes_hawkes import plots
from bayes_hawkes.comparisons.result import REASONS, LassoComparison
from bayes_hawkes.plots.comparisons import agreement_on
from bayes_hawkes.reports.drawings import picture
from bayes_hawkes.reports.markup import Markup, facts, folded, table, tag
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.fit import Fit

_MOST_ROWS = 500


def beside_lasso(result: Result, other: Fit | LassoComparison) -> Markup:
    lasso = other if isinstance(other, Fit) else other.lasso
    text = "The lasso is another way to pick edges, and shrinks their weights."
    parts = [
        tag("p", text + " The lasso did not converge." * (not lasso.converged)),
        picture(lambda on: plots.weights(on.add_subplot(), posterior=result, lasso=lasso), "Both weights", 5.0, 4.6),
    ]
    if isinstance(other, LassoComparison):
        parts += _comparison(other)
    return folded("A second opinion, from the lasso", *parts)


def _comparison(other: LassoComparison) -> list[Markup]:
    parts = [tag("p", " ".join([other._headline(), *other._remarks()]))]
    parts.append(picture(lambda figure: agreement_on(figure, other), "How many edges each selects"))
    if len(odd := other.disagreements):
        part = f" These are the largest {_MOST_ROWS}." * (len(odd) > _MOST_ROWS)
        text = f"They differ on these edges. The strength is the nearest at which the lasso would agree.{part}"
        meanings = facts((reason, words) for reason, words in REASONS.items() if reason in set(odd["reason"]))
        unused = [] if odd["rival"].notna().any() else ["rival", "similarity"]
        parts += [tag("p", text), table(odd.head(_MOST_ROWS).drop(columns=unused)), meanings]
    if other.held_out is not None:
        text = "The log predictive density of each node's held-out events, in nats. Higher is better."
        gains = other.held_out["posterior"] - other.held_out["lasso"]
        parts += [tag("p", text), table(other.held_out.assign(difference=gains).reset_index())]
    return parts

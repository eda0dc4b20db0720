"""What a comparison with the lasso found."""

import html
from dataclasses import dataclass

import pandas as pd

from bayes_hawkes.results.comparison import Comparison
from bayes_hawkes.results.fit import Fit

REASONS = {
    "near-copy": "The other method gives the weight to a rival source, whose past looks much the same to the target.",
    "borderline": "The posterior itself is unsure.",
    "shrinkage": "The lasso selects it under a weaker penalty.",
    "least effect": "Both give it a weight, and only one of those counts as large enough.",
    "weak penalty": "A stronger penalty drops it, and keeps the target's edges that both select.",
    "unexplained": "None of the usual reasons fits.",
}
_MOST_PRINTED = 10


@dataclass(frozen=True, eq=False, repr=False)
class LassoComparison(Comparison):
    """What `compare_lasso` returns: a `Comparison` of "posterior" and "lasso", with these further attributes.

    Attributes:
        lasso: The fit. With the posterior's model, its `min_z` counts the posterior's standard errors.
        terms: In words, the model and the least effect that the two were held to.
        path: One row per `strength`, as a multiple of each target's chosen one, from an empty network to a full one.
            It counts the edges that `both`, the `posterior_only` and the `lasso_only` select, and those on which they
            `agree`. None if the lasso followed no path.
        thresholds: The same counts for each `min_weight`, which replaces the least effect on both sides.
        disagreements: One row per edge that is `selected_by` one side alone, with its `probability`, both weights, the
            nearest `strength` at which the lasso would agree, and the likely `reason`, by these rules of thumb:

            - "near-copy": the other side gives the weight to the `rival` source, whose past looks the same to the
              target. Their correlation, the `similarity`, is 0.7 or more.
            - "borderline": the probability is from 0.2 to 0.8.
            - "shrinkage": the lasso selects it under a weaker penalty.
            - "least effect": both give it a weight, and only one of those counts as large enough.
            - "weak penalty": a stronger one drops it, and keeps the target's edges that both select.
            - "unexplained": none of those.
        precision_recall: With a truth, each `method`'s `precision` and `recall` at each `cut`: the posterior's least
            probability, or the lasso's strength. Else None.
        held_out: With test events, the log predictive density of each node's (node, method), in nats; `summary` has
            the sums. Else None.

    Example:
        >>> bh.compare_lasso(bh.sample(events, model), events).path.columns.tolist()
        ['strength', 'both', 'posterior_only', 'lasso_only', 'agree']
    """

    lasso: Fit
    terms: str
    path: pd.DataFrame | None
    thresholds: pd.DataFrame
    disagreements: pd.DataFrame
    precision_recall: pd.DataFrame | None
    held_out: pd.DataFrame | None

    def _remarks(self) -> list[str]:
        """What the tables say, in sentences."""
        remarks = [self.terms, *(f"The lasso warned: {text}" for text in self.lasso.warnings)]
        if self.path is not None and self.path["agree"].max() > self.edges["agree"].sum():
            best = self.path[self.path["agree"] == self.path["agree"].max()]
            strength = float(f"{min(best['strength'], key=lambda each: max(each, 1 / each)):.2g}")
            remarks.append(f"At {strength:,g} times the lasso's strength they would agree on {best['agree'].max():,}.")
        if len(self.disagreements):
            counts = self.disagreements["reason"].value_counts()
            remarks.append(f"Likely reasons: {', '.join(f'{reason} ({count:,})' for reason, count in counts.items())}.")
        if self.held_out is not None:
            gains = self.held_out["posterior"] - self.held_out["lasso"]
            remarks.append(
                f"On the held-out events the posterior scores {gains.sum():+,.1f} nats against the lasso, and is ahead "
                f"on {(gains > 0).sum():,} of {gains.size:,} nodes."
            )
        return remarks

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._remarks()])

    def _repr_html_(self) -> str:
        shown = self.disagreements.head(_MOST_PRINTED)
        table = shown.to_html(index=False, float_format="{:.3g}".format, na_rep="") if len(shown) else ""
        return f"{super()._repr_html_()}<p>{html.escape(' '.join(self._remarks()))}</p>{table}"

"""Tests and confidence intervals for edges."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from bayes_hawkes import _checks
from bayes_hawkes.results.base import Result


class JointTest(NamedTuple):
    """The test that every edge of a set is absent, and the confidence region of their weights.

    Attributes:
        statistic: About chi-squared if they are all absent.
        df: Its degrees of freedom.
        p_value: Its upper tail.
        few_events: Whether the events are too few to trust that approximation.
        weights: (edge,), the one-step estimates, in the order that the edges were given.
        covariance: (edge, edge), of those estimates.
    """

    statistic: float
    df: int
    p_value: float
    few_events: bool
    weights: np.ndarray
    covariance: np.ndarray

    def contains(self, weights: Any, *, level: float = 0.95) -> bool:
        """Whether `weights` (edge,) lie in the confidence ellipsoid of this `level`."""
        weights = np.atleast_1d(np.asarray(weights, dtype=float))
        if weights.shape != self.weights.shape or not np.isfinite(weights).all():
            raise ValueError(f"weights is {weights}. Give {self.weights.size} finite numbers, one per edge.")
        gap = weights - self.weights
        bound = scipy.stats.chi2.ppf(_checks.fraction("level", level), gap.size)
        return bool(gap @ np.linalg.solve(self.covariance, gap) <= bound)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EdgeTests(Result):
    """What `score_test` returns. It has the attributes of every result, and `joint`.

    `params` is the sparse fit that the tests start from, which can be simulated and checked. The
    weights in `edges()` are one-step estimates: none is shrunk, and any may be negative.

    Attributes:
        joint: If `score_test` was given `edges`, their joint test, with `statistic`, `df`, `p_value`,
            `few_events`, `weights`, `covariance` and `contains(weights, level=0.95)`; else None.

    Example:
        >>> tests = bh.score_test(events, model)
        >>> list(tests.edges().columns)[:8]
        ['source', 'target', 'weight', 'selected', 'p_value', 'q_value', 'lower', 'upper']
    """

    joint: JointTest | None
    _tested: np.ndarray  # (target, source)
    _by_edge: dict[str, np.ndarray]  # each (target, source, 1)
    _by_mark: dict[str, np.ndarray]  # each (target, source, channel)

    def edges(
        self,
        *,
        fdr: float = 0.05,
        correction: str = "bh",
        min_weight: float = 0.0,
        level: float = 0.95,
        by_mark: bool = False,
    ) -> pd.DataFrame:
        """One row per tested edge. Tests are two-sided, and all figures are large-sample approximations.

        Args:
            fdr: An edge is selected if its `q_value` is at most this.
            correction: "bh" (Benjamini and Hochberg) bounds the false discovery rate; "by" (Benjamini
                and Yekutieli) does so under any dependence; "holm" bounds the chance of any false edge.
            min_weight: Test that the weight is at most this in size, and not just that it is zero. Left at
                zero, a model's `min_z` must be passed too, and one over 3 widens the null in proportion.
            level: The coverage of each interval by itself.
            by_mark: Give a row per edge and mark channel, named in a column `mark`.

        Returns:
            `source`, `target`, the one-step `weight`, `selected`, `p_value`, the corrected `q_value`, the interval's
            `lower` and `upper`, `standard_error`, the chi-squared `statistic` for an absent edge with its `df`,
            `few_events`, which marks rows not to be relied on, and the typical `lag` in the sparse fit. An edge that
            the data cannot identify has an infinite interval, and at `df` 0 a p-value of 1.

        Example:
            >>> bh.score_test(events, model).edges(correction="holm").query("selected")["source"].tolist()
            ['cause']
        """
        fdr, level = _checks.fraction("fdr", fdr), _checks.fraction("level", level)
        _checks.positive_number("min_weight", min_weight, allow_zero=True)
        values = self._by_mark if by_mark else self._by_edge
        tested = np.broadcast_to(self._tested[:, :, None], values["weight"].shape)
        table = (
            self._table(by_mark, **values, tested=tested, lag=self._lags(by_mark))
            .query("tested")
            .reset_index(drop=True)
        )
        weight, error, df = (table[name].to_numpy() for name in ("weight", "standard_error", "df"))
        statistic = table["statistic"].to_numpy()
        floor = np.square(0.0 if self.model.min_z is None or min_weight else self.model.min_z)
        # Efron's empirical null, with `min_z` as three standard deviations of an absent edge's z-score.
        p_value = chi_squared_tail(statistic / max(floor.mean() / 3**2, 1.0), df)
        if min_weight:
            # The chance of an estimate this large if the weight is just at the threshold.
            beyond = sum(scipy.stats.norm.sf((np.abs(weight) + s * min_weight) / error) for s in (-1, 1))
            p_value = np.maximum(p_value, beyond)
        q_value, reach = corrected(p_value, df > 0, correction), scipy.stats.norm.isf((1 - level) / 2) * error
        # With more degrees of freedom, it takes a larger statistic to be as rare as `min_z` standard errors are.
        clear = chi_squared_tail(statistic, df) <= scipy.stats.chi2.sf(floor.min(), 1)
        return table.loc[:, :"weight"].assign(
            selected=(q_value <= fdr) & clear,
            p_value=p_value,
            q_value=q_value,
            lower=weight - reach,
            upper=weight + reach,
            **table[["standard_error", "statistic", "df", "few_events", "lag"]],
        )

    def _facts(self) -> dict[str, str]:
        facts = {"method": self.settings["method"], **super()._facts()}
        facts["edges"] += ", at a false discovery rate of 0.05"
        if self.joint is not None:
            facts["joint test"] = f"p = {self.joint.p_value:.3g} on {self.joint.df} degrees of freedom"
        return facts


def chi_squared_tail(statistic: Any, df: Any) -> np.ndarray:
    """The p-value, which is one where there is nothing to test."""
    return np.where(df > 0, scipy.stats.chi2.sf(statistic, np.maximum(df, 1)), 1.0)


def corrected(p_values: np.ndarray, counted: np.ndarray, correction: str) -> np.ndarray:
    """P-values adjusted for the number of `counted` tests; one for the others."""
    _checks.one_of("correction", correction, ("bh", "by", "holm"))
    q_values = np.ones(p_values.size)
    order = np.flatnonzero(counted)[np.argsort(p_values[counted])]
    if correction == "holm":
        q_values[order] = np.maximum.accumulate(p_values[order] * np.arange(order.size, 0, -1))
    elif order.size:
        q_values[order] = scipy.stats.false_discovery_control(p_values[order], method=correction)
    return np.minimum(q_values, 1.0)

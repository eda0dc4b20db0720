"""Whether chains have mixed: rank-normalized split R-hat and bulk effective sample size (Vehtari et al. 2021).

ArviZ has both, and a test holds these to its values. They are computed here because every target needs them at least
once: ArviZ takes four times as long (20 ms against 5 for five quantities), and two seconds to import.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
import scipy.stats
from jaxtyping import Float
from numpyro.diagnostics import gelman_rubin

from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.results.monte_carlo import effective_size, probability_errors, split

R_HAT_LIMIT = 1.05
LEAST_ESS = 100
MOST_ERROR = 0.05  # of a probability: that of an even chance, from so many effective draws
_OF_THE_SPLIT = ("scale", "concentration", "basis_inclusion")
SLACK = 1.6  # how far a run may end short of its aim. Without any, one target or another always would by chance

Draws = Float[np.ndarray, "chain draw quantity"]


class Mixing(NamedTuple):
    """The worst over the quantities watched."""

    r_hat: float
    ess: float

    @property
    def failed(self) -> bool:
        return self.r_hat > R_HAT_LIMIT or self.ess < LEAST_ESS


class Goal(NamedTuple):
    """What a run aims at. By default that is 200 effective draws, and an error of 0.025 in any probability."""

    ess: float

    @classmethod
    def of(cls, schedule: Any) -> "Goal":
        total = schedule.chains * schedule.draws
        return cls(max(total / 10, min(1.5 * LEAST_ESS, total / 4)))

    def for_hyperparameters(self) -> "Goal":
        """Their rounds cost every target, so they get just enough to converge."""
        return Goal(min(self.ess, max(0.75 * self.ess, 1.8 * LEAST_ESS)))

    def shortfall(self, found: Mixing, error: float = 0.0) -> float:
        """How many times as long a run should be that has this mixing, and this largest error of a probability."""
        if not np.isfinite(found.r_hat):  # too few draws to tell, or no movement at all
            return 1.0
        # Among chains that mix, R-hat less one falls as the length grows.
        apart = (found.r_hat - 1) / (R_HAT_LIMIT - 1) * min(self.ess / (1.5 * LEAST_ESS), 1.0) * SLACK
        return max(self.ess / max(found.ess, 1.0), 8 * self.ess * error**2, apart)

    def nearly_met(self, found: Mixing, error: float) -> bool:
        """Whether a run may end. By default it then has 125 effective draws, and errors of 0.04 at most."""
        return self.shortfall(found, 0.8 * error) <= SLACK


def mixing(values: Draws) -> Mixing:
    r_hat, ess = each_mixing(values)
    return Mixing(float(r_hat.max()), float(ess.min()))


def reported_mixing(
    columns: Columns,
    draws: scipy.sparse.csr_array,
    chains: int,
    floors: np.ndarray | None = None,
    log_likelihood: np.ndarray | None = None,
    dead_time: np.ndarray | None = None,
) -> tuple[Mixing, float, tuple[int, ...]]:
    """For one target: its mixing, the largest error of an edge's probability, and the sources whose edges fail.

    It watches the baseline, the log-likelihood, and the whole weight of each selected edge and always-on source, but
    for the sources that hold a `dead_time`. As in `edges()`, what is under the `floors` (column,) is no edge. The
    draws are (chain · draw, column).
    """
    lead, total = columns.n_always_on, draws.shape[0]
    edges, sources = np.arange(lead, columns.size), np.arange(columns.n_nodes)
    places = edges, sources.repeat(columns.n_channels * columns.n_basis)

    def by_edge(units: np.ndarray) -> scipy.sparse.csc_array:
        return (draws @ scipy.sparse.csr_array((1 / units[lead:], places), (columns.size, sources.size))).tocsc()

    weights = by_edge(np.ones(columns.size))
    on = weights != 0 if floors is None else abs(by_edge(floors)) > 1
    errors, selected = np.nan_to_num(probability_errors(on, chains)), np.flatnonzero(on.sum(axis=0) > total / 2)
    always_on = draws[:, :lead].toarray()
    slow = columns.by_source(always_on).sum(axis=2)[:, slice(None) if dead_time is None else ~dead_time]
    fits = [] if log_likelihood is None else [log_likelihood.ravel()]
    others = np.column_stack([always_on[:, : columns.n_baseline], slow, *fits])
    watched = np.hstack([weights[:, selected].toarray(), others[:, others.any(axis=0)]])  # some are held at zero
    r_hat, ess = each_mixing(watched.reshape(chains, total // chains, -1))
    failed = selected[((r_hat > R_HAT_LIMIT) | (ess < LEAST_ESS))[: selected.size]]
    in_doubt = np.union1d(failed, np.flatnonzero(errors > MOST_ERROR))
    return Mixing(float(r_hat.max()), float(ess.min())), float(errors.max()), tuple(in_doubt.tolist())


def hyperparameter_mixing(draws: Mapping[str, np.ndarray]) -> list[tuple[str, Mixing, Mixing]]:
    """Each continuous one's name, its mixing, and that as it is judged. A membership can rightly stay the same.

    Where edges pick their time scales, the slab and the scales' chances say how weights are split between neighbouring
    scales, which no edge reports. They need an R-hat of 1.1 and an ESS of 40, and of the chances only the sum does.
    """
    found = []
    for name, values in draws.items():
        if values.dtype.kind == "f" and np.ptp(values):
            values = values.sum(axis=-1) if name == "basis_inclusion" else values
            values = values[:, :, :1] if name.startswith("nuisance") and "nuisance_mean" in draws else values
            own = mixing(values.reshape(*values.shape[:2], -1))
            splits = "basis_inclusion" in draws and name.removeprefix("self_") in _OF_THE_SPLIT
            found.append((name, own, Mixing((1 + own.r_hat) / 2, 2.5 * own.ess) if splits else own))
    return found


def target_mixing(columns: Columns, draws: Draws) -> Mixing:
    return reported_mixing(columns, scipy.sparse.csr_array(draws.reshape(-1, columns.size)), len(draws))[0]


def each_mixing(values: Draws) -> tuple[np.ndarray, np.ndarray]:
    none = np.zeros(values.shape[2])
    if values.shape[1] < 8:
        return none + np.nan, none
    halves = split(values)
    if not np.isfinite(halves).all() or (np.ptp(halves, axis=(0, 1)) == 0).any():
        return none + np.inf, none
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(gelman_rubin(bulk), gelman_rubin(folded)), effective_size(bulk)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(-1, values.shape[-1])
    return scipy.special.ndtri((scipy.stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(values.shape)

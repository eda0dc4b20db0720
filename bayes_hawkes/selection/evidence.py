"""What the screened targets say together: of time scales, of inhibition, and of how noisy a z-score is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.selection.candidates import RATIO
from bayes_hawkes.selection.screen import Screened

CLEAR = 4.5  # standard errors: chance reaches it about once in 300,000 tries
_FEWEST_PAIRS = 20  # from which the spread of their z-scores is worth estimating
_TAME = 1.35  # a spread of z-scores that a hundred pairs do not reach by chance
# Of a model's gain. The deficits of public recordings with no inhibition came to under a fifth of this, and those of
# simulated networks with one weak inhibitory edge to five times as much.
_LEFT_OVER = 0.003
_MOST_BASIS = 16  # that a model keeps, as the cost grows with them
_HAZE_EFFECT = 0.5  # of the target's rate, at the effect's peak
_HAZE_SHARE = 0.1  # of all pairs


class Evidence(NamedTuple):
    """A pair is a screened target and a block of its edges."""

    problem: Problem
    screens: list[Screened]
    z: Float[np.ndarray, "pair basis"]
    weights: Float[np.ndarray, "pair basis"]  # zero unless chosen
    is_self: Bool[np.ndarray, " pair"]
    targets: np.ndarray
    channels: np.ndarray

    @classmethod
    def of(cls, problem: Problem, screens: list[Screened]) -> "Evidence":
        columns = problem.columns
        z = np.vstack([each.z for each in screens])
        weights = np.vstack([columns.blocks(np.bincount(each.chosen, each.weights, columns.size)) for each in screens])
        is_self = np.concatenate([columns.is_self(each.node) for each in screens])
        targets, real = np.repeat([each.node for each in screens], columns.n_blocks), ~np.isnan(z[:, 0])
        channels = np.arange(len(z)) % columns.n_channels
        return cls(problem, screens, z[real], weights[real], is_self[real], targets[real], channels[real])

    @property
    def lags(self) -> Float[np.ndarray, " basis"]:
        return self.problem.model.kernel.typical_lags(1)[0, 0]

    @property
    def score(self) -> float:
        """The log-likelihood, up to a constant, less what it costs to name each chosen column."""
        price = np.log(self.problem.columns.size)
        return sum(each.gain - price * each.chosen.size for each in self.screens)

    def gain_over(self, other: "Evidence") -> float:
        """In nats an event."""
        return (self.score - other.score) / sum(self.problem.events.counts[each.node] for each in self.screens)

    def spreads(self) -> Float[np.ndarray, " basis"]:
        """Of the z-scores of absent edges, which is one if the model is right: Efron's empirical null."""
        absent = self.z[~self.is_self & ~self.weights.any(axis=1)]
        if len(absent) < _FEWEST_PAIRS:
            return np.ones(self.z.shape[1])
        return np.maximum(np.median(np.abs(absent), axis=0) / 0.6745, 1.0)

    def typical_z(self) -> float:
        """The median size of the chosen edges between nodes, in standard errors."""
        sizes = np.abs(self.z * (self.weights != 0))[~self.is_self].sum(axis=1)
        return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0

    def needed(self) -> Bool[np.ndarray, " basis"]:
        """The basis functions whose uses are more than chance would give. If there is none, the likeliest."""
        worth = self._worth().sum(axis=0)
        needed = (worth > np.log(self.z.shape[1]) + 1) & (np.argsort(np.argsort(-worth)) < _MOST_BASIS)
        # Many weak edges add up too: the evidence that one pair in twenty has an effect of a few standard errors.
        z = np.clip(np.abs(self.z) if self.problem.link.signed else self.z, 0, CLEAR)
        together = np.log1p(0.05 * np.expm1(np.log(0.3) + 0.45 * z**2)).sum(axis=0)
        return needed | ((together == together.max()) & (not needed.any() or together.max() > 2 * CLEAR))

    def hops(self) -> int:
        """The furthest hop whose uses are more than chance would give."""
        hop = self.channels * self.problem.edges.n_groups // self.problem.columns.n_channels
        worth = np.bincount(hop, self._worth().sum(axis=1))
        return int(np.flatnonzero(worth > np.log(self.z.shape[1]) + 1).max(initial=0))

    def _worth(self) -> Float[np.ndarray, "pair basis"]:
        """In nats. It is capped, so that many uses outweigh one."""
        return (self.weights != 0) * np.clip(self.z**2 / 2 - np.log(max(len(self.z), 1)), 0.0, CLEAR**2)

    def offset(self, n_lags: int) -> float:
        """The log of the factor that would put an exponential at the commonest time scale.

        A weight of z standard errors, at a lag that is off by a factor exp(d), leaves its two neighbours with
        z-scores that differ by about correlation · z · d.
        """
        alone = np.flatnonzero(((self.weights != 0).sum(axis=1) == 1) & self.weights[:, 1 : n_lags - 1].any(axis=1))
        if not alone.size:
            return 0.0
        place = np.abs(self.weights[alone]).argmax(axis=1)
        below, z, above = (self.z[alone, place + step] for step in (-1, 0, 1))
        places = place + np.clip((above - below) / (2 * np.sqrt(RATIO) / (1 + RATIO) * z * np.log(RATIO)), -1, 1)
        near = np.abs(places - np.bincount(place, z**2).argmax()) < 1
        centre = np.average(places[near], weights=z[near] ** 2) if near.any() else 0.0
        return float((centre - np.round(centre)) * np.log(RATIO))

    def deficits(self) -> Bool[np.ndarray, " pair"]:
        """Where clearly too few events follow the source's, at a scale at which absent edges behave well.

        Where they do not, nodes are active at different times, which also makes deficits. So does a target that is
        silent at times, and that deficit grows up to the slowest scale.
        """
        spreads, grows = self.spreads(), self.z.argmin(axis=1) == self.lags.argmax()
        return ((self.z < -CLEAR * spreads) & (spreads < _TAME)).any(axis=1) & ~grows

    def refractory(self) -> float:
        """The share of targets that inhibit themselves."""
        return float(self.deficits()[self.is_self].mean()) if self.is_self.any() else 0.0

    def suspects(self) -> Float[np.ndarray, " pair"]:
        """For each pair of nodes with a deficit and no excitation, the size of its z-score. For the others, zero."""
        spreads = self.spreads()
        sizes = -np.where(spreads < _TAME, self.z / spreads, 0.0).min(axis=1)
        return sizes * (self.deficits() & ~self.is_self & ~self.weights.any(axis=1))

    def may_inhibit(self) -> bool:
        """Whether those deficits are more than a slight misfit leaves, which grows with what the model explains."""
        return np.maximum(self.suspects() ** 2 - CLEAR**2, 0.0).sum() / 2 > _LEFT_OVER * max(self.score, 0.0)

    def inhibitions(self, suspects: Float[np.ndarray, " pair"]) -> int:
        """How many of a linear model's suspects are clearly negative here.

        Wald's z collapses where inhibition leaves no events at all, so for a deep deficit the sign is enough.
        """
        z = (self.z * (self.weights != 0)).sum(axis=1)
        return int((((z < -CLEAR) & (suspects > 0)) | ((self.weights.sum(axis=1) < 0) & (suspects > 2 * CLEAR))).sum())

    def haze(self) -> Bool[np.ndarray, " basis"]:
        """The slow scales, if fast effects are strong and sparse while slower ones are weak and widespread."""
        problem, lags = self.problem, self.lags
        rates = problem.rates[self.targets, None]
        heights = problem.model.kernel.area_and_height(problem.timeline.horizon)[1]
        effects = np.abs(self.weights * heights * problem.link.slope(rates) / rates)[~self.is_self]
        strong = 0.0
        for lag in np.unique(lags):
            band = effects[:, np.isclose(lags, lag, atol=0)]
            if np.count_nonzero(band) >= 3:
                # By sums of squares, since a median would let the haze outvote the strong effects among it.
                if (band[band >= _HAZE_EFFECT] ** 2).sum() < (band**2).sum() / 2:
                    break
                strong = lag
        slow, squares = lags > 1.01 * strong, (self.z * (self.weights != 0))[~self.is_self] ** 2
        # A fast effect may only be correcting the shape of a slow edge, so it must be clear, and its pair's main one.
        fast_edges = squares[:, ~slow].sum(axis=1) > np.maximum(squares[:, slow].sum(axis=1), CLEAR**2)
        return slow & bool(fast_edges.sum() >= 3 and effects[:, slow].any(axis=1).mean() > _HAZE_SHARE)

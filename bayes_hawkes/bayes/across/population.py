"""The prior of the edges' paths, as a hyperparameter. Self-edges have values of their own."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc, betaincinv, betaln, expit, log_expit, ndtr

from bayes_hawkes.bayes.across.joint import paths_of
from bayes_hawkes.bayes.across.paths import REACH, PathPrior
from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.shared.base import (
    Conditional,
    Hyperparameter,
    Named,
    Points,
    Targets,
    by_kind,
    for_each,
    overrelaxed,
)
from bayes_hawkes.bayes.shared.slab import lattice_step

_SPREAD, _SPREAD_DOUBT = 0.3, 0.7  # the median of the subjects' spread of log sizes, and the spread of its own log
_SHAPE, _SHAPE_DOUBT = 5.0, 1.2  # the median of a - 1, and the spread of its log
_SPREADS, _POWERS = (0.02, 10.0), 7  # the range of the spread, and how many values a stretch chooses among
_FLIPS = (0.5, 4.5)  # the beta prior of the chance that a size is negative

Paths = Float[np.ndarray, "target chain block recording"]


@dataclass(frozen=True)
class Population(Hyperparameter):
    count: int  # of recordings
    kinds: Bool[np.ndarray, " kind"]  # those that there are edges of

    @classmethod
    def start(cls, targets: Targets, count: int, chains: int) -> Self:  # type: ignore[override]
        values = cls.first_values(targets, count) | {"flips": np.array(targets.signed * _FLIPS[0] / sum(_FLIPS))}
        return cls(for_each(chains, values), count, targets.kinds.sum(axis=(0, 1)) > 0)

    @classmethod
    @abstractmethod
    def first_values(cls, targets: Targets, count: int) -> Named:
        """Of one chain, with the sizes' `spread`."""

    @abstractmethod
    def chains(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """The first two fields of each edge's `PathPrior`, led by (target, chain, block)."""

    @abstractmethod
    def learned(self, targets: Targets, paths: Paths, rng: np.random.Generator) -> Named:
        """Its own values, drawn given the paths."""

    @classmethod
    @abstractmethod
    def typical_sizes(
        cls,
        variables: Named,
        target: int,
        is_self: np.ndarray,
        paths: np.ndarray,
        present: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's typical size and prevalence (chain, draw, block), or zeros if it is none of the population's.

        The `paths` are (chain, draw, block, recording). `present` (block, recording) says which have both nodes.
        """

    def powers(self, rng: np.random.Generator) -> Float[np.ndarray, "chain power"]:
        """To which all sizes may be raised, with their spread growing by that factor. None if that is not learned."""
        return np.ones((len(self.values["spread"]), 0))

    def stretched(
        self, paths: Paths, powers: np.ndarray, heights: np.ndarray, rng: np.random.Generator
    ) -> tuple[Self, np.ndarray]:
        """A Gibbs step among those powers, given the rest of the log posterior (chain, power). Also gives its picks.

        Where the events say little of each size, the spread could not otherwise go far, since the sizes hold it.
        """
        spreads, count = self.values["spread"][:, None] * powers, (paths != 0).sum(axis=(0, 2, 3))[:, None]
        furthest = np.abs(np.log(np.abs(paths) + (paths == 0))).max(axis=(0, 2, 3))[:, None]
        possible = (
            (furthest * powers < REACH) & (spreads > _SPREADS[0]) & (spreads < _SPREADS[1]) & np.isfinite(heights)
        )
        heights = np.where(possible | (powers == 1), heights + _log_spread(np.log(spreads), count), -np.inf)
        picks = (heights + rng.gumbel(size=heights.shape)).argmax(axis=1)
        return replace(self, values=self.values | {"spread": spreads[np.arange(picks.size), picks]}), picks

    def priors(self, targets: Targets) -> PathPrior:
        classes, chances = self.chains(targets)
        shared = (np.broadcast_to(self.values[name][:, None], classes.shape[:3]) for name in ("spread", "flips"))
        return PathPrior(classes, chances, *shared)

    def give(self, targets: Targets, prior: Conditional) -> Conditional:
        classes, chances = self.chains(targets)
        log_empty = np.log1p(-chances[..., 0]) + (self.count - 1) * np.log1p(-chances[..., 1])
        return prior._replace(inclusion=_inside(-(classes * np.expm1(log_empty)).sum(axis=3)))

    def draw(self, targets: Targets, points: Points, rng: np.random.Generator) -> Named:
        paths = paths_of(targets.columns, points)
        new = paths * (np.diff(paths, prepend=0.0) != 0)
        flips = rng.beta(_FLIPS[0] + (new < 0).sum(axis=(0, 2, 3)), _FLIPS[1] + (new > 0).sum(axis=(0, 2, 3)))
        return self.values | self.learned(targets, paths, rng) | {"flips": targets.signed * _inside(flips)}

    def _by_kind(self, values: Named) -> Named:
        return by_kind(values, dict.fromkeys(values, self.kinds))


class Subjects(Population):
    """Recordings in no order, each of which has a size of its own for every edge that it has.

    With the chance `inclusion` an edge is one of the population's. Its prevalence then has the prior Beta(a, 1), whose
    `mean_prevalence` is a half or more. Any other edge turns up in a recording with the chance `own_inclusion`.
    """

    @classmethod
    def first_values(cls, targets: Targets, count: int) -> Named:
        """The `logs` are of the odds of those two chances, and of a - 1."""
        logs = np.vstack([-np.log(cls._absences(targets)), np.log([_SHAPE] * 2)])
        return {
            "logs": logs,
            "prevalence": np.full(targets.is_self.shape, 0.8, np.float32),
            "spread": np.array(_SPREAD),
        }

    @staticmethod
    def _absences(targets: Targets) -> Float[np.ndarray, "2 kind"]:
        """The b of the two chances' Beta(1, b) priors."""
        return np.array([[sparsity(targets.columns.n_blocks), 2.0], [2 * sparsity(targets.columns.n_blocks), 8.0]])

    def chains(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        shared, own = (targets.by_block(expit(self.values["logs"][:, k])) for k in range(2))
        has = np.stack([own, self.values["prevalence"].swapaxes(0, 1)], axis=3)
        return np.stack([1 - shared, shared], axis=3), np.stack([has, has, 1 - has, has], axis=4)

    def learned(self, targets: Targets, paths: Paths, rng: np.random.Generator) -> Named:
        """With the memberships and prevalences summed out, edges differ only in how many recordings have them."""
        had, have = (paths != 0).sum(axis=3), np.arange(self.count + 1)
        counts, logs = (
            np.stack([targets.totals(1.0 * (had == k)) for k in have], axis=2),
            [*self.values["logs"].swapaxes(0, 1)],
        )

        def by_membership(logs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            inclusion, own, a = logs[0][..., None], logs[1][..., None], 1 + np.exp(logs[2][..., None])
            outside = log_expit(-inclusion) + have * own + self.count * log_expit(-own)
            return outside, log_expit(inclusion) + np.log(a) + betaln(a + have, 1 + self.count - have)

        for which in range(3):

            def log_density(tried: np.ndarray, which: int = which) -> np.ndarray:
                total = (counts * np.logaddexp(*by_membership([*logs[:which], tried, *logs[which + 1 :]]))).sum(axis=-1)
                if which == 2:
                    return total - ((tried - np.log(_SHAPE)) / _SHAPE_DOUBT) ** 2 / 2
                return total + log_expit(tried) + self._absences(targets)[which] * log_expit(-tried)

            logs[which] = lattice_step(logs[which], log_density, 1 + counts @ (have > 0) / 4, (1e-6, 1e6), rng)
        outside, within = by_membership(logs)
        odds = np.take_along_axis(targets.by_block(within - outside), had[..., None], axis=3)[..., 0]
        shared = rng.logistic(size=had.shape) < odds
        prevalence = rng.beta(1 + targets.by_block(np.exp(logs[2])) + had * shared, 1 + (self.count - had) * shared)
        found = {"logs": np.stack(logs, axis=1), "prevalence": _inside(prevalence).swapaxes(0, 1).astype(np.float32)}
        return found | {"spread": self._spread(paths, rng)}

    def powers(self, rng: np.random.Generator) -> Float[np.ndarray, "chain power"]:
        """A lattice, on which the present spread is any point with equal chance."""
        shape = len(self.values["spread"]), 1
        return np.exp((np.arange(_POWERS) - rng.integers(_POWERS, size=shape)) * 0.03 * 10 ** rng.random(shape))

    def _spread(self, paths: Paths, rng: np.random.Generator) -> np.ndarray:
        count = (paths != 0).sum(axis=(0, 2, 3))[:, None]
        squares = (np.log(np.abs(paths) + (paths == 0)) ** 2).sum(axis=(0, 2, 3))[:, None]

        def log_density(at: np.ndarray) -> np.ndarray:
            return _log_spread(at, count) - count * at - squares * np.exp(-2 * at) / 2

        logs = lattice_step(np.log(self.values["spread"])[:, None], log_density, 2 + 2 * count, _SPREADS, rng)
        return np.exp(logs[:, 0])

    def variables(self) -> Named:
        inclusion, own, a = np.moveaxis(self.values["logs"], 1, 0)
        named = {"inclusion": expit(inclusion), "own_inclusion": expit(own), "mean_prevalence": 1 - 1 / (2 + np.exp(a))}
        return self._by_kind(named) | {"spread": self.values["spread"]} | {f"_{k}": x for k, x in self.values.items()}

    @classmethod
    def typical_sizes(
        cls,
        variables: Named,
        target: int,
        is_self: np.ndarray,
        paths: np.ndarray,
        present: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moves sum the memberships out, so they are drawn here."""
        (shared, own), had = np.moveaxis(variables["_logs"][..., :2, 1 * is_self], 2, 0), (paths != 0).sum(axis=3)
        prevalence, lacked = variables["_prevalence"][:, :, target], paths.shape[3] - had
        odds = shared + had * (np.log(prevalence) - log_expit(own)) + lacked * (np.log1p(-prevalence) - log_expit(-own))
        member = (rng.logistic(size=odds.shape) < odds) & present.any(axis=1)
        return 1.0 * member * ((paths != 0) & present).any(axis=3), prevalence * member


class Epochs(Population):
    """Recordings in order, such as stretches of time. An edge is in the first with the chance `inclusion`."""

    @classmethod
    def first_values(cls, targets: Targets, count: int) -> Named:
        # If the spread were learned, sizes could come to differ by next to nothing, and any edge might change for free.
        counts = cls._counts(targets, count)
        return {"chances": counts[0] / counts.sum(axis=0), "spread": np.array(0.5)}

    @staticmethod
    def _counts(targets: Targets, count: int) -> Float[np.ndarray, "2 kind 4"]:
        """The beta priors of the four chances, of which the last is given that the edge does not end.

        One edge in three or four is expected to change in all the recordings.
        """
        absences, stays = np.array([sparsity(targets.columns.n_blocks), 2.0]), np.full(2, 2.0 * count)
        return np.array([[[1.0, 0.5, 0.5, 0.5]] * 2, np.column_stack([absences, stays * absences, stays + 0.5, stays])])

    def _chances(self) -> Named:
        first, begins, ends, resizes = np.moveaxis(self.values["chances"], 2, 0)
        return {"inclusion": first, "begins": begins, "ends": ends, "resizes": resizes * (1 - ends)}

    def chains(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        chances = targets.by_block(np.stack([*self._chances().values()], axis=2))[..., None, :]
        return np.ones(chances.shape[:4]), chances

    def learned(self, targets: Targets, paths: Paths, rng: np.random.Generator) -> Named:
        before, after = paths[..., :-1], paths[..., 1:]
        was, now = before != 0, after != 0
        tried = np.ones_like(was[..., :1]), ~was, was, was & now
        happened = was[..., :1], ~was & now, was & ~now, was & now & (after != before)
        trials, hits = (np.dstack([targets.totals(1.0 * x.sum(axis=3)) for x in each]) for each in (tried, happened))
        counts = self._counts(targets, self.count)[:, None] + [hits, trials - hits]
        return {"chances": _inside(betaincinv(*counts, overrelaxed(betainc(*counts, self.values["chances"]), rng)))}

    def variables(self) -> Named:
        return self._by_kind(self._chances())

    @classmethod
    def typical_sizes(
        cls,
        variables: Named,
        target: int,
        is_self: np.ndarray,
        paths: np.ndarray,
        present: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        have = ((paths != 0) & present).sum(axis=3)
        return (paths * present).sum(axis=3) / np.maximum(have, 1), have / np.maximum(present.sum(axis=1), 1)


def _log_spread(logs: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The log prior of the spread's log, with the constant that so many sizes have from their bounds."""
    return -(((logs - np.log(_SPREAD)) / _SPREAD_DOUBT) ** 2) / 2 - count * np.log(2 * ndtr(REACH * np.exp(-logs)) - 1)


def _inside(chances: np.ndarray) -> np.ndarray:
    """Clear of zero and one in float32."""
    return np.clip(chances, 1e-9, 1 - 1e-6)

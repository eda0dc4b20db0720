"""Sampling the shared quantities with the edges, from draws that each target has made by itself.

A target's draws under the reference are a pool. The state is the shared quantities and one draw from each pool. A
step proposes another draw of each pool at random, and accepts it by the ratio of its densities under the current
values and under the reference; the likelihood has cancelled. Then each quantity is drawn given those draws. This is
the two-stage sampler of Lunn, Barrett, Sweeting and Thompson (2013). Its error is Monte Carlo error, and vanishes as
the pools grow.

It works while the posterior of the quantities hardly changes any one target's. The share of accepted proposals
measures that. Where it is low, a small problem widens its pools (`gibbs.widening`). Failing that, a quantity is
plugged in, and the result says so.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import issparse

from bayes_hawkes.bayes.diagnostics import LEAST_ESS, Mixing, mixing
from bayes_hawkes.bayes.runs import Schedule, repeats
from bayes_hawkes.bayes.shared.base import WALKERS, Shared
from bayes_hawkes.likelihood.problem import Problem

_SETTLING = 60  # steps between rounds of warm-up, and before the first that is kept
_MOST_THINNING = 40  # much is needed where events are few, and the edges say little of the quantities
_ESS_GOAL = 0.08  # of the draws
_LEAST_ACCEPTANCE = 0.1  # log weights then have a spread of 2.3, which leaves a pool of 2,000 about ten that count
_TRIES = 12  # proposals in one step on a widened pool, most of whose draws suit other values
_MOST_REPEATS = 4.0  # which alone would leave a fifth of the draws effective

Pools = list[Float[np.ndarray, "target draw summary"] | None]  # for each quantity
Offsets = Float[np.ndarray, "target draw"]  # the log of the density that a pool was drawn from, over the reference's
Picks = Int[np.ndarray, "walker target"]


class Joint(NamedTuple):
    quantities: list[Shared]  # each with all its draws as its walkers, or with none if it is plugged in
    picks: Int[np.ndarray, "draw target"]  # which of each target's draws goes with each draw of the quantities
    mixing: Mixing
    plugged_in: list[str]


def pools_of(
    problem: Problem, quantities: Sequence[Shared], targets: Iterable[int], draws: Sequence[Any] | Mapping[int, Any]
) -> Pools:
    """From each target's draws (draw, column), dense or sparse."""
    rows = [
        [each.summarize(problem, target, own) if each.walkers else None for each in quantities]
        for target in targets
        for own in [np.asarray(draws[target].toarray() if issparse(draws[target]) else draws[target], dtype=float)]
    ]
    return [None if column[0] is None else np.stack(column) for column in zip(*rows, strict=True)]


def settle(
    quantities: list[Shared], pools: Pools, rng: np.random.Generator, offsets: Offsets | None = None
) -> tuple[list[Shared], float]:
    """Let the walkers find the posterior. Also returns the share of the proposals that were accepted."""
    if all(pool is None for pool in pools):
        return quantities, 1.0
    walk = _Walk(quantities, pools, rng, offsets)
    accepted = walk.advance(_SETTLING).mean()
    return walk.quantities, accepted


def sample_jointly(quantities: list[Shared], pools: Pools, offsets: Offsets, schedule: Schedule) -> Joint | None:
    """None if the pools are too narrow."""
    return _drawn(_Walk(quantities, pools, schedule.generator(len(offsets)), offsets), schedule)


def sample_or_plug_in(quantities: list[Shared], pools: Pools, n_targets: int, schedule: Schedule) -> Joint:
    rng, quantities, pools = schedule.generator(n_targets), list(quantities), list(pools)
    plugged_in: list[str] = []
    while any(pool is not None for pool in pools):
        walk = _Walk(quantities, pools, rng)
        if (joint := _drawn(walk, schedule)) is not None:
            return joint._replace(plugged_in=plugged_in)
        widest = walk.widest()
        plugged_in += quantities[widest].variables()
        quantities[widest], pools[widest] = replace(quantities[widest], walkers={}), None
    in_order = np.tile(np.arange(schedule.chains * schedule.draws)[:, None], n_targets)
    return Joint(quantities, in_order, Mixing(1.0, np.inf), plugged_in)


def _drawn(walk: "_Walk", schedule: Schedule) -> Joint | None:
    total, thinning = schedule.chains * schedule.draws, 2
    goal = max(_ESS_GOAL * total, min(1.5 * LEAST_ESS, total / 4))
    if walk.advance(_SETTLING).min() < _LEAST_ACCEPTANCE:
        return None
    while True:
        drawn, picks = walk.kept(total, thinning)
        worst = _mixing(drawn, schedule)
        if worst.ess >= goal or not np.isfinite(worst.r_hat) or thinning == _MOST_THINNING:
            return Joint(drawn, picks, worst, []) if max(map(repeats, picks.T)) <= _MOST_REPEATS else None
        thinning = min(int(thinning * max(1.5 * goal / worst.ess, 2.0)), _MOST_THINNING)


class _Walk:
    def __init__(
        self, quantities: list[Shared], pools: Pools, rng: np.random.Generator, offsets: Offsets | None = None
    ) -> None:
        self.quantities, self.rng, self.offsets = list(quantities), rng, offsets
        self.n_targets, self.size = next(pool for pool in pools if pool is not None).shape[:2]
        self.pools = {k: pool.reshape(-1, pool.shape[2]) for k, pool in enumerate(pools) if pool is not None}
        self.references = {k: quantities[k].reference_slopes() for k in self.pools}
        self.picks = self._at_random()

    def advance(self, steps: int) -> Float[np.ndarray, " target"]:
        """Returns the share of the proposals that were accepted in the second half."""
        accepted = []
        for _ in range(steps):
            proposed = np.stack([self._at_random() for _ in range(1 if self.offsets is None else _TRIES)])
            before, self.picks = self.picks, self._metropolis(proposed)
            accepted.append((self.picks != before) | (proposed[0] == before))
            for k in self.pools:
                walkers = self.quantities[k].draw(self._summaries(k, self.picks), self.rng)
                self.quantities[k] = replace(self.quantities[k], walkers=walkers)
        return np.mean(accepted[steps // 2 :], axis=(0, 1))

    def kept(self, total: int, thinning: int) -> tuple[list[Shared], Int[np.ndarray, "draw target"]]:
        """Each walker fills a stretch of the draws.

        For each, one more proposal is made: the pool's own draw at that place. Most are accepted, which uses every
        draw about once and keeps the chains' order. It is not fed back, since neighbours in a chain are alike.
        """
        length, states, picks = -(-total // WALKERS), [], []
        for step in range(length):
            self.advance(thinning)
            places = np.minimum(np.arange(WALKERS) * length + step, total - 1) * self.size // total
            picks.append(self._metropolis(np.tile(places[None, :, None], self.n_targets)))
            states.append([each.walkers for each in self.quantities])

        def in_order(steps: list[np.ndarray]) -> np.ndarray:
            return np.stack(steps, axis=1).reshape(-1, *steps[0].shape[1:])[:total]

        return [
            replace(each, walkers={name: in_order([state[k][name] for state in states]) for name in each.walkers})
            for k, each in enumerate(self.quantities)
        ], in_order(picks)

    def widest(self) -> int:
        """The quantity that makes the weights of some pool most uneven."""
        other = self._at_random()
        return max(self.pools, key=lambda k: np.abs(self._log_ratios(k, other)).mean(axis=0).max())

    def _at_random(self) -> Picks:
        return self.rng.integers(self.size, size=(WALKERS, self.n_targets))

    def _summaries(self, k: int, picks: Picks) -> np.ndarray:
        return self.pools[k].take(picks + self.size * np.arange(self.n_targets), axis=0)

    def _log_ratios(self, k: int, proposed: Picks) -> Float[np.ndarray, "walker target"]:
        shift = self.quantities[k].slopes(self.quantities[k].walkers) - self.references[k]
        return np.einsum("...s,...s->...", self._summaries(k, proposed) - self._summaries(k, self.picks), shift)

    def _metropolis(self, proposed: Int[np.ndarray, "try walker target"]) -> Picks:
        """One step for each try, in turn."""
        log_ratios = np.add.reduce([self._log_ratios(k, proposed) for k in self.pools])
        if self.offsets is not None:
            targets = np.arange(self.n_targets)
            log_ratios += self.offsets[targets, self.picks] - self.offsets[targets, proposed]
        picks, height = self.picks, np.zeros(self.picks.shape)
        for tried, ratio, slack in zip(proposed, log_ratios, self.rng.exponential(size=proposed.shape), strict=True):
            accepted = ratio > height - slack
            picks, height = np.where(accepted, tried, picks), np.where(accepted, ratio, height)
        return picks


def _mixing(quantities: list[Shared], schedule: Schedule) -> Mixing:
    """Of what is continuous. A membership can rightly stay the same for long."""
    variables = [values for each in quantities if each.walkers for values in each.variables().values()]
    drawn = [values for values in variables if values.dtype.kind == "f"]
    return mixing(np.concatenate([each.reshape(schedule.chains, schedule.draws, -1) for each in drawn], axis=-1))

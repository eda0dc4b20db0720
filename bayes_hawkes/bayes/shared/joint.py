"""Sampling the shared quantities with the edges, from draws that each target has made by itself.

A target's draws under the reference are a pool. The state is the shared quantities and one draw from each pool. A
step proposes another draw of each pool at random, and accepts it by the ratio of its densities under the current
values and under the reference; the likelihood has cancelled. Then each quantity is drawn given those draws. This is
the two-stage sampler of Lunn, Barrett, Sweeting and Thompson (2013). Its error is Monte Carlo error, and vanishes as
the pools grow.

It works while the posterior of the quantities hardly changes any one target's. The share of accepted proposals
measures that. Where it is too low, a quantity is plugged in, and the result says so.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes.bayes.diagnostics import Mixing, mixing
from bayes_hawkes.bayes.runs import Schedule, repeats
from bayes_hawkes.bayes.shared.base import WALKERS, Shared
from bayes_hawkes.likelihood.problem import Problem

_SETTLING = 60  # steps between rounds of warm-up, and before the first that is kept
_MOST_THINNING = 40  # much is needed where events are few, and the edges say little of the quantities
_ESS_GOAL = 0.08  # of the draws
_LEAST_ACCEPTANCE = 0.1  # log weights then have a spread of 2.3, which leaves a pool of 2,000 about ten that count
_MOST_REPEATS = 4.0  # which alone would leave a fifth of the draws effective

Pools = list[Float[np.ndarray, "target draw summary"] | None]  # for each quantity
Picks = Int[np.ndarray, "walker target"]


class Joint(NamedTuple):
    quantities: list[Shared]  # each with all its draws as its walkers, or with none if it is plugged in
    picks: Int[np.ndarray, "draw target"]  # which of each target's draws goes with each draw of the quantities
    mixing: Mixing
    plugged_in: list[str]


def pools_of(
    problem: Problem, quantities: Sequence[Shared], targets: Iterable[int], draws: Callable[[int], np.ndarray]
) -> Pools:
    rows = [
        [each.summarize(problem, target, own) if each.walkers else None for each in quantities]
        for target in targets
        for own in [np.asarray(draws(target), dtype=float)]
    ]
    return [None if column[0] is None else np.stack(column) for column in zip(*rows, strict=True)]


def settle(quantities: list[Shared], pools: Pools, rng: np.random.Generator) -> list[Shared]:
    """Let the walkers find the posterior."""
    if all(pool is None for pool in pools):
        return quantities
    walk = _Walk(quantities, pools, rng)
    walk.advance(_SETTLING)
    return walk.quantities


def sample_jointly(quantities: list[Shared], pools: Pools, n_targets: int, schedule: Schedule) -> Joint:
    total, rng = schedule.chains * schedule.draws, schedule.generator(n_targets)
    quantities, pools = list(quantities), list(pools)
    plugged_in: list[str] = []
    while any(pool is not None for pool in pools):
        walk = _Walk(quantities, pools, rng)
        if walk.advance(_SETTLING).min() >= _LEAST_ACCEPTANCE:
            thinning = 2
            while True:
                drawn, picks = walk.kept(total, thinning)
                worst = _mixing(drawn, schedule)
                if worst.ess >= _ESS_GOAL * total or not np.isfinite(worst.r_hat) or thinning == _MOST_THINNING:
                    break
                thinning = min(int(thinning * max(1.5 * _ESS_GOAL * total / worst.ess, 2.0)), _MOST_THINNING)
            if max(map(repeats, picks.T)) <= _MOST_REPEATS:
                return Joint(drawn, picks, worst, plugged_in)
        widest = walk.widest()
        plugged_in += quantities[widest].variables()
        quantities[widest], pools[widest] = replace(quantities[widest], walkers={}), None
    return Joint(quantities, np.tile(np.arange(total)[:, None], n_targets), Mixing(1.0, np.inf), plugged_in)


class _Walk:
    def __init__(self, quantities: list[Shared], pools: Pools, rng: np.random.Generator) -> None:
        self.quantities, self.rng = list(quantities), rng
        self.n_targets, self.size = next(pool for pool in pools if pool is not None).shape[:2]
        self.pools = {k: pool.reshape(-1, pool.shape[2]) for k, pool in enumerate(pools) if pool is not None}
        self.references = {k: quantities[k].reference_slopes() for k in self.pools}
        self.picks = self._at_random()

    def advance(self, steps: int) -> Float[np.ndarray, " target"]:
        """Returns the share of the proposals that were accepted in the second half."""
        accepted = []
        for _ in range(steps):
            before, self.picks = self.picks, self._metropolis(proposed := self._at_random())
            accepted.append((self.picks != before) | (proposed == before))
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
            places = np.minimum(np.arange(WALKERS) * length + step, total - 1)
            picks.append(self._metropolis(np.tile(places[:, None], self.n_targets)))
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

    def _metropolis(self, proposed: Picks) -> Picks:
        log_ratios = sum(self._log_ratios(k, proposed) for k in self.pools)
        return np.where(log_ratios > -self.rng.exponential(size=proposed.shape), proposed, self.picks)


def _mixing(quantities: list[Shared], schedule: Schedule) -> Mixing:
    """Of what is continuous. A membership can rightly stay the same for long."""
    drawn = [values for each in quantities for values in each.variables().values() if values.dtype.kind == "f"]
    return mixing(np.concatenate([each.reshape(schedule.chains, schedule.draws, -1) for each in drawn], axis=-1))

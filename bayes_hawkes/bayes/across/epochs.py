"""Recordings in order, such as stretches of time.

An edge follows a Markov chain among its absence and a few sizes. It is in the first recording with the chance
`inclusion`. From one to the next, an absent edge begins with the chance `begins`, and any other `ends` or `resizes`.
It may come back to a size that it has had, as it would in conditions that alternate.
"""

from collections.abc import Callable

import numpy as np

from bayes_hawkes.bayes.across.edges import BASIS_MOVES, Edges, Rng, Tie, Visit, move_sizes, pick, size_information
from bayes_hawkes.bayes.across.prior import inside, of_kinds
from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.shared.base import Named

_FEWEST_SIZES, _MOST_SIZES = 4, 16


class Epochs(Tie):
    # If it were learned, sizes could come to differ by next to nothing, and every edge might change for free.
    spread = 0.5

    def __init__(self, present: np.ndarray, chains: int) -> None:
        super().__init__(present, chains)
        absences, stays = np.array([sparsity(len(present)), 2.0]), 2.0 * present.shape[2]
        # Dirichlet priors (kind, outcome). One edge in three or four is expected to change in all the recordings.
        self.counts = (
            np.column_stack([absences, [1.0, 1.0]]),
            np.column_stack([stays * absences, [0.5, 0.5]]),
            np.tile([0.5, stays, 0.5], (2, 1)),
        )
        # (chain, kind, outcome): absent or not at first; the same after an absence; and ends, stays or resizes.
        self.chances = [np.tile(each / each.sum(axis=1, keepdims=True), (chains, 1, 1)) for each in self.counts]
        self.first, self.onward = self._transitions()

    @property
    def n_sizes(self) -> int:
        return min(_FEWEST_SIZES + self.present.shape[2] // 4, _MOST_SIZES)

    def picks(self, on: np.ndarray) -> np.ndarray:
        return 1 * (on & self.present.any(axis=2, keepdims=True))

    def switch(self, visit: Visit) -> None:
        """Gibbs, by forward filtering and backward sampling."""
        edges, rng = visit.refreshed(), visit.chains.rng
        tried = np.pad(edges.sizes, ((0, 0), (0, 0), (1, 0)))[..., None, None] * edges.kernels[:, :, None, None]
        gains = visit.gains(tried)
        likelihoods = np.moveaxis(np.exp(gains - gains.max(axis=2, keepdims=True)), 3, 0)
        ahead, moves, filtered = of_kinds(self.first, visit.kinds), of_kinds(self.onward, visit.kinds), []
        for each in likelihoods:
            both = ahead * each
            filtered.append(both / both.sum(axis=2, keepdims=True))
            ahead = (filtered[-1][:, :, None] @ moves)[:, :, 0]
        picks, onward = np.zeros_like(edges.picks), np.ones(1)
        for k, uniforms in reversed([*enumerate(rng.random((len(filtered), *visit.kinds.shape, 1)))]):
            ends = np.cumsum(filtered[k] * onward, axis=2)
            picks[..., k] = (ends < uniforms * ends[..., -1:]).sum(axis=2)
            onward = moves[*visit.at[:2], :, picks[..., k]]
        visit.accept(edges._replace(picks=picks), self.present[visit.at[1:]].any(axis=2))

    def moves(self, n_basis: int) -> list[Callable[[Visit], None]]:
        return [move_sizes, self._split_or_join, *BASIS_MOVES * (n_basis > 1)]

    def _split_or_join(self, visit: Visit) -> None:
        """The run of recordings from some cut on gets a new size near the one before, or joins that one.

        The two keep their mean. Long recordings fix sizes too closely for draws from the prior to find such changes.
        """
        old, prior, rng, at = visit.old, visit.chains.prior, visit.chains.rng, visit.at[:2]
        places, counts = np.arange(old.picks.shape[2]), old.members.sum(axis=2)
        cut = rng.integers(1, places.size, visit.kinds.shape)
        earlier, later = old.picks[*at, cut - 1], old.picks[*at, cut]
        run = (places >= cut[..., None]) & np.cumprod(
            (places < cut[..., None]) | (old.picks == later[..., None]), 2
        ).astype(bool)
        splits, spare = earlier == later, (counts == 0).sum(axis=2)
        valid = (earlier > 0) & (later > 0) & np.where(splits, spare > 0, counts[*at, later - 1] == run.sum(axis=2))
        # A split takes the whole run, so one that goes on in the earlier size cannot have come from it.
        following = np.pad(old.picks, ((0, 0), (0, 0), (0, 1)))[*at, cut + run.sum(axis=2)]
        valid &= following != earlier
        first, second = earlier - 1, np.where(splits, pick(np.where(counts == 0, 0.0, -np.inf), rng), later - 1)
        information = size_information(visit)
        rest, own = ((information * each).sum(axis=2) + 4.0 for each in ((old.picks == earlier[..., None]) & ~run, run))
        share, step = own / (own + rest), 2.5 * np.sqrt(1 / own + 1 / rest)
        sizes, before = old.sizes.copy(), old.sizes[*at, first]
        gap = np.where(splits, step * rng.standard_normal(step.shape), old.sizes[*at, second] - before)
        direction = np.where(splits, 1.0, -1.0)
        sizes[*at, first] = before - direction * share * gap
        sizes[*at, second] = np.where(splits, sizes[*at, first] + gap, sizes[*at, second])
        new = Edges(old.kernels, sizes, np.where(run, 1 + np.where(splits, second, first)[..., None], old.picks))
        log_gap = -((gap / step) ** 2) / 2 - np.log(step * np.sqrt(2 * np.pi) * np.maximum(spare + ~splits, 1))
        after, before = (
            self._log_picks(each.picks, visit.kinds) + np.where(each.in_use, prior.log_sizes(each.sizes), 0).sum(2)
            for each in (new, old)
        )
        visit.judge(new, np.where(valid, after - before - direction * log_gap, -np.inf))

    def learn(self, edges: Edges, rng: Rng) -> None:
        before, after = edges.picks[..., :-1], edges.picks[..., 1:]
        outcomes = (
            [before[..., :1] == 0, before[..., :1] > 0],
            [(before == 0) & (after == 0), (before == 0) & (after > 0)],
            [(before > 0) & each for each in (after == 0, after == before, (after != before) & (after > 0))],
        )
        for k, (prior, each) in enumerate(zip(self.counts, outcomes, strict=True)):
            gammas = rng.gamma(prior + np.einsum("octs,tsk->cko", np.sum(each, axis=4), self.members))
            self.chances[k] = inside(gammas / gammas.sum(axis=2, keepdims=True))
        self.first, self.onward = self._transitions()

    def population(self, edges: Edges) -> tuple[np.ndarray, np.ndarray]:
        have = ((edges.picks > 0) & self.present).sum(axis=3)
        mean = (edges.factors * self.present).sum(axis=3) / np.maximum(have, 1)
        return edges.kernels * mean[..., None], have / np.maximum(self.present.sum(axis=2), 1)

    def variables(self) -> Named:
        first, absent, held = self.chances
        return {"inclusion": first[..., 1], "begins": absent[..., 1], "ends": held[..., 0], "resizes": held[..., 2]}

    def _transitions(self) -> tuple[np.ndarray, np.ndarray]:
        """The chances of the first pick (chain, kind, pick), and of each after each (chain, kind, pick, pick)."""
        size, (first, absent, held) = self.n_sizes, self.chances
        on = 1 * (np.arange(1 + size) > 0)
        outcomes = np.where(np.eye(1 + size, dtype=bool), 1, 2 * on)[1:]
        shared_by = np.array([1, size])[on], np.array([1, 1, size - 1])[outcomes]
        moves = np.concatenate(
            [(absent[..., on] / shared_by[0])[:, :, None], held[..., outcomes] / shared_by[1]], axis=2
        )
        return first[..., on] / shared_by[0], moves

    def _log_picks(self, picks: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        own = np.arange(len(picks))[:, None, None], kinds[..., None]
        chances = self.first[*own, picks[..., :1]], self.onward[*own, picks[..., :-1], picks[..., 1:]]
        return np.log(np.concatenate(chances, axis=2)).sum(axis=2)

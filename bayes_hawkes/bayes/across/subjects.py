"""Recordings in no order, such as subjects.

With the chance `inclusion` an edge is one of the population's. Its prevalence then has the prior Beta(a, 1), whose
`mean_prevalence` is a half or more. Any other edge turns up in a recording with the chance `own_inclusion`. Every
recording that has an edge has a size of its own.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import betaln, expit, log_expit, logit

from bayes_hawkes.bayes.across.edges import BASIS_MOVES, Edges, Rng, Tie, Visit, move_kernels, move_sizes, pick
from bayes_hawkes.bayes.across.prior import inside, of_kinds
from bayes_hawkes.bayes.priors.base import sparsity
from bayes_hawkes.bayes.shared.base import Named
from bayes_hawkes.bayes.shared.slab import lattice_step

_CANDIDATES = 3  # kernels in a visit: the edge's own, and draws from the prior
_SHAPE, _SHAPE_DOUBT = 5.0, 1.2  # the median of a - 1, and the spread of its log


class Subjects(Tie):
    spread = None

    def __init__(self, present: np.ndarray, chains: int) -> None:
        super().__init__(present, chains)
        # The b of the Beta(1, b) priors of `inclusion` and `own_inclusion`, for each kind.
        self.absences = np.array([[sparsity(len(present)), 2.0], [2 * sparsity(len(present)), 8.0]])
        logs = np.vstack([-np.log(self.absences), np.log([_SHAPE] * 2)])
        self.logs = np.tile(logs[:, None], (1, chains, 1))  # of the two odds and of a - 1, each (chain, kind)
        self.shared = np.zeros((chains, *present.shape[:2]), bool)
        self.prevalence = np.full(self.shared.shape, 0.5)  # if it is one of the population's

    @property
    def n_sizes(self) -> int:
        return self.present.shape[2]

    def picks(self, on: np.ndarray) -> np.ndarray:
        return on * self.present * (1 + np.arange(self.n_sizes))

    def switch(self, visit: Visit) -> None:
        """Gibbs, among a few kernels, with the picks and the edge's membership of the population summed out."""
        edges, prior, rng, kinds = visit.refreshed(), visit.chains.prior, visit.chains.rng, visit.kinds
        others = prior.draw_kernels(kinds[..., None].repeat(_CANDIDATES - 1, axis=2), rng)
        kernels = np.concatenate([edges.kernels[:, :, None], others], axis=2)
        tried = np.pad(kernels, ((0, 0), (0, 0), (1, 0), (0, 0)))[:, :, :, None] * edges.sizes[:, :, None, :, None]
        gains = visit.gains(tried)[:, :, :, None]  # (chain, target, kernel, whether of the population, recording)
        odds = np.stack([of_kinds(self.logs[1], kinds), logit(self.prevalence[visit.at])], axis=2)[:, :, None, :, None]
        without, within = gains[:, :, :1] + log_expit(-odds), gains[:, :, 1:] + log_expit(odds)
        totals = np.logaddexp(without, within).sum(axis=4) + of_kinds(self.logs[0], kinds)[..., None, None] * [0, 1]
        kernel, shared = np.divmod(pick(totals.reshape(*kinds.shape, -1), rng), 2)
        odds = (within - without)[*visit.at[:2], kernel, shared]
        picks = (rng.logistic(size=odds.shape) < odds) * self.present[visit.at[1:]] * (1 + np.arange(self.n_sizes))
        visit.accept(Edges(kernels[*visit.at[:2], kernel], edges.sizes, picks), np.ones(kinds.shape, bool))

    def moves(self, n_basis: int) -> list[Callable[[Visit], None]]:
        return [move_sizes, *(BASIS_MOVES if n_basis > 1 else [move_kernels])]

    def learn(self, edges: Edges, rng: Rng) -> None:
        """With the memberships and prevalences summed out, edges differ only in how many recordings have them."""
        base, chains = 1 + self.n_sizes, np.arange(len(edges.picks))[:, None, None]
        cells, cell = np.unique(self.present.sum(axis=2) * base + (edges.picks > 0).sum(axis=3), return_inverse=True)
        (could, have), kinds = np.divmod(cells, base), np.eye(len(self.present), dtype=int)
        at = chains, kinds, cell.reshape(self.shared.shape)
        shape = (chains.size, 2, cells.size)
        counts = np.bincount(np.ravel_multi_index(at, shape).ravel(), minlength=np.prod(shape)).reshape(shape) * (
            could > 0
        )

        def by_membership(logs: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            inclusion, own, a = logs[0][..., None], logs[1][..., None], 1 + np.exp(logs[2][..., None])
            outside = log_expit(-inclusion) + have * own + could * log_expit(-own)
            return outside, log_expit(inclusion) + np.log(a) + betaln(a + have, 1 + could - have)

        for which in range(3):

            def log_density(tried: np.ndarray, which: int = which) -> np.ndarray:
                logs = [tried if k == which else each for k, each in enumerate(self.logs)]
                total = (counts * np.logaddexp(*by_membership(logs))).sum(axis=-1)
                if which == 2:
                    return total - ((tried - np.log(_SHAPE)) / _SHAPE_DOUBT) ** 2 / 2
                return total + log_expit(tried) + self.absences[which] * log_expit(-tried)

            information = 1 + counts @ (have > 0) / 4
            self.logs[which] = lattice_step(self.logs[which], log_density, information, (1e-12, 1e6), rng)
        outside, within = by_membership(list(self.logs))
        self.shared = rng.logistic(size=self.shared.shape) < (within - outside)[at]
        have, lack = (each[at[2]] * self.shared for each in (have, could - have))
        self.prevalence = inside(rng.beta(1 + np.exp(self.logs[2])[at[:2]] + have, 1 + lack))

    def population(self, edges: Edges) -> tuple[np.ndarray, np.ndarray]:
        return edges.kernels * (self.shared & edges.on)[..., None], self.prevalence * self.shared * self.present.any(2)

    def variables(self) -> Named:
        a = 1 + np.exp(self.logs[2])
        return {"inclusion": expit(self.logs[0]), "own_inclusion": expit(self.logs[1]), "mean_prevalence": a / (a + 1)}

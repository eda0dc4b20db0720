"""The prior of the coefficients given the hyperparameters, in the form that summaries and moves read."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from bayes_hawkes._arrays import Array
from bayes_hawkes.bayes.shared.base import Hyperparameter, Targets

_CERTAIN = 1e12  # the log odds of an edge that the prior rules in


class SwitchPrior(NamedTuple):
    """A switch that is on adds its `log_odds` and `log_slab` to the log prior. The always-on weights are normal."""

    centre: Float[Array, " always_on"]
    precision: Float[Array, " always_on"]
    free: Bool[Array, " always_on"]  # the others are held at zero
    # Four rows: the slab's precision and concentration; the log odds, with the slab's normalizing constant; and what
    # the first switch of an edge to be on adds to them. A last column is for the blank switch, which stands for none.
    switches: Float[Array, "4 switch+1"]

    @classmethod
    def of(cls, targets: Targets, hyperparameters: list[Hyperparameter], chains: int) -> "SwitchPrior":
        """Each array is led by the target and the chain."""
        prior, columns = targets.always_on, targets.columns
        for each in hyperparameters:
            prior = each.give(targets, prior)
        log_odds, opening = np.clip(logit(prior.inclusion), -_CERTAIN, _CERTAIN)[..., None], np.zeros(1)
        if prior.basis_inclusion is not None and columns.n_basis > 1:
            # Independent switches would all be off with the chance `none`. Here the edge's own inclusion decides that.
            none = np.prod(1 - prior.basis_inclusion, axis=3, keepdims=True)
            log_odds, opening = logit(prior.basis_inclusion), log_odds + logit(none)
        free = columns.blocks(targets.free)[:, None, :, :1]
        slab = prior.scale[..., None] ** -2.0, prior.concentration[..., None]
        rows = *slab, log_odds + prior.log_height[..., None], opening
        shape, per_edge = (targets.nodes.size, chains), columns.switches_per_edge
        table = np.empty((*shape, 4, columns.n_blocks + 1, per_edge))
        for place, row in enumerate(rows):
            table[:, :, place, :-1] = np.where(free, row, -_CERTAIN) if place == 2 else row
        table[..., -1, :] = np.array([[1.0], [1.0], [0.0], [0.0]])
        given = prior.centre, prior.spread**-2.0, targets.free[:, None, : columns.n_always_on]
        always_on = [np.broadcast_to(each, (*shape, columns.n_always_on)) for each in given]
        return cls._make([*always_on, table.reshape(*shape, 4, -1)[..., : columns.switches.n_blocks + 1]])

    @property
    def possible(self) -> Bool[Array, " switch"]:
        return self.switches[2:, :-1].sum(axis=0) > -_CERTAIN / 2

    def typical(self, target: int) -> "SwitchPrior":
        """One target's, averaged over the chains."""
        return SwitchPrior._make(each[target].mean(axis=0).astype(each.dtype) for each in self)

"""A move of the sampled shapes to another of their cells, with the weights following.

Shapes and weights are strongly correlated, so neither could go far alone. Let d be the regression of a cell's change in
the predictor on the features, which is the cell's shares of the knots times the table `shear`. In the move, each weight
plus its d stays as it is. Under the linear link, each weight times 1 + d does, which keeps it positive. These maps
compose, so this is a Gibbs step among the candidate cells in other coordinates, with their Jacobian in the density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.bayes.gibbs.density import Density, State, take
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.model.links import Link


class Alternatives(NamedTuple):
    heights: Float[Array, "... candidate"]  # the log posterior, without the cells' own masses
    fits: Float[Array, "... candidate"]  # the log-likelihood
    always_on: Float[Array, "... candidate always_on"]
    coordinates: Float[Array, "... candidate always_on"]  # of those weights, in the summary
    weights: Float[Array, "... candidate slot basis"]


def alternatives(
    link: Link,
    tables: tuple[Summary, Proposals],
    states: State,
    priors: SwitchPrior,
    shares: Float[Array, "target chain candidate knot"],
) -> Alternatives:
    """In each candidate cell, of which the first is the present one."""

    def one(tables: tuple[Summary, Proposals], state: State, prior: SwitchPrior, shares: Array) -> Alternatives:
        (summary, proposals), (n_knots, lead, n_rows) = tables, tables[0].always_on.shape
        density, on = Density(link, summary, prior, shares[0]), (slice(None), state.switches)
        by_switch = take(proposals.shear[:, lead:].reshape(n_knots, density.blank + 1, -1), on)
        shifts = dot(shares, jnp.hstack([proposals.shear[:, :lead], by_switch.reshape(n_knots, -1)]))
        present = jnp.append(state.always_on, state.weights)
        if link.signed:
            moved, log_jacobians = present + shifts[0] - shifts, jnp.zeros(len(shares))
        else:
            factors = jnp.clip(1 + shifts[0], 0.2, 5.0) / jnp.clip(1 + shifts, 0.2, 5.0)
            moved, log_jacobians = present * factors, jnp.log(factors).sum(axis=1)
        weights = moved[:, lead:].reshape(-1, *state.weights.shape)

        def predictors(values: Array, features: Array) -> Array:
            return dot((shares[:, :, None] * values[:, None]).reshape(len(shares), -1), features.reshape(-1, n_rows))

        predictor = summary.origin + dot(shares, summary.shifts) + predictors(moved[:, :lead], summary.always_on)
        predictor += predictors(moved[:, lead:], take(summary.switched, on))
        pairs = (shares[:, :, None] * shares[:, None]).reshape(len(shares), -1)
        residual = jnp.tensordot(pairs, take(summary.residual, on), 1, precision="highest")
        squares = (residual * weights[..., None] * weights[..., None, :]).sum(axis=(1, 2, 3))
        fits, deviations = jax.vmap(density.log_likelihood)(predictor) - squares / 2, predictor[:, summary.of_prior]
        heights = fits - dot((deviations - prior.centre) ** 2, prior.precision) / 2 + log_jacobians
        precision, concentration = density.priors(state.switches)[:2]
        heights += log_slab(precision, concentration, weights).sum(axis=1)
        always_on = deviations if link.signed else moved[:, :lead]
        return Alternatives(heights, fits, always_on, moved[:, :lead], weights)

    return jax.vmap(jax.vmap(one, (None, 0, 0, 0)))(tables, states, priors, shares)

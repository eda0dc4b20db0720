"""One chain's state, and the log posterior of one target that its moves keep."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Index, Scalar, dot
from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.poisson_rows import log_terms
from bayes_hawkes.model.links import Link


class State(NamedTuple):
    """The switches that are on fill the first slots, in any order. The others hold the blank one, at zero."""

    always_on: Float[Array, " always_on"]  # in the summary's coordinates
    switches: Int[Array, " slot"]
    weights: Float[Array, "slot basis"]


class Walk(NamedTuple):
    """What a jump changes."""

    switches: Int[Array, " slot"]
    weights: Float[Array, "slot basis"]
    predictor: Float[Array, " row"]
    height: Scalar  # the density's `of_rows` there
    scales: Float[Array, " part"]  # of the always-on parts

    def replaced(self, accepted: Array, moved: "Walk") -> "Walk":
        return Walk._make(jnp.where(accepted, after, before) for after, before in zip(moved, self, strict=True))


class Density(NamedTuple):
    """It is the sum of `of_rows`, of `of_switches`, and of the log odds of the switches that are on."""

    link: Link
    summary: Summary
    prior: SwitchPrior
    knot: Index  # a sampled shape lies between this knot and the next
    share: Scalar  # of the next

    @property
    def blank(self) -> int:
        return self.summary.switched.shape[1] - 1

    def at_shape(self, by_knot: Array, index: Int[Array, " k"] | None = None) -> Array:
        """One of the summary's arrays at the chain's shape, or these entries of it."""

        def at(knot: Index) -> Array:
            return take(by_knot, knot if index is None else (knot, index))

        return at(0) if len(by_knot) == 1 else at(self.knot) + self.share * (at(self.knot + 1) - at(self.knot))

    def features(self, switches: Int[Array, " k"]) -> Float[Array, "k·basis row"]:
        return self.at_shape(self.summary.switched, switches).reshape(-1, self.summary.origin.size)

    def log_likelihood(self, predictor: Float[Array, " row"]) -> Array:
        """Without the residual Hessian's part. A CPU makes a product several times faster than a sum."""
        summary, normal = self.summary, predictor[self.summary.normal]
        terms = log_terms(self.link, summary.counts, summary.exposures, predictor[: summary.counts.size])
        return dot(terms - summary.heights, jnp.ones_like(terms)) - dot(normal, normal) / 2 + predictor[-1]

    def of_rows(self, predictor: Float[Array, " row"]) -> Array:
        """The log-likelihood, and the log prior of the always-on weights."""
        deviations = predictor[self.summary.of_prior] - self.prior.centre
        return self.log_likelihood(predictor) - dot(self.prior.precision * deviations, deviations) / 2

    def of_residual(self, switches: Int[Array, " k"], weights: Float[Array, "k basis"]) -> Array:
        return -(self.at_shape(self.summary.residual, switches) * weights[:, None] * weights[..., None]).sum() / 2

    def of_switches(self, switches: Int[Array, " k"], weights: Float[Array, "k basis"], blur: Scalar = 0.0) -> Array:
        """The slab, and the residual Hessian's part of the log-likelihood."""
        precision, concentration = self.priors(switches)[:2]
        return log_slab(precision, concentration, weights, blur).sum() + self.of_residual(switches, weights)

    def by_cell(self, state: State, cells: Float[Array, "cell knot"]) -> Float[Array, " cell"]:
        """The log-likelihood of the same weights at each value of the shape."""
        summary, weights = self.summary, state.weights
        of_switches = jax.vmap(take, (0, None))
        switched = of_switches(summary.switched, state.switches).reshape(cells.shape[1], weights.size, -1)
        residual = of_switches(summary.residual, state.switches)
        at_knots = dot(state.always_on, summary.always_on) + dot(weights.ravel(), switched)
        squares = (residual * weights[:, None] * weights[..., None]).sum(axis=(1, 2, 3))
        return jax.vmap(self.log_likelihood)(summary.origin + dot(cells, at_knots)) - dot(cells, squares) / 2

    def priors(self, switches: Int[Array, " k"]) -> Float[Array, "4 k"]:
        return take(self.prior.switches.T, switches).T


def take(values: Any, index: Any) -> Array:
    """Indexing without the checks of bounds, which would take as long as a small move."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

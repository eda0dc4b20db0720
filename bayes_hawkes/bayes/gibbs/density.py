"""One chain's state, and the log posterior of one target that its moves keep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, Scalar, dot
from bayes_hawkes.bayes.priors.slab import log_slab
from bayes_hawkes.bayes.shared.switches import SwitchPrior
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.poisson_rows import log_terms
from bayes_hawkes.model.links import Link

_FEW_KNOTS = 4  # whose sum is written out, so that it fuses with what follows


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
    summary: Summary  # at the chain's shapes, but for the switches' features, of which a move needs only a few
    prior: SwitchPrior
    shares: Float[Array, " knot"]

    @property
    def blank(self) -> int:
        return self.summary.residual.shape[1] - 1

    def features(self, switches: Int[Array, " k"]) -> Float[Array, "k·basis row"]:
        by_knot, rows = self.summary.switched, self.summary.origin.size
        if len(by_knot) == 1:
            return take(by_knot[0], switches).reshape(-1, rows)
        if len(by_knot) <= _FEW_KNOTS:
            first, *others = (share * take(by_knot, (k, switches)) for k, share in enumerate(self.shares))
            return sum(others, first).reshape(-1, rows)
        return dot(self.shares, take(by_knot, (slice(None), switches)).reshape(len(by_knot), -1)).reshape(-1, rows)

    def of_always_on(self, weights: Float[Array, " always_on"]) -> Float[Array, " row"]:
        """Their part of the predictor."""
        return dot(weights, self.summary.always_on[0])

    def scaling_parts(self, members: Float[Array, "part always_on"]) -> Callable[[Array], Float[Array, " row"]]:
        """How the predictor changes if the always-on parts, with these weights, are scaled by so much more."""
        effects = self.of_always_on(members)
        return lambda changes: sum(map(jnp.multiply, changes, effects))  # type: ignore[return-value]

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
        return -(take(self.summary.residual[0], switches) * weights[:, None] * weights[..., None]).sum() / 2

    def of_switches(self, switches: Int[Array, " k"], weights: Float[Array, "k basis"], blur: Scalar = 0.0) -> Array:
        """The slab, and the residual Hessian's part of the log-likelihood."""
        precision, concentration = self.priors(switches)[:2]
        return log_slab(precision, concentration, weights, blur).sum() + self.of_residual(switches, weights)

    def priors(self, switches: Int[Array, " k"]) -> Float[Array, "4 k"]:
        return take(self.prior.switches.T, switches).T


def take(values: Any, index: Any) -> Array:
    """Indexing without the checks of bounds, which would take as long as a small move."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

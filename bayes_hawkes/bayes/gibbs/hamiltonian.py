"""Hamiltonian Monte Carlo on all the weights that are on (Neal 2011).

The weights are a function of a position, whose density is theirs times the Jacobian. That function is chosen to give
the position a curvature of about one, so the mass is one and the same step suits most targets. It depends on which
switches are on, and that does not change within the move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Index, Scalar, dot
from bayes_hawkes.bayes.gibbs.density import Density, State, take
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.execution.stacks import one_by_one

Vector = Float[Array, " always_on+slot·basis"]


class Coordinates(NamedTuple):
    start: Vector  # the position of the present weights
    weights: Callable[[Vector], tuple[Vector, Scalar]]  # at a position, with the log of the Jacobian
    blur: Float[Array, " slot"] | float = 0.0  # of the slab, in the force alone


def hamiltonian_move(
    density: Density, proposals: Proposals, state: State, leaps: Index, noise: Array
) -> tuple[State, Float[Array, " row"], Array]:
    """The next state, its predictor, and whether it is a new one. The `noise` is `Inputs.for_leaps`.

    Leapfrog steps are reversible and keep volume under any force that depends on the position alone. So accepting by
    the change in the true energy keeps the posterior, even though the force is that of a blurred slab.
    """
    summary, lead, shape = density.summary, state.always_on.size, state.weights.shape
    step, uniform, momentum = noise[0], noise[1], noise[2:]
    switched = density.features(state.switches)
    present = jnp.append(state.always_on, state.weights)
    moving = jnp.append(density.prior.free, jnp.repeat(state.switches != density.blank, shape[1]))
    if density.link.signed:
        coordinates = _whitened(density, state, switched, present, moving)
    else:
        coordinates = _square_roots(density, proposals, state, present, moving)

    def log_density(position: Vector, blur: Scalar = 0.0) -> tuple[Array, tuple[Vector, Array]]:
        weights, log_jacobian = coordinates.weights(position)
        predictor = summary.origin + density.of_always_on(weights[:lead]) + dot(weights[lead:], switched)
        of_switches = density.of_switches(state.switches, weights[lead:].reshape(shape), blur)
        return density.of_rows(predictor) + of_switches + log_jacobian, (weights, predictor)

    def leap(count: Index, phase: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        """The first and last kicks are halves, and no drift follows the last."""
        force = jax.grad(log_density, has_aux=True)(phase[0], coordinates.blur)[0]
        momentum = phase[1] + jnp.where((count == 0) | (count == leaps), step / 2, step) * force
        return phase[0] + jnp.where(count == leaps, 0.0, step) * momentum, momentum

    end, last = jax.lax.fori_loop(0, leaps + 1, leap, (coordinates.start, momentum))
    heights, (weights, predictors) = jax.lax.map(log_density, jnp.stack([coordinates.start, end]))
    accepted = jnp.log(uniform) < heights[1] - heights[0] + dot(momentum - last, momentum + last) / 2
    moved, predictor = jnp.where(accepted, weights[1], present), jnp.where(accepted, predictors[1], predictors[0])
    return State(moved[:lead], state.switches, moved[lead:].reshape(shape)), predictor, accepted


def _whitened(
    density: Density, state: State, switched: Array, present: Vector, moving: Bool[Array, " k"]
) -> Coordinates:
    """Under a signed link, the position is the change in the weights times the root of their usual Hessian.

    The summary has made the always-on weights white, and independent of the others. A concentrated slab vanishes at
    zero, where its force has no bound, so it is blurred over a third of a standard error.
    """
    lead, (slots, size) = state.always_on.size, state.weights.shape
    precision, concentration = density.priors(state.switches)[:2]
    own = take(density.summary.residual[0], state.switches)
    own += (precision * concentration)[:, None, None] * jnp.eye(size)
    hessian = dot(switched * density.summary.stiffness(density.prior.precision), switched.T)
    hessian += (jnp.eye(slots)[:, None, :, None] * own[:, :, None]).reshape(hessian.shape)
    whitener = _inverse_root(hessian * (1 + 1e-4 * jnp.eye(len(hessian))))

    def weights(position: Vector) -> tuple[Vector, Scalar]:
        return present + moving * jnp.append(position[:lead], dot(position[lead:], whitener)), 0.0

    return Coordinates(jnp.zeros_like(present), weights, 0.1 / jnp.diag(hessian)[::size])


@one_by_one
def _inverse_root(matrix: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def _square_roots(
    density: Density, proposals: Proposals, state: State, present: Vector, moving: Bool[Array, " k"]
) -> Coordinates:
    """Under the linear link, a weight w whose feature integrates to T has an information of about T / (w + b).

    Here b stands for the other causes of the same events. With w = r (r + 2c) / 4T and c² = 4Tb, the information of r
    is one. To keep r positive it is the softplus of the position, so near zero a weight moves on the log scale. The
    prior's curvature k adds √k to T and k to T / b.
    """
    precision, concentration = density.priors(state.switches)[:2]
    stiffness = jnp.append(density.prior.precision, jnp.repeat(precision * concentration, state.weights.shape[1]))
    lead, by_switch = state.always_on.size, proposals.scaling[state.always_on.size :].reshape(density.blank + 1, -1, 2)
    total, background = jnp.vstack([proposals.scaling[:lead], take(by_switch, state.switches).reshape(-1, 2)]).T
    total += jnp.sqrt(stiffness)
    offset = 2 * jnp.sqrt(total * background / (1 + background * stiffness / total))

    def weights(position: Vector) -> tuple[Vector, Scalar]:
        root = jax.nn.softplus(position)
        log_jacobian = position - root + jnp.log(root + offset)  # the first two are the log of the softplus's slope
        return moving * root * (root + 2 * offset) / (4 * total), dot(log_jacobian, moving.astype(root.dtype))

    root = jnp.where(moving, 4 * total * present / (jnp.sqrt(4 * total * present + offset**2) + offset), 1.0)
    return Coordinates(root + jnp.log(-jnp.expm1(-root)), weights)

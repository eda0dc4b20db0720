"""One target's loss as a function of the shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Values
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.features import Blueprint, Common
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import survivors
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.shapes.packing import Shapes

POINTS = 32  # coefficient vectors that a loss averages over


class Profile(NamedTuple):
    """A target's fit on the edges that it uses."""

    kept: np.ndarray  # (block, basis or 1)
    point: Values
    score: float  # the loss, plus a price for each edge if they were selected


class Evaluation(NamedTuple):
    loss: float
    gradient: Shapes
    state: Values


def profile(problem: Problem, index: int, support: np.ndarray | None = None, *, sparse: bool) -> Profile:
    """A rough fit on `support` or else on all edges or, if `sparse`, on those worth their price by the BIC."""
    target = Target.of(problem, index)
    target = target if support is None else target.restricted(support)
    solution, kept = target.pilot(within=0.3), problem.columns.blocks(target.scales.free)
    if not sparse or support is not None:
        return Profile(kept, solution.coefficients, float(solution.loss))
    price = np.log(max(problem.counts[index], 20)) + 2 * (problem.columns.n_basis - 1)
    blocks, point = problem.columns.blocks, np.asarray(solution.coefficients, dtype=float)
    covariance = target.restricted(blocks(point) != 0).covariance(solution.hessian)
    kept = np.broadcast_to(survivors(point, covariance, blocks(np.arange(point.size)), price)[:, None], kept.shape)
    start = 0.9 * solution.coefficients + 0.1 * target.scales.rest
    solution = target.restricted(kept).pilot(start, within=0.3)
    return Profile(kept, solution.coefficients, float(solution.loss) + price * kept[:, 0].sum() / 2)


def profile_loss(
    problem: Problem, index: int, kept: np.ndarray, start: np.ndarray, shapes: Shapes, within: float
) -> Evaluation:
    """The loss at the best coefficients, which are handed on as the state.

    By the envelope theorem, its gradient in the shapes is the gradient with those coefficients held fixed.
    """
    loss = _blueprint(problem, index).at(problem.common(), shapes)
    target = Target(problem, index, target_scales(problem, index), loss).restricted(kept)
    point = target.solve(start, within=within).coefficients
    points = np.tile(point, (POINTS, 1))
    return _evaluate(problem, index, points, np.zeros(POINTS), shapes)._replace(state=point)


def marginal_loss(
    problem: Problem, index: int, draws: np.ndarray, offsets: np.ndarray | None, shapes: Shapes
) -> Evaluation:
    """Minus the log marginal likelihood, by importance sampling from posterior `draws` (POINTS, column).

    The first call, with no `offsets`, must be at the shapes of that posterior. Its state is the offsets.
    """
    if offsets is None:
        offsets = _evaluate(problem, index, draws, np.zeros(POINTS), shapes).state
    return _evaluate(problem, index, draws, offsets, shapes)._replace(state=offsets)


def _blueprint(problem: Problem, index: int) -> Blueprint:
    rest = target_scales(problem, index).rest
    return problem.remember("blueprint", index, lambda: jax.device_put(problem.blueprint(index, rest)))


def _evaluate(problem: Problem, index: int, points: np.ndarray, offsets: np.ndarray, shapes: Shapes) -> Evaluation:
    arrays = (_blueprint(problem, index), points, offsets)
    gradient, (loss, losses) = jax.device_get(quickly_compiled(_averaged_loss)(problem.common(), shapes, *arrays))
    return Evaluation(float(loss), gradient, losses)


@jax.jit
def _averaged_loss(
    common: Common,
    shapes: Shapes,
    blueprint: Blueprint,
    points: Float[Array, "point column"],
    offsets: Float[Array, " point"],
) -> tuple[Shapes, tuple[Array, Array]]:
    """The gradient, and then the loss and each point's."""

    def averaged(shapes: Shapes) -> tuple[jax.Array, tuple[Array, Array]]:
        losses = jax.vmap(blueprint.at(common, shapes).value)(points)
        loss = jnp.log(POINTS) - jax.nn.logsumexp(offsets - losses)
        return loss, (loss, losses)

    # Forward mode is several times faster for one number, but its cost grows with each.
    few = sum(map(jnp.size, shapes.values())) <= 2
    return (jax.jacfwd if few else jax.grad)(averaged, has_aux=True)(shapes)

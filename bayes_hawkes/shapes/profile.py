"""One target's loss as a function of the shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import Array, Point, Values
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.likelihood.features import Blueprint, Common
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.stepwise import survivors
from bayes_hawkes.optimize.target import Target
from bayes_hawkes.shapes.packing import Shapes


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
    program = quickly_compiled(_with_gradient)
    gradient, value = jax.device_get(program(problem.common(), shapes, _blueprint(problem, index), point))
    return Evaluation(float(value), gradient, point)


def _blueprint(problem: Problem, index: int) -> Blueprint:
    rest = target_scales(problem, index).rest
    return problem.remember("blueprint", index, lambda: jax.device_put(problem.blueprint(index, rest)))


def _with_gradient(common: Common, shapes: Shapes, blueprint: Blueprint, point: Point) -> tuple[Shapes, Array]:
    """The gradient in the shapes, and then the loss."""

    def loss(shapes: Shapes) -> tuple[Array, Array]:
        return (value := blueprint.at(common, shapes).value(point)), value

    # Forward mode is several times faster for one number, but its cost grows with each.
    few = sum(map(jnp.size, shapes.values())) <= 2
    return (jax.jacfwd if few else jax.grad)(loss, has_aux=True)(shapes)

"""ArviZ's groups for the prior and for predictions, as counts by block of time and node.

As in the group `log_likelihood`, a block is predicted given all earlier events: its count is Poisson, with the
compensator as its mean. That has the variance of the count about its compensator, and is otherwise an approximation.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.blocks import TimeBlocks
from bayes_hawkes.likelihood.pointwise import block_compensators
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.results.scoring import by_draw

_PRIOR_DRAWS = 500
_SAME_SHAPES = 10  # draws in a row, since every shape needs features of its own
_MOST = 1e15  # events that a block is expected to hold. A prior under the exp link can expect any number


def posterior_counts(posterior: Any, problem: Problem, blocks: TimeBlocks) -> Int[np.ndarray, "draw block target"]:
    return _counts(by_draw(block_compensators, posterior, problem, blocks), posterior.settings["seed"])


def from_prior(
    posterior: Any, problem: Problem, blocks: TimeBlocks
) -> tuple[Float[np.ndarray, "draw target column"], dict[str, np.ndarray], Int[np.ndarray, "draw block target"]]:
    """Draws of the coefficients, of the hyperparameters and shapes that the posterior has too, and of the counts."""
    rng = np.random.default_rng([posterior.settings["seed"], 1])
    open_model = with_shapes(problem.model, dict.fromkeys(posterior._shape_draws))
    unknowns, size = open_model.unknowns(problem.timeline), _SAME_SHAPES if posterior._shape_draws else _PRIOR_DRAWS
    coefficients, sites = zip(*posterior.settings["prior"]._draws(problem, _PRIOR_DRAWS, rng), strict=True)
    points, means, shapes = np.array(coefficients), [], []
    for part in np.split(points, _PRIOR_DRAWS // size):
        drawn = {label: each.drawn(posterior._shape_draws[label].shape[2:], rng) for label, each in unknowns.items()}
        with np.errstate(over="ignore", invalid="ignore"):
            shaped = problem.with_model(with_shapes(problem.model, drawn))
            means.append(block_compensators(shaped, part.swapaxes(0, 1).__getitem__, blocks))
        shapes += [drawn] * size
    others = {label: np.array([each[label] for each in shapes]) for label in unknowns}
    for name in posterior._hyperparameters.keys() & sites[0].keys():
        # NumPyro repeats for each target what all of them share, and has both kinds of a nuisance prior.
        values, shape = np.array([each[name] for each in sites]), posterior._hyperparameters[name].shape[2:]
        values = values[:, 0] if values.ndim - 1 > len(shape) else values
        others[name] = values[:, *(slice(each) for each in shape)]
    return points, others, _counts(np.concatenate(means), posterior.settings["seed"])


def log_prior(posterior: Any, problem: Problem) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Its top level: shaped as each hyperparameter's draws, and (draw, target) for the coefficients."""
    values = {name: each.astype(float) for name, each in posterior._hyperparameters.items()}
    with Workers().context():
        learned, by_target = posterior.settings["prior"]._log_densities(problem, posterior._draws, values)
    if not learned and by_target.keys() <= {"baseline", "nuisance"}:
        message = (
            "The group log_prior leaves out the edges, as their prior was plugged in or gives no density. So ArviZ "
            "cannot tell how much they owe to it. Use prior_sensitivity."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return learned, by_target


def _counts(means: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 2]).poisson(np.clip(np.nan_to_num(means, nan=_MOST), 0.0, _MOST))

"""Cai, Zhang and Guan's test that a node's baseline is constant."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._arrays import dot
from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.losses import LikelihoodLoss
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.optimize.settling import settle
from bayes_hawkes.optimize.target import Batch, Target
from bayes_hawkes.penalized.path import follow_paths
from bayes_hawkes.penalized.penalties import GroupLasso
from bayes_hawkes.penalized.selection import CRITERIA
from bayes_hawkes.preparation.entry import prepared
from bayes_hawkes.results.edge_tests import chi_squared_tail, corrected
from bayes_hawkes.shapes.search import learn_shapes
from bayes_hawkes.significance.incoming import ENOUGH_EVENTS
from bayes_hawkes.significance.information import product_rule, rank_tolerance, standardized


class _Row(NamedTuple):
    statistic: float
    df: int
    n_edges: int
    few_events: bool
    converged: bool


def baseline_test(
    events: Events,
    model: Hawkes,
    *,
    undersmooth: float | None = None,
    select: str = "gic",
    precision: str | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Test, for each node, that its baseline is constant once the network is allowed for.

    A group lasso picks each node's edges, and on those the model's baseline is compared with a
    constant one. The p-values are large-sample approximations, and rely on the edges being found.

    Args:
        events: The observed events.
        model: Its baseline is the alternative, such as `baselines.BSpline(6)`.
        undersmooth: Multiplies the sizes of a spline or periodic baseline and of a spline kernel. One
            keeps them; None takes the mean number of events of a node to the power 1 / 20.
        select: How the group lasso picks its strength: "gic", "bic" or "ebic".
        precision: "float64" or "float32"; by default float64 on a CPU and float32 elsewhere.
        devices: JAX devices to spread the targets over.
        progress: Show bars for steps that take over a second.

    Returns:
        One row per `node`: `p_value`, Benjamini and Hochberg's `q_value`, the chi-squared `statistic`
        and its `df`, the `n_edges` allowed for, `few_events` for rows not to be relied on, and
        `converged`. The frame's `attrs["model"]` describes the model after under-smoothing.

    Example:
        >>> drifting = bh.Hawkes(bh.kernels.Exponential(1.0), bh.baselines.BSpline(4))
        >>> bh.baseline_test(events, drifting)[["node", "df"]].values.tolist()
        [['cause', 4], ['effect', 4]]
    """
    problem, workers = Problem(events, model), Workers.choose(precision, devices, progress)
    _checks.one_of("select", select, CRITERIA)
    if problem.columns.n_baseline < 2:
        raise ValueError(
            f"The baseline {problem.model.baseline!r} cannot vary, so there is nothing to test. Give the "
            "model one that can, such as baseline=baselines.BSpline(6)."
        )
    if _checks.positive_number("undersmooth", undersmooth) is None:
        undersmooth = events.counts[events.counts > 0].mean() ** (1 / 20)
    if undersmooth is None or undersmooth < 1:
        raise ValueError(f"undersmooth must be 1 or more, got {undersmooth!r}. One keeps the model's sizes.")
    finer = Problem(events, undersmoothed(problem.model, undersmooth))
    problem, _, cautions = prepared(events, finer, finer.model, workers)
    learned = learn_shapes(problem, workers, sparse=True)
    rows = pd.DataFrame(workers.map(partial(_test_node, select=select), learned.problem, label="Testing"))
    rows["converged"] &= learned.converged

    p_value = chi_squared_tail(rows["statistic"].to_numpy(), rows["df"].to_numpy())
    q_value = corrected(p_value, rows["df"].to_numpy() > 0, "bh")
    table = pd.DataFrame({"node": events.names, "p_value": p_value, "q_value": q_value}).join(rows)
    table.attrs["model"] = repr(learned.problem.model)
    doubts = [*(each.text for each in problem.events._findings if each.warns), *cautions, *learned.doubts()]
    if flagged := table["few_events"].sum():
        doubts.append(
            f"{flagged} of {len(table)} nodes have too few events to trust their p-values; few_events marks "
            "them. Use a longer record or fewer basis functions."
        )
    for text in doubts:
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    if stuck := (~table["converged"]).sum():
        text = f"The fits of {stuck} nodes did not converge. Use fewer basis functions, or precision='float64'."
        warnings.warn(" ".join([*learned.failures(), text]), ConvergenceWarning, stacklevel=2)
    return table


def undersmoothed(model: Hawkes, factor: float) -> Hawkes:
    """Finer splines, so that the error of approximation is small beside the noise of the test."""
    baseline, kernel = model.baseline, model.kernel
    return dataclasses.replace(
        model,
        baseline=baseline.resized(round(factor * baseline.n_basis)) or baseline,
        kernel=kernel.resized(round(factor * kernel.n_basis)) or kernel,
    )


def _test_node(problem: Problem, index: int, select: str) -> _Row:
    columns, count = problem.columns, problem.counts[index]
    if not count:
        return _Row(0.0, 0, 0, True, True)
    squares = problem.link.predicts_rate
    target = Target.of(problem, index, "least_squares") if squares else settle(problem, index).target
    [selection], _ = follow_paths(Batch.of([target]), GroupLasso(), [GroupLasso().term(target)], CRITERIA[select])
    target = target.restricted(columns.blocks(selection.coefficients).any(axis=1, keepdims=True))

    # With the constant in place of the first basis function, the null holds the others at zero.
    rebase = np.eye(columns.size)
    rebase[0, : columns.n_baseline] = problem.model.baseline.flat()
    varying = np.isin(np.arange(columns.size), np.arange(1, columns.n_baseline - problem.model.baseline.stand_ins))
    null_fit, contrasts = _partial_out(problem, index, rebase[target.scales.free & ~varying], rebase[varying])
    if squares:
        statistic, converged = _squares_statistic(problem, index, null_fit, contrasts), True
    else:
        statistic, converged = _likelihood_ratio(target, rebase, varying)
    return _Row(
        statistic,
        df=len(contrasts),
        n_edges=int(columns.by_edge(selection.coefficients).any(axis=(1, 2)).sum()),
        few_events=bool(count < ENOUGH_EVENTS * target.scales.free.sum()),
        converged=converged and bool(selection.converged),
    )


def _partial_out(problem: Problem, index: int, null: np.ndarray, varying: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares fit on `null`, and orthonormal contrasts for what `varying` adds to it.

    Each row of those three matrices is a combination of the features.
    """
    gram = gram_matrix(problem, index)
    corner, scale = standardized(null @ gram @ null.T)
    null = null / scale[:, None]
    projector = null.T @ np.linalg.pinv(corner, rtol=rank_tolerance(), hermitian=True) @ null
    varying = varying / standardized(varying @ gram @ varying.T)[1][:, None]
    residual = varying - varying @ gram @ projector
    values, vectors = np.linalg.eigh(residual @ gram @ residual.T)
    seen = values > 10 * rank_tolerance()
    return projector @ moment(problem, index), (vectors[:, seen] / np.sqrt(values[seen])).T @ residual


def _squares_statistic(problem: Problem, index: int, null_fit: np.ndarray, contrasts: np.ndarray) -> float:
    """|gain|² is the fall in the squared loss. The paper divides it by the mean rate.

    That is the gain's variance only if the whole network is stationary. Sources may drift under the
    null, so the variance is taken from the fitted intensity, which is the same thing if they do not.
    """
    rule, gain = product_rule(problem, index), contrasts @ moment(problem, index)
    lowest = problem.rates[index] / np.sqrt(problem.counts[index])
    masses = rule.widths * np.maximum(null_fit @ rule.features, lowest)
    values = contrasts @ rule.calibrated
    return float(gain @ np.linalg.solve((values * masses) @ values.T, gain))


def _likelihood_ratio(target: Target, rebase: np.ndarray, varying: np.ndarray) -> tuple[float, bool]:
    """For the links that least squares cannot serve. Both fits share one quadrature."""
    likelihood: LikelihoodLoss = target.loss  # type: ignore[assignment]
    design = likelihood.design._with(rows=jax.tree.map(partial(dot, rebase), likelihood.design.rows))
    scales = target.scales._replace(rest=np.linalg.solve(rebase.T, target.scales.rest) * ~varying)
    target = target._replace(scales=scales, loss=LikelihoodLoss(design, scales.rest))
    null = target.solve(within=1e-3, free=scales.free & ~varying)
    full = target.solve(null.coefficients, within=1e-3)
    return max(2 * float(null.loss - full.loss), 0.0), bool(null.converged & full.converged)

"""Refining one target's quadrature around a first fit, until its error is small beside the statistical one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_hawkes._arrays import Point
from bayes_hawkes.execution.stacks import fetched
from bayes_hawkes.likelihood.losses import derivatives
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE, FIRST_FINENESS, QUADRATURE_GOAL, Level, rates_and_totals
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.optimize.newton import Solution
from bayes_hawkes.optimize.target import Target


class Settled(NamedTuple):
    """A target whose quadrature is fine enough."""

    target: Target
    level: Level
    pilot: Solution
    error: float  # the estimated effect of the quadrature on any edge weight, in standard errors


def settle(problem: Problem, index: int, fit: Callable[[Target, Point | None], Solution] = Target.pilot) -> Settled:
    """`fit(target, start)` makes the first fit, on each rule in turn."""
    level, blocks = COARSE, problem.columns.blocks
    if problem.exact and problem.condenses(index):  # around the mean rate, so that the first fit is cheap too
        level = Level(FIRST_FINENESS, tuple(target_scales(problem, index).rest.tolist()))
    target = Target.of(problem, index, level=level)
    pilot = fit(target, None)
    if not problem.condenses(index):
        return Settled(target, level, pilot, 0.0)
    covariance, fineness, drift = target.covariance(pilot.hessian), FIRST_FINENESS, 0.0
    for attempt in range(6):
        errors = _errors(covariance)
        if attempt == 1 and not problem.exact:  # the first pilot is too rough to judge by
            fineness, drift = _fine_enough(problem, index, pilot, covariance)
        level = Level(fineness, tuple(pilot.coefficients.tolist()))
        before, target, previous = target, Target.of(problem, index, level=level), pilot
        pilot = fit(target, previous.coefficients)
        covariance = target.covariance(pilot.hessian)
        if attempt and (np.abs(pilot.coefficients - previous.coefficients) / errors).max() < 1:
            break
    # Two condensed rules differ in their curvature, and so in the standard errors.
    free, (old, new) = blocks(target.scales.free), (_posterior_errors(each, pilot) for each in (before, target))
    bend = np.abs(blocks(new)[free] / blocks(old)[free] - 1).max(initial=0.0)
    return Settled(target, level, pilot, max(drift, float(bend) / np.sqrt(2)))


def _fine_enough(problem: Problem, index: int, pilot: Solution, covariance: np.ndarray) -> tuple[int, float]:
    """The fineness that meets the goal or else fills the memory, and its error."""
    fineness, coarser = FIRST_FINENESS, _compensator_gradient(problem, index, Level(FIRST_FINENESS - 1), pilot)
    while True:
        finer = _compensator_gradient(problem, index, Level(fineness), pilot)
        # Halving a rule at least doubles its error's variance, so the difference has at least three times the finer's.
        shifts = np.abs(covariance @ (finer - coarser)) / _errors(covariance) / np.sqrt(3)
        drift = float(problem.columns.blocks(shifts).max())
        next_bytes = problem.fine_size(fineness + 1) * problem.whole.columns.size * finer.itemsize
        if drift < QUADRATURE_GOAL or next_bytes > problem.rule_bytes:
            return fineness, drift
        fineness, coarser = fineness + 1, finer


def _posterior_errors(target: Target, pilot: Solution) -> np.ndarray:
    """At the pilot, with the ReLU's corner as blurred as the uncertainty of the intensity makes it."""
    return _errors(target.covariance(fetched(derivatives, target.smoothed(0.3), pilot.coefficients)[1]))


def _errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))


def _compensator_gradient(problem: Problem, index: int, level: Level, pilot: Solution) -> np.ndarray:
    _, features, widths = problem.rule(index, level)
    return fetched(rates_and_totals, problem.link, features, widths, pilot.coefficients)[2]

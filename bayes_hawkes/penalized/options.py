"""The arguments of `fit`, checked together before anything is compiled."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.part import Part
from bayes_hawkes.penalized.palm.settings import PALM, SOLVERS
from bayes_hawkes.penalized.penalties.base import Penalty
from bayes_hawkes.penalized.selection import CRITERIA, PATHS
from bayes_hawkes.penalized.task import Estimator


@runtime_checkable
class HasMode(Protocol):
    """A prior, as far as `fit` needs to know it."""

    @property
    def baseline_scale(self) -> float | None:
        """None unless the baselines were given a prior."""

    def penalty(self) -> Penalty:
        """Minus its log density, or an error that says why it has none."""


class Options(NamedTuple):
    estimator: Estimator
    solver: PALM | None  # None for Newton
    prior: HasMode | None
    rule: str
    refit: bool
    acyclic: bool
    standard_errors: bool

    @property
    def method(self) -> str:
        """In words."""
        estimator, solver = self.estimator, self.solver
        text = "maximum likelihood" if estimator.loss == "likelihood" else "least squares"
        if self.prior is not None:
            text = f"MAP under {self.prior!r}"
        elif estimator.penalty is not None:
            text += f" with {estimator.penalty!r}"
        parts = [
            text,
            f"strength by {self.rule}" * estimator.searches,
            "acyclic" * self.acyclic,
            "refitted" * self.refit,
        ]
        if solver is not None:
            parts.append("by " + "AA-" * bool(solver.memory) + "i" * bool(solver.momentum) + "PALM")
        return ", ".join(filter(None, parts))


def checked_options(
    problem: Problem,
    *,
    penalty: Penalty | None,
    prior: HasMode | None,
    loss: str,
    select: str | Callable[[Any], float],
    solver: str | PALM,
    path: Any,
    refit: bool,
    acyclic: bool,
    standard_errors: bool | None,
) -> Options:
    _checks.one_of("loss", loss, ("likelihood", "least_squares"))
    if loss == "least_squares" and not problem.link.predicts_rate:
        raise ValueError(
            f"Least squares fits the predictor to the rate, so it cannot serve link={problem.model.link!r}. "
            "Use loss='likelihood', or the link 'linear' or 'relu'."
        )
    penalty = _penalty(problem, penalty, prior, loss)
    estimator = _estimator(loss, penalty, select, path)
    cuts = penalty is not None and penalty.cuts
    refit = cuts or (bool(refit) and penalty is not None)
    is_mle = loss == "likelihood" and (penalty is None or refit)
    if standard_errors and not is_mle:
        raise ValueError(
            "Standard errors come from the curvature of the unpenalized likelihood. Use loss='likelihood', "
            "and with a penalty or prior refit=True."
        )
    if acyclic and penalty and penalty.ties_targets:
        raise ValueError("acyclic=True fits targets one by one, and Nuclear ties them together. Use Lasso.")
    boxed = isinstance(solver, PALM) and bool(solver.box)
    if standard_errors and boxed:
        raise ValueError("Standard errors do not allow for bounds on baselines or weights. Leave out one of the two.")
    errors = is_mle and cuts and not boxed if standard_errors is None else bool(standard_errors)
    named = {"gao": "Gao's BIC", "gao-gic": "Gao's GIC", "cai": "Cai's GIC"}
    rule = "a custom rule" if callable(select) else named.get(select, select.upper())
    return Options(estimator, _solver(problem, solver, estimator, acyclic), prior, rule, refit, bool(acyclic), errors)


def _penalty(problem: Problem, penalty: Penalty | None, prior: HasMode | None, loss: str) -> Penalty | None:
    if prior is not None:
        if not (isinstance(prior, Part) and isinstance(prior, HasMode)):
            raise TypeError(
                f"prior must be an object such as priors.Laplace(), got {prior!r}. Penalties go in penalty=."
            )
        if penalty is not None or loss != "likelihood":
            raise ValueError("The MAP has the likelihood and the prior alone. Leave out penalty= and loss=.")
        if prior.baseline_scale is not None:
            raise ValueError("The MAP gives baselines a flat prior. Leave out baseline_scale, or use sample.")
        return prior.penalty()
    if penalty is not None:
        _checks.instance("penalty", penalty, Penalty, "penalties.Lasso() (priors go in prior=)")
        if np.shape(penalty.strength) not in ((), (problem.events.n_nodes,)):
            raise ValueError(f"strength has shape {np.shape(penalty.strength)}. Give one number, or one per target.")
        penalty, first = penalty.resolved(problem.timeline), penalty.earlier_result
        if first and (first.names != problem.events.names or first._layout.columns[2:] != problem.columns[2:]):
            raise ValueError(
                "PO's first estimate has other nodes or basis functions than this fit. Make it from the "
                "same events and model."
            )
    return penalty


def _estimator(loss: str, penalty: Penalty | None, select: Any, path: Any) -> Estimator:
    if not callable(select):
        _checks.one_of("select", select, (*CRITERIA, "cv"))
    estimator = Estimator(loss, penalty, select if callable(select) else CRITERIA.get(select))
    if path is None:
        return estimator if callable(select) else estimator._replace(fractions=PATHS.get(select), may_stop=True)
    if not estimator.searches:
        raise ValueError("path needs a penalty whose strength is chosen, such as penalties.Lasso().")
    fractions = _checks.positive("path", path, "It lists fractions of the largest useful strength.")
    return estimator._replace(fractions=np.sort(fractions, axis=None)[::-1])


def _solver(problem: Problem, solver: Any, estimator: Estimator, acyclic: bool) -> PALM | None:
    if not isinstance(solver, PALM):
        _checks.one_of("solver, unless it is a PALM(...),", solver, ("auto", *SOLVERS))
        if solver == "auto":
            return None
        solver = SOLVERS[solver]
    penalty = estimator.penalty
    if acyclic or (penalty and (penalty.ties_targets or not penalty.convex)):
        raise ValueError(
            "PALM needs a convex penalty on each target alone, so it cannot serve acyclic=True, Nuclear or "
            "the horseshoe. Use solver='auto'."
        )
    solver.ranges(problem)
    solver.limits(problem)
    if estimator.loss != "likelihood" and (solver.shape_bounds or solver.start):
        raise ValueError(
            "Under least squares the shapes are learned beforehand, by likelihood, so PALM's bounds and "
            "start do not reach them. Leave those out, or use loss='likelihood'."
        )
    return solver

"""Maximum likelihood and penalized fits."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_hawkes import _checks
from bayes_hawkes._arrays import pad
from bayes_hawkes.data.events import Events
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.gram import moment
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.workers import Workers
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.penalized.path import Fold, Path, follow_path
from bayes_hawkes.penalized.penalties import Penalty
from bayes_hawkes.penalized.selection import CRITERIA, Criterion
from bayes_hawkes.penalized.shapes import learn_shapes
from bayes_hawkes.penalized.target import Target, settle
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.fit import Fit

_FOLD_ENDS = (0.4, 0.55, 0.7, 0.85)


class Plan(NamedTuple):
    """How each target is fitted."""

    loss: str
    penalty: Penalty | None
    criterion: Criterion | None  # None for cross-validation
    prefixes: Sequence[Problem]
    fractions: np.ndarray | None
    refit: bool


class Outcome(NamedTuple):
    coefficients: np.ndarray
    log_likelihood: float
    strength: float
    residual: float
    converged: bool
    quadrature_error: float
    path: Path | None


def fit(
    events: Events,
    model: Hawkes | None = None,
    *,
    penalty: Penalty | None = None,
    loss: str = "likelihood",
    select: str | Callable[[Any], float] = "ebic",
    path: Sequence[float] | None = None,
    refit: bool = False,
    precision: str | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Fit:
    """The maximum likelihood estimate, or a penalized one.

    Args:
        events: The observed events.
        model: By default the linear model with an exponential kernel whose decay is learned.
        penalty: From `penalties`.
        loss: "likelihood", or "least_squares" for the linear and ReLU links.
        select: How each target picks its strength: "ebic", "bic", "gic", "cv" (training on the past
            and scoring on what follows), or a function to minimize. That gets a record with `loss`,
            `df`, `n_edges`, `n_events`, `n_candidates`, `n_nodes` and `duration`.
        path: The strengths to try, as fractions of the one that just removes all of a target's edges.
        refit: Fit the selected weights again without the penalty.
        precision: "float64" or "float32"; by default float64 on a CPU and float32 elsewhere.
        devices: JAX devices to spread the targets over.
        progress: Show bars for steps that take over a second.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> lasso.edges().query("source == 'cause' and target == 'effect'")["selected"].item()
        True
    """
    problem, workers = Problem(events, model), Workers.choose(precision, devices, progress)
    _check(problem, penalty, loss, select, path)
    sparse = penalty is not None and penalty.selects
    learned = learn_shapes(problem, workers, sparse=sparse)
    problem, searches = learned.problem, penalty is not None and penalty.strength is None
    prefixes = [problem.prefix(fraction) for fraction in _FOLD_ENDS] if searches and select == "cv" else []
    fractions = None if path is None else np.sort(np.asarray(path, dtype=float))[::-1]
    plan = Plan(
        loss, penalty, select if callable(select) else CRITERIA.get(select), prefixes, fractions, refit
    )
    if loss == "least_squares":
        for each in (problem, *prefixes):
            workers.map(moment, each)  # on all cores, before the Gram matrix asks for them one by one
    outcomes = workers.map(partial(_fit_target, plan=plan), problem, label="Fitting")

    with workers.context():
        layout = Layout.of(problem)
    method = "maximum likelihood" if loss == "likelihood" else "least squares"
    if penalty is not None:
        rule = select.upper() if isinstance(select, str) else "a custom rule"
        method += f" with {penalty!r}" + f", strength by {rule}" * searches + ", refitted" * refit
    result = Fit(
        model=problem.model,
        converged=True,
        shapes=dict.fromkeys(learned.shapes, "plugged in"),
        quadrature_error=max(outcome.quadrature_error for outcome in outcomes),
        settings={"method": method, "penalty": penalty, "loss": loss, "precision": workers.precision},
        _layout=layout,
        _coefficients=np.array([outcome.coefficients for outcome in outcomes], dtype=float),
        log_likelihood=sum(outcome.log_likelihood for outcome in outcomes),
        strength=None if penalty is None else np.array([outcome.strength for outcome in outcomes]),
        residual=np.array([outcome.residual for outcome in outcomes]),
        path=_path_dataset(layout, [outcome.path for outcome in outcomes if outcome.path])
        if searches
        else None,
    )
    return announce(result, problem, [*learned.failures(), *_failures(layout, outcomes)], learned.doubts())


def _check(problem: Problem, penalty: Penalty | None, loss: str, select: Any, path: Any) -> None:
    _checks.one_of("loss", loss, ("likelihood", "least_squares"))
    if not callable(select):
        _checks.one_of("select", select, (*CRITERIA, "cv"))
    if loss == "least_squares" and problem.model.link not in ("linear", "relu"):
        raise ValueError(
            f"Least squares fits the predictor to the rate, so it cannot serve link={problem.model.link!r}. "
            "Use loss='likelihood', or the link 'linear' or 'relu'."
        )
    if penalty is not None:
        _checks.instance("penalty", penalty, Penalty, "penalties.Lasso()")
        if np.shape(penalty.strength) not in ((), (problem.events.n_nodes,)):
            raise ValueError(
                f"strength has shape {np.shape(penalty.strength)}. Give one number, or one per target."
            )
    if path is not None:
        if penalty is None or penalty.strength is not None:
            raise ValueError("path needs a penalty whose strength is None, such as penalties.Lasso().")
        _checks.positive("path", path, "It lists fractions of the largest useful strength.")


def _fit_target(problem: Problem, index: int, plan: Plan) -> Outcome:
    level, error, start = 0, 0.0, None
    if plan.loss == "likelihood" and not problem.exact:
        _, level, pilot, error = settle(problem, index)
        start = pilot.coefficients
    target, penalty, path, strength = Target.of(problem, index, plan.loss, level), plan.penalty, None, 0.0
    if penalty is None:
        solution = target.solve(start)
    elif penalty.strength is not None:
        strength = np.broadcast_to(penalty.strength, problem.events.n_nodes)[index]
        solution = target.solve(term=penalty.term(target), strength=strength)
    else:
        parts = [
            target._replace(problem=prefix, loss=Target.of(prefix, index, plan.loss, level).loss)
            for prefix in plan.prefixes
        ]
        if plan.loss == "least_squares":  # one scale for all folds, so that their losses can be subtracted
            parts = [part._replace(loss=part.loss._replace(rate=problem.rates[index])) for part in parts]
        else:
            parts = [part._replace(loss=part.loss._replace(reference=target.scales.rest)) for part in parts]
        folds = [Fold(*pair) for pair in zip(parts, [*parts[1:], target], strict=False)]
        solution, path = follow_path(target, penalty, plan.criterion or folds, plan.fractions)
        strength = path.strengths[path.chosen]
    converged = bool(solution.converged)
    if plan.refit and penalty is not None:
        solution = target.restricted(problem.columns.blocks(solution.coefficients) != 0).solve(
            solution.coefficients
        )
    log_likelihood = float(design_log_likelihood(problem.design(index, level), solution.coefficients))
    converged &= bool(solution.converged)
    return Outcome(
        solution.coefficients, log_likelihood, strength, float(solution.residual), converged, error, path
    )


def _failures(layout: Layout, outcomes: Sequence[Outcome]) -> Iterator[str]:
    stuck = [target for target, outcome in enumerate(outcomes) if not outcome.converged]
    if stuck:
        yield (
            f"The fit did not converge for the targets {layout.listed(stuck)}: the optimality conditions are "
            f"missed by up to {max(outcomes[target].residual for target in stuck):.2g} standard errors. Use fewer "
            "basis functions, a penalty such as penalties.Ridge(1.0), or precision='float64'."
        )


def _path_dataset(layout: Layout, paths: Sequence[Path]) -> xr.Dataset:
    steps = max(path.strengths.size for path in paths)

    def stack(field: str) -> np.ndarray:
        return np.stack([pad(getattr(path, field), steps, np.nan) for path in paths])

    return xr.Dataset(
        {
            "strength": (("target", "step"), stack("strengths")),
            "score": (("target", "step"), stack("scores")),
            "weight": (("target", "step", "source"), stack("weights")),
            "chosen": ("target", [path.chosen for path in paths]),
        },
        coords={"target": list(layout.names), "source": list(layout.names)},
    )

"""Maximum likelihood, penalized and maximum a posteriori fits."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_hawkes._arrays import pad
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes, is_auto
from bayes_hawkes.optimize.stepwise import sparse_fit
from bayes_hawkes.penalized.estimate import Estimate, estimate
from bayes_hawkes.penalized.options import HasMode, Options, checked_options
from bayes_hawkes.penalized.palm.settings import PALM
from bayes_hawkes.penalized.path import Path
from bayes_hawkes.penalized.penalties.base import Penalty
from bayes_hawkes.penalized.standard_errors import observed_errors
from bayes_hawkes.preparation.entry import placeholder, prepared
from bayes_hawkes.results.base import Layout, Result
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.earlier import chosen_earlier, earlier
from bayes_hawkes.results.fit import Fit


def fit(
    events: Events,
    model: Hawkes | str | None = None,
    *,
    penalty: Penalty | None = None,
    prior: HasMode | None = None,
    loss: str = "likelihood",
    select: str | Callable[[Any], float] = "ebic",
    solver: str | PALM = "auto",
    path: Sequence[float] | None = None,
    refit: bool = False,
    acyclic: bool = False,
    standard_errors: bool | None = None,
    precision: str | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    client: Any = None,
    checkpoint: str | os.PathLike | None = None,
    start: Result | None = None,
) -> Fit:
    """The maximum likelihood estimate, a penalized one, or the posterior's mode.

    Args:
        events: The observed events.
        model: A `Hawkes`, or "auto" to choose one from the events, which suits real recordings. By default it is
            the linear model with an exponential kernel whose decay is learned.
        penalty: From `penalties`. Under "auto", with neither it nor a prior, a stepwise search selects the weights.
        prior: `priors.Laplace`, `Normal` or `Horseshoe`, for the MAP. Baselines get a flat prior.
        loss: "likelihood", or "least_squares" for the linear and ReLU links.
        select: How each target picks its strength: "ebic", "bic", "gic", or "cv" (training on the past
            and scoring on what follows). "gao", "gao-gic" and "cai" are those papers' exact rules, which
            depend on the unit of time. Or a function to minimize, which gets a record with `loss`, `df`,
            `n_edges`, `n_events`, `n_candidates`, `n_nodes` and `duration`.
        solver: "auto" is proximal Newton. "palm", "ipalm", "aa-ipalm" or a `PALM` are slower, but keep
            the objective's history and learn the shapes under the penalty.
        path: The strengths to try, as fractions of the one that just removes all of a target's edges.
        refit: Fit the selected weights and the learned shapes again without the penalty.
        acyclic: Allow no directed cycle between nodes. Self-edges are left to the model's `self_edges`.
        standard_errors: Compute them, for an unpenalized or refitted likelihood fit. By default only
            `penalties.PO` does.
        precision: "float64" or "float32"; by default float64 on a CPU and float32 elsewhere.
        devices: JAX devices to spread the targets over.
        progress: Show bars for steps that take over a second.
        client: A Dask `distributed.Client` to run the targets on. The result is the same.
        checkpoint: A folder that keeps finished targets, so that the same call resumes a broken run.
            Neither reaches the work that ties targets together: `Nuclear`, PALM and removing cycles.
        start: An earlier result on the same nodes and model, for a recording that has grown. Its shapes and weights
            are the starting point, and under "auto" its choice of model is kept.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> lasso.edges().query("source == 'cause' and target == 'effect'")["selected"].item()
        True
    """
    problem = Problem(events, placeholder(model))
    checked = partial(
        checked_options,
        penalty=penalty,
        prior=prior,
        loss=loss,
        select=select,
        solver=solver,
        path=path,
        refit=refit,
        acyclic=acyclic,
        standard_errors=standard_errors,
    )
    options = checked(problem)
    first = penalty and penalty.earlier_result and penalty.earlier_result._coefficients
    identity = ("fit", events, model, penalty, first, prior, loss, select, solver, options.estimator.fractions)
    workers = Workers.choose(
        precision, devices, progress, client, checkpoint, (*identity, refit, acyclic, start and start._coefficients)
    )
    problem, choices, cautions = prepared(events, problem, model, workers, chosen_earlier(start, events))
    if choices:  # the arguments must suit the chosen model too
        options = checked(problem)
    options = options._replace(estimator=options.estimator._replace(earlier=earlier(start, problem, 1)))
    if is_auto(model) and options.estimator.penalty is None:
        support = problem.columns.blocks(sparse_fit(problem, workers)) != 0
        options = options._replace(estimator=options.estimator._replace(support=support))
    found = estimate(problem, options, workers)
    learned, outcomes, penalty = found.learned, found.outcomes, options.estimator.penalty
    with workers.context():
        layout = Layout.of(learned.problem)
    spread = observed_errors(learned, outcomes, workers) if options.standard_errors else None
    paths = [outcome.path for outcome in outcomes if outcome.path]
    has_strength = penalty is not None and penalty.convex
    result = Fit(
        model=learned.problem.model,
        converged=True,
        shapes=dict.fromkeys(learned.shapes, "plugged in"),
        quadrature_error=max(outcome.quadrature_error for outcome in outcomes),
        settings=_settings(options, workers),
        choices=choices,
        _layout=layout,
        _coefficients=found.coefficients,
        log_likelihood=sum(outcome.log_likelihood for outcome in outcomes),
        strength=np.array([outcome.strength for outcome in outcomes]) if has_strength else None,
        residual=np.array([outcome.residual for outcome in outcomes]),
        path=_path_dataset(layout, paths) if paths else None,
        standard_errors=spread and spread.named,
        history=found.history,
        _sum_errors=spread and spread.sums,
    )
    doubts = [*cautions, *learned.doubts(), *found.doubts]
    doubts += options.solver.doubts(learned.problem, found.coefficients) if options.solver else []
    if spread and spread.singular:
        doubts.append(
            f"The data do not determine every parameter of the targets {layout.listed(spread.singular)}, so "
            "their standard errors are infinite. Use fewer basis functions, or share or fix the shapes."
        )
    return announce(result, learned.problem, workers, [*learned.failures(), *_failures(layout, found, options)], doubts)


def _settings(options: Options, workers: Workers) -> dict[str, Any]:
    penalty = None if options.prior else options.estimator.penalty
    return {
        "method": options.method,
        "penalty": penalty and penalty.recorded(),
        "prior": options.prior,
        "loss": options.estimator.loss,
        "solver": options.solver or "auto",
        "precision": workers.precision,
    }


def _failures(layout: Layout, found: Estimate, options: Options) -> Iterator[str]:
    stuck = [target for target, outcome in enumerate(found.outcomes) if not outcome.converged]
    if stuck:
        remedy = "Use fewer basis functions, a penalty such as penalties.Ridge(1.0), or precision='float64'."
        if options.solver:
            remedy = "Raise PALM(iterations=...), or use solver='auto'."
        worst = max(found.outcomes[target].residual for target in stuck)
        yield (
            f"The fit did not converge for the targets {layout.listed(stuck)}: the optimality conditions are "
            f"missed by up to {worst:.2g} standard errors. {remedy}"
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

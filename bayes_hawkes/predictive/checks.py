"""Prior and posterior predictive checks: do simulated recordings look like the observed one?"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import Prior
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes, is_auto, with_shapes
from bayes_hawkes.model.part import NODE_AXES
from bayes_hawkes.predictive.inputs import checked_events
from bayes_hawkes.predictive.mark_sources import mark_source
from bayes_hawkes.predictive.replicates import central_interval, replicates
from bayes_hawkes.predictive.simulation import can_branch
from bayes_hawkes.predictive.statistics import DEFAULTS, Statistic
from bayes_hawkes.preparation.entry import placeholder
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import each_draw
from bayes_hawkes.selection.choice import choose_model
from bayes_hawkes.shapes.search import at_first_shapes

_LEAST_LIMIT, _TIMES_OBSERVED = 10_000, 50
_MOST_BRANCHED, _MOST_THINNED = 1e7, 5e5  # observed events times draws, and for thinning times basis functions


def posterior_predictive_check(
    result: Fit | Posterior,
    events: Events,
    *,
    statistics: Mapping[str, Statistic] | None = None,
    draws: int = 200,
    level: float = 0.95,
    seed: int = 0,
    marks: Callable[..., Any] | None = None,
    max_events: int | None = None,
) -> pd.DataFrame:
    """Compare statistics of the events with those of recordings simulated on the same windows.

    The events shaped the result, so the p-values are lenient: a small one is telling, a large one is not.

    Args:
        result: From `sample`, or from `fit` to simulate at one set of parameters.
        events: The observed events. Nodes are matched by name.
        statistics: Named functions from `Events` to a number or to (node,). The defaults are each node's
            `count`, the coefficient of variation of its gaps (`gap_cv`), the Fano factor of its counts
            in 20 bins (`fano`), and its correlation with the others in short bins (`coupling`).
        draws: The number of simulated recordings.
        level: The mass of the central interval.
        seed: The same seed gives the same table.
        marks: As in `forecast`.
        max_events: A recording with more events is stopped as exploded; by default 10,000 plus 50 times
            the observed number.

    Returns:
        One row per `statistic` and `node` (missing for a single number): the `observed` value; the
        simulations' `lower`, `median` and `upper`; a two-sided `p_value`; and the share that `exploded`.
        These summaries are over the recordings that did not explode and in which the statistic is defined.

    Example:
        >>> table = bh.posterior_predictive_check(bh.fit(events, model), events, draws=20)
        >>> table["statistic"].unique().tolist()
        ['count', 'gap_cv', 'fano', 'coupling']
    """
    events = checked_events(result, events)
    rng, limit = _checked(events, draws, seed, max_events)
    runs = replicates(each_draw(result, draws), result._layout.columns, events, None, marks, limit, rng)
    return _compared(events, runs, statistics, level)


def prior_predictive_check(
    events: Events,
    model: Hawkes | str | None = None,
    *,
    prior: Prior | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    draws: int = 200,
    level: float = 0.95,
    seed: int = 0,
    marks: Callable[..., Any] | None = None,
    max_events: int | None = None,
    fraction: float | None = None,
) -> pd.DataFrame:
    """The table of `posterior_predictive_check` for parameters drawn from the prior, before any fitting.

    Args:
        events: They give the nodes, the windows, and the mean rates that default priors are scaled to.
        model: As in `sample`. A shape left as None is drawn over the range that would be searched.
        prior: `SpikeSlab()` by default. Values left as None are drawn from their own priors.
        statistics, draws, level, seed, marks: As in `posterior_predictive_check`.
        max_events: Likewise. If it is left out and the model is simulated by thinning, as under a signed link, a
            recording has exploded once it is 1,000 events ahead of 50 times the observed pace.
        fraction: The share of the time, from its start, that is simulated and compared. By default all of it, unless
            that would take many minutes: then a warning says how much.

    Returns:
        That table, with the `fraction`, and the share of the draws that are `unstable`: their spectral radius is one or
        more. Under the linear link those explode in the long run. Under a signed link that is only a guide.

    Example:
        >>> prior = bh.priors.Normal(scale=0.1)
        >>> bh.prior_predictive_check(events, model, prior=prior, draws=20)["exploded"].max().item()
        0.0
    """
    problem, prior = Problem(events, placeholder(model)), SpikeSlab() if prior is None else prior
    _checks.instance("prior", prior, Prior, "priors.SpikeSlab()")
    rng, limit = _checked(events, draws, seed, max_events)
    if is_auto(model):
        problem = Problem(events, choose_model(problem.events, Workers.choose("float32", None, True), model).model)
    thinned = not can_branch(problem.model, mark_source(marks, problem.model, events))
    fraction = (
        _affordable(problem, draws, thinned) if fraction is None else _checks.positive_number("fraction", fraction)
    )
    if fraction is None or fraction > 1:
        raise ValueError(f"fraction is {fraction}. Give a share of the time, up to one.")
    whole, events, pace = len(events), events if fraction == 1 else problem.prefix(fraction).events, None
    if max_events is None:
        most = _TIMES_OBSERVED * max(len(events), round(fraction * whole))
        limit, pace = _LEAST_LIMIT + most, most / events.durations.sum()
    with Workers().context():
        layout = Layout.of(at_first_shapes(problem) if problem.model.unknowns(problem.timeline) else problem)
    radii = []

    def drawn() -> Iterator[tuple[Hawkes, np.ndarray]]:
        steps = Workers(progress=True).bar(range(draws), "Simulating", "draw")
        for _, (own, coefficients) in zip(steps, prior_draws(problem, prior, draws, rng), strict=True):
            radii.append(layout.spectral_radius(coefficients))
            yield own, coefficients

    runs = replicates(drawn(), problem.columns, events, None, marks, limit, rng, pace=pace)
    return _compared(events, runs, statistics, level).assign(fraction=fraction, unstable=np.mean(np.array(radii) >= 1))


def _affordable(problem: Problem, draws: int, thinned: bool) -> float:
    """A share of the time. Thinning costs far more for each event, and more for each basis function."""
    size = sum(kernel.n_basis for kernel in problem.filters.kernels)
    fraction = (_MOST_THINNED / size if thinned else _MOST_BRANCHED) / draws / len(problem.events)
    if fraction < 1:
        message = (
            f"To finish soon, the check covers only the first {100 * fraction:.2g}% of the time. A slow explosion may "
            "not show in that, so read `unstable` too. For more, lower draws or give fraction=."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return min(fraction, 1.0)


def prior_draws(
    problem: Problem, prior: Prior, count: int, rng: np.random.Generator
) -> Iterator[tuple[Hawkes, np.ndarray]]:
    """The model with coefficients (target, column) from the prior, `count` times. Unknown shapes are drawn too."""
    unknowns = problem.model.unknowns(problem.timeline)
    sizes = {
        k: (problem.events.n_nodes,) * NODE_AXES[own.share] + np.shape(own.starts[0]) for k, own in unknowns.items()
    }
    for coefficients, _ in prior._draws(at_first_shapes(problem) if unknowns else problem, count, rng):
        yield with_shapes(problem.model, {k: own.drawn(sizes[k], rng) for k, own in unknowns.items()}), coefficients


def _checked(events: Events, draws: int, seed: int, limit: int | None) -> tuple[np.random.Generator, int]:
    _checks.draws(draws)
    limit = _LEAST_LIMIT + _TIMES_OBSERVED * len(events) if limit is None else limit
    return np.random.default_rng(_checks.whole("seed", seed, 0)), limit


def _compared(
    events: Events, runs: Iterable[Events | None], statistics: Mapping[str, Statistic] | None, level: float
) -> pd.DataFrame:
    _checks.fraction("level", level)
    statistics = DEFAULTS if statistics is None else statistics
    if not isinstance(statistics, Mapping) or not statistics or not all(map(callable, statistics.values())):
        raise TypeError(f"statistics must be named functions, as in {{'total': len}}, got {statistics!r}.")
    observed = _measured(statistics, events)
    simulated = [None if run is None else _measured(statistics, run) for run in runs]
    finished = [values for values in simulated if values is not None]
    exploded = 1 - len(finished) / len(simulated)
    if exploded:
        message = (
            f"{exploded:.1%} of the simulated recordings exploded, and the table describes only the rest. "
            "The weights are too large for a stable process; if such counts are plausible, raise max_events."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    rows = [
        {"statistic": name, "node": node}
        | _summary(values.flat[k], np.array([run[name].flat[k] for run in finished]), level)
        for name, values in observed.items()
        for k, node in enumerate(events.names if values.ndim else [None])
    ]
    nodes = pd.Series([row["node"] for row in rows], dtype=object)  # integer names stay integers
    return pd.DataFrame(rows).assign(node=nodes, exploded=exploded)


def _measured(statistics: Mapping[str, Statistic], events: Events) -> dict[str, np.ndarray]:
    measured = {name: np.asarray(function(events), dtype=float) for name, function in statistics.items()}
    for name, values in measured.items():
        if values.shape not in ((), (events.n_nodes,)):
            raise ValueError(f"The statistic {name!r} has shape {values.shape}. Return a number, or one per node.")
    return measured


def _summary(observed: float, simulated: np.ndarray, level: float) -> dict[str, Any]:
    simulated = simulated[~np.isnan(simulated)]
    if not simulated.size:
        return {"observed": observed} | dict.fromkeys(["lower", "median", "upper", "p_value"], np.nan)
    lower, upper = central_interval(simulated, simulated, level)
    tail = (1 + min((simulated <= observed).sum(), (simulated >= observed).sum())) / (1 + simulated.size)
    return {
        "observed": observed,
        "lower": lower,
        "median": np.median(simulated),
        "upper": upper,
        "p_value": np.nan if np.isnan(observed) else min(1.0, 2 * tail),
    }

"""Prior and posterior predictive checks: do simulated recordings look like the observed one?"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Index, Values
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import Prior, Setting
from bayes_hawkes.bayes.priors.slab import stretched
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.tracing import NUMPYRO_LOCK
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.evaluate import require_shapes
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.predictive.inputs import checked_events
from bayes_hawkes.predictive.replicates import central_interval, replicates
from bayes_hawkes.predictive.statistics import DEFAULTS, Statistic
from bayes_hawkes.results.fit import Fit
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.scoring import each_draw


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
    model: Hawkes,
    *,
    prior: Prior | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    draws: int = 200,
    level: float = 0.95,
    seed: int = 0,
    marks: Callable[..., Any] | None = None,
    max_events: int | None = None,
) -> pd.DataFrame:
    """The table of `posterior_predictive_check` for parameters drawn from the prior, before any fitting.

    Args:
        events: They give the nodes, the windows, and the mean rates that default priors are scaled to.
        model: A model with every shape given.
        prior: `SpikeSlab()` by default. Values left as None are drawn from their own priors.
        statistics, draws, level, seed, marks, max_events: As in `posterior_predictive_check`.

    Example:
        >>> prior = bh.priors.Normal(scale=0.1)
        >>> bh.prior_predictive_check(events, model, prior=prior, draws=20)["exploded"].max().item()
        0.0
    """
    problem, prior = Problem(events, model), SpikeSlab() if prior is None else prior
    _checks.instance("prior", prior, Prior, "priors.SpikeSlab()")
    require_shapes(problem.model.unknowns(problem.timeline))
    rng, limit = _checked(events, draws, seed, max_events)
    runs = replicates(prior_draws(problem, prior, draws, rng), problem.columns, events, None, marks, limit, rng)
    return _compared(events, runs, statistics, level)


def prior_draws(
    problem: Problem, prior: Prior, count: int, rng: np.random.Generator
) -> Iterator[tuple[Hawkes, np.ndarray]]:
    """The model with coefficients (target, column) from the prior, `count` times."""
    columns, signed, targets = problem.columns, problem.link.signed, range(problem.events.n_nodes)
    with Workers().context():
        scales = [target_scales(problem, target) for target in targets]
    always_on = np.stack([prior.always_on(columns, each, signed) for each in scales], axis=1)
    prior = prior.resolved(problem.timeline)
    unit, free = scales[0].weight, np.array([each.free for each in scales])
    noise = np.array([[each.noise] for each in scales])
    own = np.array([columns.is_self(target) for target in targets])
    setting = Setting(columns, unit, noise, own, problem.model.min_scale or 0.0, signed)

    switches = columns.switches.n_blocks, columns.switches.n_basis

    @jax.jit
    def hyperparameters(seed: Index) -> tuple[Values, ...]:
        with NUMPYRO_LOCK, numpyro.handlers.seed(rng_seed=jax.random.key(seed)):
            return (
                *prior.block_scales(setting),
                prior.sample_basis(setting),
                *prior.sample_always_on(setting, *always_on),
                prior.sample_concentration(setting),
            )

    for _ in range(count):
        scale, on, used, centre, spread, concentration = jax.device_get(hyperparameters(rng.integers(2**31)))
        edges = np.repeat(np.broadcast_to(scale * on, setting.is_self.shape), columns.n_basis, axis=1)
        edges = (edges.reshape(*own.shape, -1) * used).reshape(edges.shape)
        levels, normals = rng.normal(centre, spread), rng.normal(size=(len(own), *switches))
        if concentration is not None:
            each = np.repeat(concentration, switches[0] // columns.n_blocks, axis=1)
            normals = np.asarray(stretched(normals, rng.gamma(each * switches[1] / 2), each))
        coefficients = np.hstack([levels, edges * normals.reshape(edges.shape)]) * free
        yield problem.model, coefficients if signed else np.abs(coefficients)


def _checked(events: Events, draws: int, seed: int, limit: int | None) -> tuple[np.random.Generator, int]:
    _checks.whole("draws", draws, 1)
    limit = 10_000 + 50 * len(events) if limit is None else limit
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

"""From events to a posterior."""

import os
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import plain
from bayes_hawkes.bayes.candidates import holders, in_whole, restricted
from bayes_hawkes.bayes.failures import failures
from bayes_hawkes.bayes.gibbs.sampler import run_gibbs
from bayes_hawkes.bayes.gradient.nuts import run_nuts
from bayes_hawkes.bayes.gradient.svi import run_svi
from bayes_hawkes.bayes.priors import Horseshoe, SpikeSlab
from bayes_hawkes.bayes.priors.base import Prior
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes, is_auto, with_shapes
from bayes_hawkes.preparation.entry import placeholder, prepared
from bayes_hawkes.results.base import Layout, Result
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.earlier import chosen_earlier, earlier
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.shapes.search import learn_shapes


def sample(
    events: Events,
    model: Hawkes | str | None = None,
    *,
    prior: Prior | None = None,
    sampler: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int = 500,
    seed: int = 0,
    progress: bool = True,
    sample_shapes: bool | None = None,
    precision: str = "float32",
    devices: Sequence[Any] | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike | None = None,
    start: Result | None = None,
) -> Posterior:
    """Draw from the posterior of the network. Chains that do not mix warn, and `converged` is False.

    Args:
        events: The observed events.
        model: A `Hawkes`, or "auto" to choose one from the events, which suits real recordings. By default it is
            the linear model with an exponential kernel whose decay is learned.
        prior: From `priors`: by default `SpikeSlab()`, or `Horseshoe()` for "nuts" and "svi".
        sampler: "gibbs" serves the spike-and-slab and "nuts" the other priors; "auto"
            picks between them. "svi" is a quick approximation whose intervals are too narrow.
        chains: The number of chains.
        warmup: Iterations per chain that are discarded: by default 500 for NUTS, and for Gibbs 120, or 60 from a
            posterior as `start`.
        draws: Draws kept per chain. Gibbs makes more moves until each edge's probability has a Monte Carlo
            error of about 0.025 or less. Four times the draws halve that.
        seed: The same seed gives the same draws.
        progress: Show bars for steps that take over a second.
        sample_shapes: Whether learned shapes, such as the decay, are sampled with the weights. They are by default,
            except under "svi". The result's `plugged_in` lists any that were fixed at an estimate.
        precision: "float32", whose rounding is far below Monte Carlo error, or the slower "float64".
        devices: JAX devices to spread the targets over.
        client: A Dask `distributed.Client`, whose workers make Gibbs's summaries or run NUTS. The result is the same.
        checkpoint: A folder that keeps finished work, so that the same call resumes a broken run.
        start: An earlier result on the same nodes and model, for a recording that has grown. Its shapes and weights
            are the starting point, and under "auto" its choice of model is kept.

    Example:
        >>> posterior = bh.sample(events, model)
        >>> posterior.edges().query("selected")[["source", "target"]].to_numpy().tolist()
        [['cause', 'effect']]
    """
    problem = Problem(events, placeholder(model))
    prior, sampler = _pair(prior, sampler)
    prior = prior.resolved(problem.timeline)
    warmup = (500 if sampler != "gibbs" else 60 if isinstance(start, Posterior) else 120) if warmup is None else warmup
    sample_shapes = sampler != "svi" if sample_shapes is None else sample_shapes
    schedule = Schedule.checked(chains, warmup, draws, seed, events.n_nodes)
    identity = ("sample", events, model, prior, sampler, schedule, sample_shapes, start and start._coefficients)
    workers = Workers.choose(precision, devices, progress, client, checkpoint, identity)
    problem, choices, cautions = prepared(events, problem, model, workers, chosen_earlier(start, events))
    begun = earlier(start, problem, schedule.chains)
    if prior.has_spike:
        fewer, words = restricted(problem, workers)
        learned, run = run_gibbs(fewer, cast(SpikeSlab, prior), schedule, workers, sample_shapes, begun)
        choices += words
    else:
        learned = learn_shapes(problem, workers, sparse=True, start=begun.shapes if begun else None)
        engine = run_nuts if sampler == "nuts" else run_svi
        run = engine(learned, prior, schedule, workers, sample_shapes=sample_shapes)

    problem, ties = learned.problem.whole, holders(learned.problem)
    samples = tuple(in_whole(learned.problem, index, target.coefficients) for index, target in enumerate(run.targets))
    means = np.array([own.astype(float).mean(axis=0) for own in samples])
    medians = {label: plain(np.median(values, axis=(0, 1))) for label, values in run.shapes.items()}
    problem = problem.with_model(with_shapes(problem.model, medians)) if medians else problem
    with workers.context():
        layout = Layout.of(problem)
    fixed = [label for label in learned.shapes if label not in run.shapes] + _chosen(model, problem.model)
    diagnosed = [(np.nan, np.nan) if sampler == "svi" else target.mixing for target in run.targets]
    posterior = Posterior(
        model=problem.model,
        converged=True,
        shapes={label: "sampled" if label in run.shapes else "plugged in" for label in learned.shapes},
        quadrature_error=run.quadrature_error,
        settings={"sampler": sampler, "prior": prior, **schedule._asdict(), "precision": workers.precision},
        choices=choices,
        plugged_in=(*fixed, *["nuisance_ties"] * (ties is not None)),
        _layout=layout,
        _coefficients=means if ties is None else np.take_along_axis(means, layout.columns.held_in(ties), axis=1),
        prior=run.prior,
        _exact_zeros=sampler == "gibbs",
        _samples=samples,
        _ties=ties,
        _stats={name: np.stack([target.stats[name] for target in run.targets], -1) for name in run.targets[0].stats},
        _hyperparameters=dict(run.hyperparameters),
        _shape_draws=dict(run.shapes),
        _mixing=np.array(diagnosed),
    )
    unmixed = () if sampler == "svi" else failures(layout, run, prior.has_spike, problem.link.signed)
    failed = [*learned.failures(), *run.failures, *unmixed]
    with workers.context():
        posterior = posterior._with_offspring(problem)
    return announce(posterior, problem, workers, failed, [*cautions, *learned.doubts()])


def _pair(prior: Prior | None, sampler: str) -> tuple[Prior, str]:
    _checks.one_of("sampler", sampler, ("auto", "gibbs", "nuts", "svi"))
    if prior is None:
        prior = SpikeSlab() if sampler in ("auto", "gibbs") else Horseshoe()
    _checks.instance("prior", prior, Prior, "priors.SpikeSlab()")
    discrete = prior.has_spike
    if sampler == "auto":
        sampler = "gibbs" if discrete else "nuts"
    if discrete and sampler != "gibbs":
        raise ValueError(
            f"sampler={sampler!r} follows gradients, and cannot switch SpikeSlab's edges on and off. Use "
            "sampler='gibbs', or a continuous prior such as priors.Horseshoe()."
        )
    if not discrete and sampler == "gibbs":
        raise ValueError(f"sampler='gibbs' serves only priors.SpikeSlab. For {prior!r} use sampler='nuts'.")
    return prior, sampler


def _chosen(asked: Any, model: Hawkes) -> list[str]:
    """What "auto" has learned and fixed."""
    given = getattr(getattr(asked, "marks", None), "coefficient", None)
    return ["time_scales", *["mark_coefficient"] * (hasattr(model.marks, "coefficient") and given is None)] * is_auto(
        asked
    )

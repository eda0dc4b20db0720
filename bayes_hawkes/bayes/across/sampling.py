"""From many recordings to one posterior."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.bayes.across.backgrounds import Background
from bayes_hawkes.bayes.across.draws import Kept, keep_draws
from bayes_hawkes.bayes.across.epochs import Epochs
from bayes_hawkes.bayes.across.models import Models
from bayes_hawkes.bayes.across.recordings import Recordings
from bayes_hawkes.bayes.across.sampler import Sampler
from bayes_hawkes.bayes.across.subjects import Subjects
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.progress import Progress
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.study import Study

_ROUGHEST = 0.5  # standard errors by which a quadrature may move a weight
_NAMED = 8  # edges in one warning
_QUICKER = 'fewer nodes or events, link="linear", and a kernel of your own in place of "auto".'


def sample_across(
    recordings: Mapping[Any, Events],
    model: Hawkes | str | None = None,
    *,
    ordered: bool = False,
    chains: int = 4,
    warmup: int = 200,
    draws: int = 500,
    seed: int = 0,
    progress: bool = True,
    precision: str = "float32",
) -> Study:
    """Draw from one posterior of several recordings' networks. Chains that do not mix warn, and `converged` is False.

    Each recording has baselines and nuisance weights of its own. An edge has one time course, and in each recording
    it is absent or has some size. How far the recordings are alike is learned. Learned shapes are plugged in.

    Args:
        recordings: Labels with their `Events`, all in one unit of time. Nodes are matched by name, and a recording may
            lack some. `Events.windows` makes such a mapping of one recording.
        model: As in `sample`. Under "auto" the recordings share the kernel and the link.
        ordered: False for subjects: an edge has a prevalence and a typical weight in the population, and a subject may
            lack it or have edges of its own. True for stretches of time, in the mapping's order: an edge mostly stays
            as it was.
        chains: The number of chains.
        warmup: Iterations per chain that are discarded.
        draws: Draws kept per chain. The chains run up to twelve times as long, until every probability has a Monte
            Carlo error of 0.05 or less.
        seed: The same seed gives the same draws.
        progress: Show bars for steps that take over a second.
        precision: "float32", whose rounding is far below Monte Carlo error, or the slower "float64".

    Example:
        >>> rats = bh.sample_across(dict(zip("AB", events.split(fraction=0.5))), model, warmup=40, draws=200)
        >>> rats.edges().query("selected")[["recording", "source", "target"]].to_numpy().tolist()
        [['A', 'cause', 'effect'], ['B', 'cause', 'effect']]
    """
    given = Recordings.of(recordings)
    if not isinstance(ordered, bool | np.bool_):
        raise TypeError(f"ordered must be True or False, got {ordered!r}. The order is that of the mapping.")
    schedule = Schedule.checked(chains, warmup, draws, seed, len(given.names) * len(given.labels))
    workers = Workers.choose(precision, None, progress)
    for text in given.doubts():  # at once, as the run would be wasted
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    with workers.context():
        models, nodes = Models.of(given, model, workers), [*map(given.nodes, range(len(given.labels)))]
        sampler = Sampler(models, nodes, Epochs if ordered else Subjects, schedule, workers)
        with workers.bar(schedule.warmup + schedule.draws, "Sampling", None) as bar:
            pace = Progress(bar, _QUICKER)
            sampler.burn_in(pace.add)
            kept = keep_draws(sampler, bool(ordered), pace)
        settings = {"sampler": "gibbs", **schedule._asdict(), "precision": workers.precision}
        failures, learned = [*_failures(given, sampler, kept)], sampler.models.learned
        posteriors = [_posterior(each, sampler, kept, settings, failures) for each in sampler.backgrounds]
    doubts = [*learned.doubts(), *_doubts(given.labels, posteriors, failures, kept.crowded * ordered)]
    for category, texts in ((ConvergenceWarning, failures), (AccuracyWarning, doubts)):
        for text in texts:
            warnings.warn(text, category, stacklevel=2)
    return Study(
        labels=given.labels,
        names=given.names,
        ordered=bool(ordered),
        converged=not failures,
        warnings=(*failures, *given.doubts(), *doubts),
        settings=settings | {"iterations": kept.length},
        choices=models.common_choices,
        _posteriors=tuple(posteriors),
        _watched=given.watched(),
        _typical=kept.typical,
        _prevalence=kept.prevalence,
        _changed=kept.changed,
        _ever_changed=kept.ever_changed,
        _hyperparameters=kept.hyperparameters,
    )


def _posterior(own: Background, sampler: Sampler, kept: Kept, settings: dict, failures: list[str]) -> Posterior:
    """One recording's margin. It carries its own doubts, and every failure of the run."""
    problem, models, k, samples = own.problem, sampler.models, own.place, kept.samples[own.place]
    posterior = Posterior(
        model=problem.model,
        converged=True,
        shapes=dict.fromkeys(models.learned.shapes, "plugged in"),
        quadrature_error=own.quadrature_error,
        settings=settings | {"prior": SpikeSlab(), "recordings": len(kept.samples)},
        choices=models.choices[k],
        _layout=Layout.of(problem),
        _coefficients=np.array([each.astype(float).mean(axis=0) for each in samples]),
        prior=SpikeSlab(),
        _exact_zeros=True,
        _samples=samples,
        _stats={"log_likelihood": kept.log_likelihood[:, :, own.nodes, k]},
        _hyperparameters=kept.backgrounds[k],
        _shape_draws={},
        _mixing=np.array([kept.verdicts[k, node].mixing for node in own.nodes]),
    )
    with warnings.catch_warnings():  # the study issues them, each once
        warnings.simplefilter("ignore")
        posterior = announce(posterior, problem, sampler.workers, failures, models.doubts[k])
    if posterior._floors is not None and kept.floors is not None:
        posterior._layout.columns.blocks(posterior._floors)[:] = kept.floors[own.pairs[:2]].reshape(
            own.nodes.size, problem.columns.n_blocks, -1
        )
    return posterior


def _failures(given: Recordings, sampler: Sampler, kept: Kept) -> Iterator[str]:
    yield from sampler.models.learned.failures()
    if failed := {key: each for key, each in kept.verdicts.items() if each.failed}:
        r_hat, ess, error = np.array([(*each.mixing, each.error) for each in failed.values()]).T
        names, targets = given.names, sorted({target for _, target in failed})
        edges = [*{f"{names[j]!r} → {names[i]!r}": 0 for (_, i), each in failed.items() for j in each.in_doubt}]
        listed = ", ".join(edges[:_NAMED]) + f" and {len(edges) - _NAMED} more" * (len(edges) > _NAMED)
        yield (
            f"The chains did not mix for the targets {preview([names[each] for each in targets])} (R-hat up to "
            f"{r_hat.max():.2f}, ESS down to {ess.min():.0f}, errors of probabilities up to {error.max():.2f})."
            f"{f' The edges most in doubt are {listed}.' * bool(edges)} Raise warmup and draws."
        )
    for name, found in kept.unmixed.items():
        yield f"The chains did not mix in {name} (R-hat {found.r_hat:.2f}, ESS {found.ess:.0f}). Raise draws."
    if max(each.quadrature_error for each in sampler.backgrounds) > _ROUGHEST:
        yield "The quadrature is too rough for the draws to be the posterior's. Use fewer nodes or basis functions."


def _doubts(labels: Sequence[Any], posteriors: list[Posterior], failures: list[str], crowded: float) -> Iterator[str]:
    if crowded > 0.5:
        yield (
            "Some edge takes as many different sizes as the model allows, so it may drift more smoothly than it is "
            "shown to, and its bands are too narrow. With ordered=False every recording has a size of its own."
        )
    alike = defaultdict(list)  # doubts that differ only in their figures
    for label, posterior in zip(labels, posteriors, strict=True):
        for text in posterior.warnings[len(failures) :]:
            alike["".join(filter(str.isalpha, text))].append((label, text))
    for (first, text), *others in alike.values():
        yield f"In {first!r}{f', and likewise in {preview([each for each, _ in others])}' * bool(others)}: {text}"

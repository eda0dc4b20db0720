"""From many recordings to one posterior."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.bayes.across.chains import JointChains, judged_hyperparameters
from bayes_hawkes.bayes.across.draws import sorted_out
from bayes_hawkes.bayes.across.models import Models
from bayes_hawkes.bayes.across.population import Epochs, Subjects
from bayes_hawkes.bayes.across.recordings import Recordings
from bayes_hawkes.bayes.failures import failures
from bayes_hawkes.bayes.gibbs.sampler import burn_in
from bayes_hawkes.bayes.gibbs.stopping import keep_draws
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.progress import Progress
from bayes_hawkes.bayes.runs import Sampled, Schedule
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labels import preview
from bayes_hawkes.execution.blas import one_blas_thread
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.posterior import Posterior
from bayes_hawkes.results.study import Study

_QUICKER = 'fewer nodes or events, link="linear", and a kernel of your own in place of "auto".'


def sample_across(
    recordings: Mapping[Any, Events],
    model: Hawkes | str | None = None,
    *,
    ordered: bool = False,
    chains: int = 4,
    warmup: int = 120,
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
        draws: Draws kept per chain. As in `sample`, more moves are made until each probability has a Monte Carlo error
            of about 0.025 or less.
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
    with workers.context(), one_blas_thread():
        models, nodes = Models.of(given, model, workers), [*map(given.nodes, range(len(given.labels)))]
        kind, learned = Epochs if ordered else Subjects, models.learned
        with workers.bar(schedule.warmup + schedule.draws, "Sampling", None) as bar:
            pace = Progress(bar, _QUICKER)
            joint = JointChains.start(models, nodes, kind, schedule, workers, pace.add)
            burn_in(joint)
            run = keep_draws(joint, SpikeSlab(), pace.plan)
        kept = sorted_out(joint, run, kind, bool(ordered))
        settings = {"sampler": "gibbs", **schedule._asdict(), "precision": workers.precision}
        failed = [*learned.failures(), *_failures(Layout.of(learned.problem), run, learned.problem.link.signed)]
        posteriors = [_posterior(models, joint, k, run, own, settings, failed) for k, own in enumerate(kept.samples)]
    doubts = [*learned.doubts(), *_doubts(given.labels, posteriors, failed)]
    for category, texts in ((ConvergenceWarning, failed), (AccuracyWarning, doubts)):
        for text in texts:
            warnings.warn(text, category, stacklevel=2)
    return Study(
        labels=given.labels,
        names=given.names,
        ordered=bool(ordered),
        converged=not failed,
        warnings=(*failed, *given.doubts(), *doubts),
        settings=settings | {"iterations": int(run.targets[0].stats["thinning"].max()) * schedule.draws},
        choices=models.common_choices,
        _posteriors=tuple(posteriors),
        _watched=given.watched(),
        _typical=kept.typical,
        _prevalence=kept.prevalence,
        _changed=kept.changed,
        _ever_changed=kept.ever_changed,
        _hyperparameters={k: x for k, x in run.hyperparameters.items() if x.ndim == 2 and k[0] != "_"},
    )


def _posterior(
    models: Models, joint: JointChains, k: int, run: Sampled, samples: list, settings: dict, failed: list[str]
) -> Posterior:
    """The margin of recording `k`. It carries its own doubts, and every failure of the run."""
    (at, own), problem = joint.recordings[k], models.problems[k]
    targets = [run.targets[node] for node in at.nodes]
    posterior = Posterior(
        model=problem.model,
        converged=True,
        shapes=dict.fromkeys(models.learned.shapes, "plugged in"),
        quadrature_error=own.quadrature_error(),
        settings=settings | {"prior": SpikeSlab(), "recordings": at.n_recordings},
        choices=models.common_choices,
        plugged_in=tuple(models.learned.shapes),
        _layout=Layout.of(problem),
        _coefficients=np.array([each.astype(float).mean(axis=0) for each in samples]),
        prior=SpikeSlab(),
        _exact_zeros=True,
        _samples=tuple(samples),
        _stats={
            "log_likelihood": np.stack([each.stats["log_likelihood"][..., k] for each in targets], axis=-1),
            "approximation_error": np.stack([each.stats["approximation_error"] for each in targets], axis=-1),
        },
        _hyperparameters={x.split()[0]: own for x, own in run.hyperparameters.items() if x.endswith(f" {k}")},
        _shape_draws={},
        _mixing=np.array([each.mixing for each in targets]),
    )
    with warnings.catch_warnings():  # the study issues them, each once
        warnings.simplefilter("ignore")
        posterior = announce(posterior, problem, joint.workers, failed, models.doubts[k])
    if posterior._floors is not None:
        posterior._layout.columns.blocks(posterior._floors)[:] = np.array([*map(joint.floors, at.nodes)])[:, at.blocks]
    return posterior


def _failures(layout: Layout, run: Sampled, signed: bool) -> Iterator[str]:
    yield from failures(layout, run, False, signed, resumable=False)
    for name, found, judged in judged_hyperparameters(dict(run.hyperparameters)):
        if judged.failed:
            yield f"The chains did not mix in {name} (R-hat {found.r_hat:.2f}, ESS {found.ess:.0f}). Raise draws."


def _doubts(labels: Sequence[Any], posteriors: list[Posterior], failures: list[str]) -> Iterator[str]:
    alike = defaultdict(list)  # doubts that differ only in their figures
    for label, posterior in zip(labels, posteriors, strict=True):
        for text in posterior.warnings[len(failures) :]:
            alike["".join(filter(str.isalpha, text))].append((label, text))
    for (first, text), *others in alike.values():
        yield f"In {first!r}{f', and likewise in {preview([each for each, _ in others])}' * bool(others)}: {text}"

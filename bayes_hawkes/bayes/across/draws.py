"""The draws that are kept, and whether what is reported of them has mixed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes.bayes.across.sampler import Draw, Sampler
from bayes_hawkes.bayes.diagnostics import MOST_ERROR, Mixing, mixing
from bayes_hawkes.bayes.progress import Progress
from bayes_hawkes.bayes.shared.base import Named
from bayes_hawkes.likelihood.floors import weight_floors
from bayes_hawkes.results.monte_carlo import probability_errors
from bayes_hawkes.results.study import counts_as_edge

_LENGTHS = (1, 1.5, 2.25, 3.5, 5, 8, 12)  # times the draws. A run that needs more warns
_BURNT = 0.15  # of a run that was lengthened: its start may have been the trouble


class Verdict(NamedTuple):
    """Of one target in one recording, or in the population."""

    mixing: Mixing
    error: float  # the largest of any probability
    in_doubt: tuple[int, ...]  # the sources whose edges fail

    @property
    def failed(self) -> bool:
        return self.mixing.failed or self.error > MOST_ERROR


class Kept(NamedTuple):
    """Draws are led by chain · draw, unless they have the two axes."""

    samples: list[tuple[scipy.sparse.csr_array, ...]]  # of each recording's targets, in its own columns
    typical: scipy.sparse.csr_array  # (target, source): the typical weights
    prevalence: scipy.sparse.csr_array
    changed: Float[np.ndarray, "target source recording"]
    ever_changed: Float[np.ndarray, "target source"]
    log_likelihood: Float[np.ndarray, "chain draw target recording"]
    hyperparameters: Named
    backgrounds: list[Named]
    floors: Float[np.ndarray, "target source basis"] | None
    verdicts: dict[tuple[int | None, int], Verdict]  # by recording, or None for the population, and target
    unmixed: dict[str, Mixing]  # hyperparameters
    crowded: float  # the share of draws in which some edge has used all its sizes
    length: int  # iterations


def keep_draws(sampler: Sampler, ordered: bool, progress: Progress) -> Kept:
    """The run is lengthened by half until nothing fails. The draws are spread evenly over it."""
    wanted, store, stride, made = sampler.schedule.draws, list[Draw](), 1, 0
    for length in np.ceil(wanted * np.array(_LENGTHS)).astype(int):
        progress.plan(int(length) - made)
        while made < length:
            sampler.iterate()
            progress.add()
            if (made := made + 1) % stride == 0:
                store.append(sampler.draw())
            if len(store) >= 3 * wanted:
                store, stride = store[1::2], 2 * stride
        first = min(int(_BURNT * len(store)), len(store) - wanted)
        kept = _gathered(
            sampler, [store[k] for k in np.linspace(first, len(store) - 1, wanted).round().astype(int)], ordered
        )
        in_doubt: dict[int, list[int]] = {}
        for (_, target), verdict in kept.verdicts.items():
            if verdict.failed:
                in_doubt.setdefault(target, []).extend(verdict.in_doubt)
        if not (in_doubt or kept.unmixed):
            break
        sampler.attend(in_doubt)
    return kept._replace(length=made)


def _gathered(sampler: Sampler, draws: Sequence[Draw], ordered: bool) -> Kept:
    chains, backgrounds, present = sampler.schedule.chains, sampler.backgrounds, sampler.tie.present
    fields: Any = Draw._make(zip(*draws, strict=True))  # each holds all the draws
    n_nodes, shape = len(present), (chains, len(draws))
    by_chain = np.arange(np.prod(shape)).reshape(shape[::-1]).T.ravel()
    weights, typical, prevalence = (scipy.sparse.vstack(each, format="csr")[by_chain].tocsc() for each in fields[1:4])
    levels, log_likelihood = (np.stack(each, axis=1) for each in (fields.levels, fields.log_likelihood))
    floors = _floors(sampler, levels.mean(axis=(0, 1)), weights.mean(axis=0).reshape(*present.shape, -1))
    samples: list[list[Any]] = [[] for _ in backgrounds]
    verdicts: dict[tuple[int | None, int], Verdict] = {}
    changed, ever_changed, sums = np.zeros(present.shape), np.zeros(present.shape[:2]), []
    for target in range(n_nodes):
        floor = None if floors is None else floors[target]
        own, kernels = (_of_target(each, target, n_nodes, shape) for each in (weights, typical))
        own = np.moveaxis(own.reshape(*shape, n_nodes, len(backgrounds), -1), 3, 0)
        on, differs = counts_as_edge(own, floor), _differs(own, present[target], floor) & ordered
        changed[target], ever_changed[target] = differs.mean(axis=(1, 2)).T, differs.any(axis=0).mean(axis=(0, 1))
        for each in (each for each in backgrounds if target in each.nodes):
            k, always_on = each.place, levels[:, :, target, each.place, : each.lead]
            points = np.dstack([always_on, own[k][:, :, each.nodes].reshape(*shape, -1)])
            samples[k].append(scipy.sparse.csr_array(points.reshape(-1, points.shape[2])))
            watched = np.dstack([always_on[..., : each.problem.columns.n_baseline], log_likelihood[:, :, target, k]])
            verdicts[k, target] = _verdict(own[k].sum(axis=3), [on[k], differs[k]], watched)
        on = counts_as_edge(kernels, floor)
        sums.append(scipy.sparse.csr_array((kernels.sum(axis=3) * on).reshape(-1, n_nodes)))
        verdicts[None, target] = _verdict(kernels.sum(axis=3) * on, [on, differs.any(axis=0)], np.zeros((*shape, 0)))
    hyperparameters = _stacked(fields.hyperparameters)
    own_values = [_stacked(each) for each in zip(*fields.backgrounds, strict=True)]
    return Kept(
        [tuple(each) for each in samples],
        scipy.sparse.hstack(sums, format="csr"),
        prevalence.tocsr(),
        changed,
        ever_changed,
        log_likelihood,
        hyperparameters,
        own_values,
        floors,
        verdicts,
        dict(item for each in (hyperparameters, *own_values) for item in _unmixed(each)),
        float(np.mean(np.array(fields.sizes_used) == sampler.tie.n_sizes)) * (sampler.tie.n_sizes < len(backgrounds)),
        0,
    )


def _of_target(draws: scipy.sparse.csc_array, target: int, n_nodes: int, shape: tuple[int, int]) -> np.ndarray:
    """(chain, draw, source, the rest)."""
    width = draws.shape[1] // n_nodes
    return draws[:, target * width : (target + 1) * width].toarray().reshape(*shape, n_nodes, -1)


def _stacked(values: Sequence[Named]) -> Named:
    return {name: np.stack([each[name] for each in values], axis=1) for name in values[0]}


def _floors(sampler: Sampler, levels: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The model's `min_z`, in standard errors of all recordings together. Each one's own would undo the pooling."""
    information = np.zeros((*weights.shape[:2], weights.shape[3]))
    for each in sampler.backgrounds:
        own = weight_floors(each.problem, each.points(levels[None], weights[None])[:, 0], sampler.workers)
        if own is None:
            return None
        information[each.pairs[:2]] += own[:, each.lead :].reshape(each.nodes.size, each.nodes.size, -1) ** -2.0
    return np.maximum(information, 1e-300) ** -0.5


def _differs(
    weights: Float[np.ndarray, "recording chain draw source basis"], present: np.ndarray, floors: np.ndarray | None
) -> np.ndarray:
    """From the last recording before that had both nodes. A change from one leftover to another is none."""
    places = np.where(present, np.arange(len(weights)), -1)
    before = np.maximum.accumulate(np.pad(places, ((0, 0), (1, 0)), constant_values=-1), axis=1)[:, :-1]
    earlier = np.take_along_axis(weights, before.T[:, None, None, :, None], axis=0)
    was, now, change = (counts_as_edge(each, floors) for each in (earlier, weights, weights - earlier))
    return change & (was | now) & (present & (before >= 0)).T[:, None, None]


def _verdict(weights: np.ndarray, indicators: list[np.ndarray], others: np.ndarray) -> Verdict:
    """From the edges' weights and indicators (chain, draw, source), the first of which says whether each is on."""
    errors = np.nan_to_num([probability_errors(each.reshape(-1, each.shape[2]), len(each)) for each in indicators])
    selected = np.flatnonzero(indicators[0].mean(axis=(0, 1)) > 0.5)
    watched = np.dstack([weights[..., selected], others[..., others.any(axis=(0, 1))]])
    found = mixing(watched) if watched.size else Mixing(1.0, np.inf)
    failed = [source for source in selected if found.failed and mixing(weights[..., [source]]).failed]
    in_doubt = np.union1d(failed, np.flatnonzero(errors.max(axis=0) > MOST_ERROR)).astype(int)
    return Verdict(found, float(errors.max()), tuple(in_doubt.tolist()))


def _unmixed(hyperparameters: Named) -> Iterator[tuple[str, Mixing]]:
    """They matter through the edges, which are judged by themselves. So an R-hat of 1.1 and an ESS of 40 will do."""
    for name, values in hyperparameters.items():
        found = mixing(values.reshape(*values.shape[:2], -1))
        if Mixing((1 + found.r_hat) / 2, 2.5 * found.ess).failed:
            yield name, found

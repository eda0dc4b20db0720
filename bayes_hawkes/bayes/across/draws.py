"""From the joint draws to each recording's, and to those of the population."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes.bayes.across.chains import JointChains
from bayes_hawkes.bayes.across.joint import paths_of
from bayes_hawkes.bayes.across.population import Population
from bayes_hawkes.bayes.runs import Sampled
from bayes_hawkes.results.study import counts_as_edge


class Kept(NamedTuple):
    """Draws are led by chain · draw."""

    samples: list[list[scipy.sparse.csr_array]]  # of each recording's targets, in its own columns
    typical: scipy.sparse.csr_array  # (target, source): the typical weights
    prevalence: scipy.sparse.csr_array
    changed: Float[np.ndarray, "target source recording"]
    ever_changed: Float[np.ndarray, "target source"]


def sorted_out(chains: JointChains, run: Sampled, kind: type[Population], ordered: bool) -> Kept:
    columns, count, schedule = chains.problem.columns, len(chains.recordings), chains.schedule
    samples: list[list[Any]] = [[] for _ in range(count)]
    typical, prevalence, changed, ever_changed = [], [], [], []
    for target, draws in enumerate(run.targets):
        points, present = draws.coefficients.toarray(), np.zeros((columns.n_blocks, count), bool)
        for at, _, _ in chains.of_target(target):
            samples[at.recording].append(scipy.sparse.csr_array(at.of(points)))
            present[at.blocks, at.recording] = columns.blocks(chains.targets.free[target])[at.blocks, 0]
        kernels, paths, floors = columns.blocks(points), paths_of(columns, points), chains.floors(target)
        floors, by_source = (
            None if floors is None else floors.reshape(columns.n_nodes, -1),
            (len(points), columns.n_nodes, -1),
        )
        given = chains.targets.is_self[target], paths.reshape(schedule.chains, -1, *paths.shape[1:]), present
        sizes, shares = kind.typical_sizes(dict(run.hyperparameters), target, *given, schedule.generator(target, 3, 3))
        usual = (kernels * sizes.reshape(len(points), -1, 1)).reshape(by_source)
        typical.append(scipy.sparse.csr_array(usual.sum(axis=2) * counts_as_edge(usual, floors), dtype=points.dtype))
        prevalence.append(scipy.sparse.csr_array(shares.reshape(by_source).max(axis=2), dtype=points.dtype))
        weights = (np.moveaxis(paths, 2, 0)[..., None] * kernels).reshape(count, *by_source)
        differs = _differs(weights, present.reshape(columns.n_nodes, -1, count).sum(axis=1) > 0, floors) & ordered
        changed.append(differs.mean(axis=1).T)
        ever_changed.append(differs.any(axis=0).mean(axis=0))
    joined = (scipy.sparse.hstack(each, format="csr") for each in (typical, prevalence))
    return Kept(samples, next(joined), next(joined), np.array(changed), np.array(ever_changed))


def _differs(
    weights: Float[np.ndarray, "recording draw source basis"], present: np.ndarray, floors: np.ndarray | None
) -> np.ndarray:
    """From the last recording before that had both nodes. A change from one leftover to another is none."""
    places = np.where(present, np.arange(len(weights)), -1)
    before = np.maximum.accumulate(np.pad(places, ((0, 0), (1, 0)), constant_values=-1), axis=1)[:, :-1]
    earlier = np.take_along_axis(weights, before.T[:, None, :, None], axis=0)
    was, now, change = (counts_as_edge(each, floors) for each in (earlier, weights, weights - earlier))
    return change & (was | now) & (present & (before >= 0)).T[:, None]

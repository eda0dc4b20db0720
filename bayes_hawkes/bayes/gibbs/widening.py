"""Further draws under other values of the shared quantities, where few events leave those wide open.

Draws made under one reference hold little of what a very different slab or decay would give. So each target also runs
under several values drawn from the walkers, and all of its draws make one pool, whose law is a mixture. The mixture's
normalizing constants are estimated from the pool itself (Geyer 1994; Shirts and Chodera 2008).
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from bayes_hawkes.bayes.gibbs.chains import Chains, draw_further
from bayes_hawkes.bayes.gibbs.settings import block_priors, recorded
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.shared.base import Settled, Shared
from bayes_hawkes.bayes.shared.joint import Pools, pools_of, settle
from bayes_hawkes.execution.workers import Workers

_REFERENCES = 8  # further ones, each with a quarter of the draws, which about triples the time spent drawing
_MOST_STEPS = 1000  # towards the normalizing constants. Pools that overlap need some tens


class Widened(NamedTuple):
    quantities: list[Shared]
    draws: list[scipy.sparse.csr_array]  # of each target: chain by chain, and in a random order within one
    pools: Pools
    offsets: Float[np.ndarray, "target draw"]  # the log of the mixture's density over the first reference's


def widenings(
    settled: Settled,
    quantities: list[Shared],
    chains: list[Chains],
    draws: list[scipy.sparse.csr_array],
    schedule: Schedule,
    workers: Workers,
) -> Iterator[Widened]:
    """Ever wider pools. Each is made under values that the walkers took on the one before."""
    problem, everyone, length = settled.problem, list(range(len(draws))), -(-schedule.draws // 4)
    references, runs = [quantities], [draws]
    while True:
        for walker in workers.bar(range(_REFERENCES), "Widening", "round"):
            references.append([each.at(walker) for each in quantities])
            moved = recorded(settled, [each for each in references[-1] if each.changes_features])
            task = partial(draw_further, schedule=schedule, run=len(runs), length=length)
            runs.append(workers.map(task, moved.problem, chains, block_priors(moved, references[-1], everyone)))
        lengths = np.array([schedule.draws] + [length] * (len(runs) - 1))
        draws = [_shuffled(own, lengths, schedule, target) for target, own in enumerate(zip(*runs, strict=True))]
        quantities = [each.finish(problem, draws, workers) if each.walkers else each for each in quantities]
        pools = pools_of(problem, quantities, everyone, draws)
        log_densities = np.stack([_log_densities(reference, pools) for reference in references], axis=1)
        offsets = np.array([log_mixture(own, lengths) for own in log_densities])
        quantities = settle(quantities, pools, schedule.generator(len(draws), 0, len(runs)), offsets)[0]
        yield Widened(quantities, draws, pools, offsets)


def _shuffled(
    runs: Sequence[scipy.sparse.csr_array], lengths: np.ndarray, schedule: Schedule, target: int
) -> scipy.sparse.csr_array:
    chain = np.concatenate([np.repeat(np.arange(schedule.chains), each) for each in lengths])
    return scipy.sparse.vstack(runs, "csr")[np.argsort(chain + schedule.generator(target, 0, 1).random(chain.size))]


def _log_densities(reference: list[Shared], pools: Pools) -> Float[np.ndarray, "target draw"]:
    pairs = [(each, pool) for each, pool in zip(reference, pools, strict=True) if pool is not None]
    return np.add.reduce([(pool @ each.reference_slopes()[0, :, :, None])[..., 0] for each, pool in pairs])


def log_mixture(
    log_densities: Float[np.ndarray, "reference draw"], shares: Float[np.ndarray, " reference"]
) -> Float[np.ndarray, " draw"]:
    """The log density of the pooled draws over the first reference's, up to a constant.

    Each row is a log density up to a constant of its own, and `shares` is in proportion to the draws made under it.
    """
    centred = log_densities - np.median(log_densities - log_densities[0], axis=1, keepdims=True)
    highest = centred.max(axis=0)
    densities, masses = np.exp(centred - highest), np.ones(shares.size)
    for _ in range(_MOST_STEPS):
        mixture = (shares / masses) @ densities
        before, masses = masses, densities @ (1 / mixture)
        masses /= masses[0]
        if np.abs(np.log(masses / before)).max() < 1e-5:
            break
    return np.log(mixture) + highest - centred[0]

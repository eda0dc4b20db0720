"""When the sampler ties nuisance weights, and which sources each target keeps apart. This is an approximation.

A nuisance kernel between all pairs is always on, so no shortlist can cut its cost. In a large network most pairs show
nothing beyond the pull of the population, which one set of weights holds as well as hundreds.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Float, Int

from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.tied import Tied, event_sums
from bayes_hawkes.optimize.subset import Subsets
from bayes_hawkes.optimize.target import Target

MOST_UNTIED = 64  # nodes
_MOST_NUISANCE = 384  # weights of a target that are affordable, however many nodes they come from
_FEWEST_NEAR, _MOST_NEAR = 24, 64
_STANDS_OUT = 4.0  # standard errors, which chance reaches in one of 16,000 features
_SPARE = 8  # near sources beyond those that stand out


def tied(problem: Problem, workers: Workers) -> Problem:
    """The problem with ties, if it needs and allows them."""
    model, columns = problem.model, problem.columns
    large = (
        not columns.n_pools and columns.n_nodes > MOST_UNTIED and columns.n_nodes * columns.n_nuisance > _MOST_NUISANCE
    )
    if not large or not problem.link.multiplicative or model.unknowns(problem.timeline):
        return problem
    if model.min_z is not None or problem.per_target or problem.exact:
        return problem
    sums, sizes = zip(*workers.map(_appraised, problem, label="Ranking sources"), strict=True)
    wanted = np.quantile((np.array(sizes) > _STANDS_OUT).sum(axis=1), 0.9) + _SPARE
    n_near = int(np.clip(8 * np.ceil(wanted / 8), _FEWEST_NEAR, _MOST_NEAR))
    ranked = np.argsort(-np.array(sizes), axis=1, kind="stable")
    return Tied(problem, dict(enumerate(ranked[:, : n_near + 1])), dict(enumerate(sums)))


def _appraised(problem: Problem, index: int) -> tuple[Float[np.ndarray, "column sum"], Float[np.ndarray, " source"]]:
    """The target's sums, and each source's largest score beyond the target's own past and the population's."""
    columns, sums = problem.columns, event_sums(problem, index)
    nodes = np.arange(columns.n_nodes)
    other = np.where(nodes == index, -1, problem.events.counts).argmax()
    target = Target.of(Tied(problem, {index: [index, other]}, {index: sums}, near_only=True), index)
    subsets = Subsets(target.problem.design(index), target.scales.rest, target.ridge)
    fit, features = subsets.fit(np.flatnonzero(target.scales.free)), np.asarray(problem.rule(index).features)
    masses = fit.bends[sums.shape[1] : -1].astype(features.dtype)  # the events expected at each grid point
    expected, observed = features @ masses, sums.sum(axis=1)
    variance = np.einsum("cr,cr,r->c", features, features, masses) - expected**2 / max(masses.sum(), 1e-9)
    # An excess of a few coincidences has the variance of its own count.
    variance = variance * np.maximum(np.divide(observed, expected, out=np.ones_like(observed), where=expected > 0), 1.0)
    z = np.abs(observed - expected) / np.sqrt(np.where(variance > 0, variance, np.inf))
    slow = z[columns.nuisance_slice].reshape(nodes.size, -1).max(axis=1)
    sizes = np.where(problem.events.counts > 0, np.maximum(slow, columns.by_edge(z).max(axis=(1, 2))), -1.0)
    return sums, np.where(nodes == index, np.inf, sizes)


def holders(problem: Problem) -> Int[np.ndarray, "target source"] | None:
    """The source under which each one's nuisance weights are kept, or None without ties."""
    if not isinstance(problem, Tied):
        return None
    sources = np.array(list(problem.sources.values()))
    kept_under = np.repeat(sources[:, -1:], len(sources), axis=1)
    np.put_along_axis(kept_under, sources, sources, axis=1)
    return kept_under


def in_whole(problem: Problem, target: int, draws: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Draws in the whole problem's columns. Tied weights stand once, under their holder."""
    if problem.whole is problem:
        return draws
    places = problem.places(target).astype(draws.indices.dtype)
    shape = (draws.shape[0], problem.whole.columns.size)
    return scipy.sparse.csr_array((draws.data, places[draws.indices], draws.indptr), shape).sorted_indices()


def tie_doubts(problem: Problem, selected: pd.DataFrame) -> Iterator[str]:
    """A selected edge from a far source may be a slow correlation that its tied weights could not take up."""
    if not isinstance(problem, Tied):
        return
    targets, sources = (pd.Index(problem.events.names).get_indexer(selected[end]) for end in ("target", "source"))
    far = selected[
        [source not in problem.sources[target][:-1] for target, source in zip(targets, sources, strict=True)]
    ]
    if len(far):
        named = ", ".join(f"{row.source!r} → {row.target!r}" for row in far.head(8).itertuples())
        yield (
            f"{len(far)} of the {len(selected)} selected edges come from sources whose nuisance weights were tied to "
            f"others', so a slow correlation may have made them: {named}{', ...' * (len(far) > 8)}. To check one, "
            f"sample again on at most {MOST_UNTIED} nodes, among them its target and that target's sources."
        )

"""From correlograms to a network: learn the prior, weigh every pair alone, and weigh likely edges given each other."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, xlogy

from bayes_hawkes.correlograms.cases import LIKELY, Weighed, Weigher, take
from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.dictionary import Traits, dictionary_for
from bayes_hawkes.correlograms.exposure import ratio
from bayes_hawkes.correlograms.kernels import Freed, freed, plain_peaks
from bayes_hawkes.correlograms.pairs import Pairs
from bayes_hawkes.correlograms.predicted import Predicted
from bayes_hawkes.correlograms.prior import Prior, Statistics
from bayes_hawkes.correlograms.relays import Edges, Relays
from bayes_hawkes.execution.workers import Workers

_SAMPLE, _EM_STEPS = 1500, 5  # pairs from which the prior is first learned
_PASSES = 3  # over the likely edges
_CHUNK = 2**13  # pairs in memory at once


class Estimates(NamedTuple):
    """Each is (target, source). All but the probability are given that the edge exists."""

    probability: np.ndarray
    positive: np.ndarray
    weight: np.ndarray
    error: np.ndarray
    lag: np.ndarray


class Details(NamedTuple):
    """Of the pairs with a likely edge. Side 0 is the edge to a pair's first node, at positive lags."""

    pairs: Int[np.ndarray, "pair 2"]
    masses: Float[np.ndarray, "pair side near"]  # zero on a side without a likely edge
    errors: Float[np.ndarray, "pair side near"]
    counts: Float[np.ndarray, "pair lag"]
    independent: Float[np.ndarray, "pair lag"]  # the counts of unrelated nodes
    background: Float[np.ndarray, "pair lag"]  # the counts without the pair's own edges
    seen: Bool[np.ndarray, "pair lag"]


class Network(NamedTuple):
    estimates: Estimates
    details: Details
    twins: Int[np.ndarray, "pair 2"]  # units that look like one neuron
    apart: Int[np.ndarray, "pair 2"]  # nodes with events that never had any while the other was watched
    clocks: Int[np.ndarray, " node"]  # those that are strictly periodic


class Finder:
    def __init__(self, correlograms: Correlograms, predicted: Predicted, workers: Workers) -> None:
        self.predicted = predicted
        self.correlograms, self.lags, self.workers = correlograms, correlograms.lags, workers
        self.dictionary = dictionary_for(self.lags)
        self.weigh, self.relays = Weigher(self.dictionary, workers), Relays(correlograms, workers)
        self.estimates = Estimates(*np.zeros((5, *correlograms.counts.shape[:2])))

    def network(self, order: Int[np.ndarray, " node"]) -> Network:
        """Pairs are taken in an `order` of the nodes that does not depend on their labels."""
        exposure = self.correlograms.exposure
        nodes = order[np.column_stack(np.triu_indices(order.size, 1))]
        together = exposure.rate(*nodes.T) * exposure.rate(*nodes.T[::-1]) > 0
        apart, nodes = nodes[~together & (exposure.rates[nodes] > 0).all(axis=1)], nodes[together]
        prior = self._first_prior(nodes)
        likely, twins, settled = self._each_alone(nodes, prior)
        return Network(self.estimates, self._together(likely, prior, settled), twins, apart, self.predicted.clocks)

    def _first_prior(self, nodes: np.ndarray) -> Prior:
        sample = Pairs.of(self.correlograms, self.predicted, np.random.default_rng(0).permutation(nodes)[:_SAMPLE])
        prior = Prior.first(self.dictionary)
        for _ in self.workers.bar(range(_EM_STEPS), "Learning the prior", "step"):
            prior = Prior.learned(self.dictionary, self.weigh(sample.rows, prior).statistics.total(~sample.twins))
        return prior

    def _each_alone(self, nodes: np.ndarray, prior: Prior) -> tuple[np.ndarray, np.ndarray, Statistics]:
        """The pairs with a likely edge, the twins, and what all other pairs say of the prior."""
        likely, twins, sums = [], [], []
        for start in self.workers.bar(range(0, len(nodes), _CHUNK), "Weighing pairs", None):
            pairs = Pairs.of(self.correlograms, self.predicted, nodes[start : start + _CHUNK])
            weighed = self.weigh(pairs.rows, prior)
            has_edge = (self._record(pairs, weighed) > LIKELY).any(axis=1)
            likely.append(pairs.nodes[has_edge])
            twins.append(pairs.nodes[pairs.twins])
            sums.append(weighed.statistics.total(~has_edge & ~pairs.twins))
        return np.concatenate(likely), np.concatenate(twins), reduce(Statistics.plus, sums)

    def _together(self, nodes: np.ndarray, prior: Prior, settled: Statistics) -> Details:
        n_near, n_lags = self.lags.n_near, self.lags.signed.size
        if not len(nodes):
            masses, counts = np.zeros((0, 2, n_near)), np.zeros((0, n_lags))
            return Details(nodes, masses, masses, counts, counts, counts, counts > 0)
        pairs = Pairs.of(self.correlograms, self.predicted, nodes)
        masses = plain_peaks(pairs.rows, pairs.causes, self.lags)
        edges, strength = self._believed(pairs, masses, pairs.expected, masses.sum(axis=-1) > 0)
        explained = self.relays(nodes[:, 0], nodes[:, 1], edges, np.where(strength.any(1), strength.max(1), np.inf))
        for index in self.workers.bar(range(_PASSES + 1), "Removing chains and forks", "pass"):
            pairs = Pairs.of(self.correlograms, self.predicted, nodes, explained)
            weighed = self.weigh(pairs.rows, prior)
            probability = self._record(pairs, weighed)
            kernels = self._kernels(pairs, weighed, probability > LIKELY, prior)
            if index == _PASSES:
                break
            prior = Prior.learned(self.dictionary, settled.plus(weighed.statistics.total()))
            edges, strength = self._believed(pairs, kernels.masses, kernels.background, probability > 0.5)
            # Only stronger edges may explain an edge away, or else two could remove each other.
            floor = strength.max(axis=1) * (index < _PASSES - 1)
            explained = self.relays(nodes[:, 0], nodes[:, 1], edges, floor)
        self._record_kernels(nodes, kernels, probability > LIKELY)
        raw = self.correlograms.between(*nodes.T), self.correlograms.exposure.expected(*nodes.T)
        details = Details(
            nodes, *kernels[:2], *raw, kernels.background * pairs.clumping, np.asarray(pairs.rows.expected) > 0
        )
        return take(details, (probability > LIKELY).any(axis=1))

    def _masses(self, pairs: Pairs, weighed: Weighed) -> Float[np.ndarray, "pair side near"]:
        """The mean of each side's candidates, in extra events per event of the source."""
        background = (pairs.expected * np.exp(weighed.curve))[:, self.lags.sides]
        return ratio(background * Traits.of(weighed.traits, self.lags.n_near).change, pairs.causes)

    def _record(self, pairs: Pairs, weighed: Weighed) -> Float[np.ndarray, "pair side"]:
        """Note what the candidates say of these pairs, and give the probabilities."""
        traits, sides = Traits.of(weighed.traits, self.lags.n_near), self.lags.sides
        probability = expit(weighed.log_odds) * (np.asarray(pairs.rows.expected)[:, sides] > 0).any(axis=-1)
        background = (pairs.expected * np.exp(weighed.curve))[:, sides].sum(axis=-1)
        unit = self.lags.window * ratio(background, pairs.causes @ self.lags.widths[: self.lags.n_near])
        error = unit * np.sqrt(np.maximum(traits.squared_area - traits.area**2, 0))
        values = probability, traits.positive.clip(0, 1), unit * traits.area, error, traits.lag * self.lags.window
        for matrix, value in zip(self.estimates, values, strict=True):
            matrix[pairs.nodes, pairs.nodes[:, ::-1]] = value
        return probability

    def _kernels(self, pairs: Pairs, weighed: Weighed, likely: np.ndarray, prior: Prior) -> Freed:
        curves, variances = np.asarray(self.dictionary.curves), self.dictionary.groups @ prior.variances
        smooth = (curves * variances)[:, 1:] @ curves[:, 1:].T
        masses, background = self._masses(pairs, weighed) * likely[..., None], pairs.expected * np.exp(weighed.curve)
        # The blind bins are no evidence for an edge, but it cannot have added more events there than they hold.
        room = ratio(np.maximum(pairs.counts - background, 0)[:, self.lags.sides], pairs.causes)
        masses = np.where(np.asarray(pairs.rows.expected)[:, self.lags.sides] > 0, masses, np.minimum(masses, room))

        def free(part: slice) -> Freed:
            rows = take(pairs.rows, part)
            covariance = variances[0] + weighed.scale[part, None, None] * smooth
            covariance += rows.doubt[:, :, None] * rows.doubt[:, None]
            own = background[part], weighed.curve[part], covariance, masses[part], pairs.causes[part]
            return freed(rows, *own, self.lags)

        parts = self.workers.run([partial(free, slice(start, start + 128)) for start in range(0, len(masses), 128)])
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def _believed(
        self, pairs: Pairs, masses: np.ndarray, background: np.ndarray, believed: Bool[np.ndarray, "pair side"]
    ) -> tuple[Edges, np.ndarray]:
        """With the strength of each side of each pair."""
        background = background[:, self.lags.sides]
        rates = np.maximum(background + masses * pairs.causes, 0)
        strength = 2 * (xlogy(rates, ratio(rates, background)) - rates + background).sum(axis=-1)
        index = np.full(self.estimates.weight.shape, -1)
        index[pairs.nodes[believed], pairs.nodes[:, ::-1][believed]] = np.arange(believed.sum())
        masses = np.vstack([masses[believed], np.zeros(self.lags.n_near)])
        return Edges(index, masses, np.append(strength[believed], 0.0)), strength * believed

    def _record_kernels(self, nodes: np.ndarray, kernels: Freed, likely: np.ndarray) -> None:
        places = nodes[likely], nodes[:, ::-1][likely]
        self.estimates.weight[places] = kernels.masses[likely].sum(axis=-1)
        self.estimates.error[places] = kernels.weight_errors[likely]

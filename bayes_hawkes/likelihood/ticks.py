"""The true times of events on a coarse clock, drawn given a linear model's coefficients.

Under the linear link an event has one parent, or none. Given the parents, an event's time within its tick depends
only on the kernel's value at the lags to its parent and its children. So parents and times are drawn in turn, which
is data augmentation. Causes further back than a few lags, and the baseline, are taken
to be level over one tick. So are causes at other sites, if the links between sites are not known.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import ranges
from bayes_hawkes.data.events import Events
from bayes_hawkes.likelihood.problem import Problem

_REACH = 4.0  # typical lags: 2% of an exponential lies beyond
_MOST_TICKS = 8  # of reach; a kernel that lasts longer is nearly level over one
_MOST_PAIRS = 2e7
_SWEEPS = 3  # of parents, for each set of coefficients
_ROUNDS = 3  # of times in a sweep, each of which moves about half of the events


class TrueTimes(NamedTuple):
    recorded: Events
    elapsed: Float[np.ndarray, " event"]  # in the order of the recorded events

    @classmethod
    def at_random(cls, recorded: Events, rng: np.random.Generator) -> "TrueTimes":
        middles, widths = recorded._tick_cells
        opens = np.maximum(recorded.elapsed + (middles - widths / 2), 0.0)
        room = np.minimum(widths, recorded.durations[recorded.trials] - opens)
        return cls(recorded, opens + room * rng.random(len(recorded)))

    @property
    def events(self) -> Events:
        recorded = self.recorded
        return recorded._with(
            elapsed=self.elapsed, times=recorded.starts[recorded.trials] + self.elapsed, resolution=None
        )

    def redrawn(
        self, problem: Problem, coefficients: Float[np.ndarray, "target column"], rng: np.random.Generator
    ) -> "TrueTimes":
        """`problem` is on the present `events`."""
        recorded, times = self.recorded, self.elapsed.copy()
        pairs = _Pairs.of(recorded, problem, coefficients)
        if not pairs.child.size:
            return self.at_random(recorded, rng)
        order, level = np.lexsort((recorded.nodes, times, recorded.trials)), np.zeros(times.size)
        for target in np.unique(recorded.nodes[pairs.child]):
            own = order[(problem.events.nodes == target) & ~problem.events.given]
            level[own] = coefficients[target] @ np.asarray(problem.at_events(target)[0])[:, : own.size]
        level = np.maximum(level - np.bincount(pairs.child, pairs.rates(times), times.size), 1e-6 * level)
        for _ in range(_SWEEPS):
            # The likeliest cause is the one whose exponential clock rings first.
            rates = pairs.rates(times) / rng.exponential(size=pairs.child.size)
            best = level / rng.exponential(size=times.size)
            np.maximum.at(best, pairs.child, rates)
            links = pairs.take((rates == best[pairs.child]) & (rates > 0))
            for _ in range(_ROUNDS):
                times = links.moved(times, self.at_random(recorded, rng).elapsed, rng)
        return self._replace(elapsed=times)


class _Pairs(NamedTuple):
    """Events that may be parent and child."""

    problem: Problem
    nodes: np.ndarray  # (event,)
    parent: np.ndarray  # (pair,)
    child: np.ndarray
    weights: Float[np.ndarray, "pair basis"]

    @classmethod
    def of(cls, recorded: Events, problem: Problem, coefficients: np.ndarray) -> "_Pairs":
        term, tick, nodes = problem.edges, recorded.resolution or 0.0, recorded.nodes
        blocks = problem.columns.by_edge(coefficients)
        weights = blocks.reshape(*blocks.shape[:2], term.n_groups, -1, blocks.shape[3])
        lags = np.broadcast_to(term.kernel.typical_lags(recorded.n_nodes), blocks[:, :, 0].shape)
        used = weights.any(axis=(3, 4))
        used[:, :, -1] &= not term.merges(problem.timeline)
        keys, parts, count = recorded.trials + 1j * recorded.elapsed, [np.empty((3, 0), int)], 0
        for group in np.flatnonzero(used.any(axis=(0, 1))).tolist():
            heard, rows = term.traced_back(recorded, group)
            for target, source in np.argwhere(used[:, :, group]):
                on = weights[target, source, group].any(axis=0)
                reach = min(_REACH * lags[target, source][on].max(), _MOST_TICKS * tick)
                children, own = np.flatnonzero((nodes == target) & ~recorded.given), heard.nodes == source
                causes = heard.trials[own] + 1j * heard.elapsed[own]
                first, last = (
                    np.searchsorted(causes, keys[children] + 1j * lag) for lag in (-reach - tick, 0.999 * tick)
                )
                if (count := count + (last - first).sum()) > _MOST_PAIRS:
                    raise TooCoarse
                owner, place = ranges(first, last - first)
                parts.append(np.array([rows[own][place], children[owner], np.full(owner.size, group)]))
        pairs = np.hstack(parts)
        parent, child, groups = pairs[:, pairs[0] != pairs[1]]
        sizes = (weights[nodes[child], nodes[parent], groups] * term.factors(recorded)[parent, :, None]).sum(axis=1)
        return cls(problem, nodes, parent, child, sizes)

    def take(self, kept: np.ndarray) -> "_Pairs":
        return self._replace(parent=self.parent[kept], child=self.child[kept], weights=self.weights[kept])

    def rates(self, times: np.ndarray) -> Float[np.ndarray, " pair"]:
        """What each parent adds to its child's intensity."""
        kernel, lags, rates = (
            self.problem.model.kernel,
            times[self.child] - times[self.parent],
            np.zeros(self.child.size),
        )
        targets = self.nodes[self.child] * kernel.per_target
        for target in np.unique(targets):
            own = np.flatnonzero(targets == target)
            values = kernel.for_target(target).for_sources(self.nodes[self.parent[own]]).values(lags[own])
            rates[own] = (values * self.weights[own]).sum(axis=1)
        return rates

    def moved(self, times: np.ndarray, proposed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A Metropolis step for events of which no two are linked: those whose random rank beats their links'."""
        ranks, waits = rng.random(times.size), np.zeros(times.size, bool)
        waits[np.where(ranks[self.parent] < ranks[self.child], self.parent, self.child)] = True
        proposed = np.where(waits, times, proposed)
        with np.errstate(divide="ignore"):
            gains = np.log(self.rates(proposed) / np.maximum(self.rates(times), 1e-300))
        totals = np.bincount(self.parent, gains, times.size) + np.bincount(self.child, gains, times.size)
        return np.where(np.log(rng.random(times.size)) < totals, proposed, times)


class TooCoarse(Exception):
    """So many events share each tick that their pairs do not fit in memory."""

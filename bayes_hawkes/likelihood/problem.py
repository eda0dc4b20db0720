"""Events and a model, ready to yield the design of any target."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, bucket, pad
from bayes_hawkes._memory import device_bytes
from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.devices import smallest
from bayes_hawkes.likelihood import quadrature
from bayes_hawkes.likelihood.design import Design, Rows
from bayes_hawkes.likelihood.features import Blueprint, Filters
from bayes_hawkes.likelihood.quadrature import COARSE, Level, Panels, Rule
from bayes_hawkes.likelihood.regressors import Regressors
from bayes_hawkes.model.hawkes import Hawkes, require_concrete

RULE_BYTES = 2**31  # of features in the finest rule, where the memory allows
CORNER = 0.01  # the share of the mean rate over which the ReLU's corner is rounded, where curvature is needed
_POINTS_A_COLUMN = 80  # of a condensed rule, which gives standard errors to a few percent
_MOST_KINKS = 2**23
_FEWEST_NODES = 8  # of a narrowed problem
_NARROWING = 32  # how many times fewer nodes make that worth its compilation
_ROWS_PER_COMPILATION = 60_000  # padding that costs about as much as compiling one more size


class Problem(Regressors):
    """The features, with the link and the quadrature that make each target's likelihood of them."""

    def __init__(self, events: Events, model: Hawkes | None, *, allow_empty: bool = False) -> None:
        model = Hawkes() if model is None else model
        _checks.instance("events", events, Events, "Events(times, nodes) or read_events(path)")
        require_concrete(model)
        if not len(events) and not allow_empty:
            raise ValueError("There are no events to learn from. Use a longer window or higher rates.")
        if not events.durations.sum() > 0:
            raise ValueError("The window has no length, as all events share one time. Give start= and end=.")
        if events.given.all() and not allow_empty:
            raise ValueError("Every event is given, or outside the observed spans. Check given= and observed=.")
        if events.resolution is not None:  # methods then put likelier times in the place of these
            events = events.dithered(events.resolution)
        self._build(
            Timeline(events), model, _padded_sizes(np.bincount(events.nodes[~events.given], minlength=events.n_nodes))
        )

    def _build(self, timeline: Timeline, model: Hawkes, sizes: list[int]) -> None:
        super()._build(timeline, model, sizes)
        events = timeline.events
        self.link = model.link_function
        self.counts = np.bincount(events.nodes[~events.given], minlength=events.n_nodes)  # that are to be explained
        self.duration = timeline.watched_durations(None)
        self.durations = np.full(events.n_nodes, self.duration)  # for which each node was watched
        if events._spans is not None:
            self.durations = np.array([timeline.watched_durations(k) or self.duration for k in range(events.n_nodes)])
        self.rates = np.maximum(self.counts, 0.5) / self.durations
        # A silent node carries no evidence either way, so it gets no edges.
        self.allowed = self.model.candidates(events.n_nodes) & (events.counts > 0) & (self.counts > 0)[:, None]

    def with_model(self, model: Hawkes) -> Self:
        """Any other model on the same events. Nothing that depends on a model is carried over."""
        other = object.__new__(type(self))
        other._build(self.timeline, model, self.sizes)
        return other

    def pointwise(self) -> "Problem":
        """The same problem, with a quadrature in place of the ReLU's closed form, which no sum over points gives."""
        if not self.relaxes:
            return self
        other = object.__new__(_Pointwise)
        other._build(self.timeline, self.model, self.sizes)
        return other

    def prefix(self, fraction: float) -> "Problem":
        """The problem on the first part of the observed time, with the trials laid end to end unless they are sites."""
        events = self.events
        left = fraction * events.durations.sum() - (np.cumsum(events.durations) - events.durations)
        durations = np.clip(left, 0.0, events.durations) if events._links is None else fraction * events.durations
        kept = (events.elapsed <= durations[events.trials]) & (durations[events.trials] > 0)
        earlier = events._subset(kept, durations=durations, _ends=events.starts + durations)
        problem = Problem(earlier, self.model, allow_empty=True)
        problem.sizes = self.sizes
        return problem

    def narrows(self, coefficients: np.ndarray) -> bool:
        """Whether the likelihood can be had from only the nodes that `coefficients` use, and is far cheaper so."""
        if len(self.terms) > 1 or self.filters.per_target or self.model.baseline.follows_events:
            return False
        size = bucket(1 + self.columns.by_edge(coefficients).any(axis=(1, 2)).sum(), smallest=_FEWEST_NODES)
        return self.events._spans is None and self.link.is_identity and _NARROWING * size <= self.events.n_nodes

    def narrowed(self, target: int, coefficients: np.ndarray) -> tuple["Problem", int, np.ndarray]:
        """The problem on those nodes if it `narrows`, and else itself; with the target and its coefficients there."""
        if not self.narrows(coefficients):
            return self, target, coefficients
        events, model, blocks = self.events, self.model, self.columns.by_edge(coefficients)
        nodes = np.union1d(np.flatnonzero(blocks.any(axis=(1, 2))), target)
        size = bucket(nodes.size, smallest=_FEWEST_NODES)
        kept = np.sort(np.concatenate([self.timeline.places[node] for node in nodes]), kind="stable")
        few = events._subset(kept, nodes=np.searchsorted(nodes, events.nodes[kept]), names=tuple(range(size)))
        own = np.append(coefficients[: self.columns.n_baseline], pad(blocks[nodes], size))
        return Problem(few, model._with(mask=None), allow_empty=True), int(np.searchsorted(nodes, target)), own

    @property
    def whole(self) -> "Problem":
        """The problem whose columns this one has some of. It is another one only for a `Restricted`."""
        return self

    def sources(self, target: int) -> np.ndarray:
        """The nodes that a target's columns have edges from."""
        return np.arange(self.columns.n_nodes)

    def places(self, target: int) -> np.ndarray:
        """Where a target's columns are among those of the `whole`."""
        return np.arange(self.columns.size)

    def in_whole(self, target: int, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of the `whole` that give a target the same intensity."""
        return coefficients

    def from_whole(self, target: int, gradient: np.ndarray) -> np.ndarray:
        """A gradient in a target's own coefficients, from one in those of the `whole`."""
        return gradient

    def __getstate__(self) -> tuple[Timeline, Hawkes, list[int]]:
        return self.timeline, self.model, self.sizes

    def __setstate__(self, state: tuple[Timeline, Hawkes, list[int]]) -> None:
        self._build(*state)

    @property
    def target_size(self) -> int:
        """About how many numbers the largest target's design has."""
        return self.size_of(int(np.argmax(self.sizes)))

    def size_of(self, target: int) -> int:
        """Its design and its Hessian."""
        grid = 0 if self.link.is_identity else max(2 * self.sizes[target], 4096)
        return self.columns.size * (self.sizes[target] + grid + self.columns.size)

    @cached_property
    def rule_bytes(self) -> float:
        return min(RULE_BYTES, device_bytes(smallest()) / 8)

    def spread_targets(self, most: int) -> list[int]:
        """All targets, or `most` of those with events, from the busiest to the quietest in even steps."""
        if self.events.n_nodes <= most:
            return list(range(self.events.n_nodes))
        # Ranked by their events alone, so that the order of the nodes does not matter.
        heard = np.flatnonzero(self.events.counts)
        first = [self.timeline.places[node][0] for node in heard]
        ranked = heard[np.lexsort((first, -self.counts[heard]))]
        return np.unique(ranked[np.arange(most) * ranked.size // most]).tolist()

    @property
    def stepwise(self) -> bool:
        return self.model.baseline.stepwise and all(kernel.stepwise for kernel in self.filters.kernels)

    @property
    def relaxes(self) -> bool:
        """Whether this is a ReLU of one exponential relaxation, whose integral has a closed form."""
        return self.filters.relaxes

    @property
    def closed_form(self) -> bool:
        """Whether the compensator is a finite sum."""
        return self.link.is_identity or self.stepwise or self.relaxes

    @property
    def exact(self) -> bool:
        """Whether designs hold that sum. One over very many steps may not fit in memory."""
        if self.link.is_identity or self.relaxes:
            return True
        return self.stepwise and 8 * self.panels.width.size * self.columns.size <= self.rule_bytes

    def condenses(self, target: int) -> bool:
        """Whether a condensed rule is needed, or is far smaller than the exact one."""
        if self.link.is_identity or self.relaxes:
            return False
        return not self.exact or self.panels.width.size > 8 * self._condensed_size(target)

    def watched(self, target: int, panels: Panels | None = None) -> Panels:
        """Those of the panels in which a target was watched."""
        panels = self.panels if panels is None else panels
        if self.events._spans is None:
            return panels
        return panels.take(self.timeline.watched(target, panels.inner(np.array([0.5]))))

    @cached_property
    def panels(self) -> Panels:
        """Intervals within which every feature is smooth."""
        return self.panels_with()

    @property
    def has_few_kinks(self) -> bool:
        """A rule that only samples the time gains nothing from many millions of them."""
        kinks = len(self.events) * sum(kernel.kinks.size for kernel in self.filters.kernels)
        return kinks <= _MOST_KINKS or self.stepwise

    @cached_property
    def sampling_panels(self) -> Panels:
        return self.panels if self.has_few_kinks else self.panels_with(kinks=False)

    def panels_with(self, *extra: Instants, kinks: bool = True) -> Panels:
        cuts = [self.timeline.instants, *extra, *quadrature.baseline_cuts(self.timeline, self.model.baseline)]
        for term in self.terms:
            for heard in term.heard(self.timeline):
                cuts += [heard.instants] if self.relaxes else quadrature.kernel_cuts(heard, term.kernel, kinks=kinks)
        return quadrature.tile(self.timeline, cuts)

    def design(self, target: int, level: Level = COARSE, stacked: tuple[Any, Any] | None = None) -> Design:
        """A target's likelihood. The `level` matters only where the quadrature is approximate.

        In a batch, the target's features at its events are those that were `stacked` with the others'.
        """
        at_events, counts = stacked or self.at_events(target)
        _, at_grid, widths = self.rule(target, level)
        return self.filters.for_target(target).design(Rows(at_events, at_grid, self.totals(target)), counts, widths)

    def reshaped_design(self, target: int, level: Level, shaped: "Problem") -> Design:
        """With the features of a problem that has other shapes, on this one's quadrature. Nothing of it is kept."""
        at, size, (grid, at_grid, widths) = self.timeline.of_node(target), self.sizes[target], self.rule(target, level)
        at_grid = at_grid if grid is None else shaped.features(target, grid, widths.size)
        rows = Rows(shaped.features(target, at, size), at_grid, shaped.totals(target))
        return Design(self.link, rows, pad(np.ones(at.size), size), widths)

    def rule(self, target: int, level: Level = COARSE) -> Rule:
        """The quadrature's grid, the features there and the weights."""
        if self.link.is_identity:
            return Rule(None, np.empty((self.columns.size, 0)), np.empty(0))
        if level.focus is not None and self.timeline.edges(target).size:
            return self.remember("condensed rule", target, lambda: self._condensed_rule(target, level), version=level)
        size = 0 if self.exact else self.fine_size(level.fineness) if level.fineness else self._condensed_size(target)
        return self.shared(f"rule of {size}", target, lambda: self.whole_rule(target, size))

    def fine_size(self, fineness: int) -> int:
        return bucket(max(2**14, 2 * max(self.sizes))) << fineness

    def blueprint(self, target: int, rest: np.ndarray, level: Level = COARSE, *, rounded: bool = False) -> Blueprint:
        at, size = self.timeline.of_node(target), self.sizes[target]
        grid, _, widths = self.rule(target, level)
        at_grid = None if grid is None else self.recipe(grid, widths.size)
        totals = None if self.events._spans is None else self.totals_recipe(target)
        rounding = CORNER * self.rates[target] if rounded else None
        return Blueprint(self.recipe(at, size), at_grid, pad(np.ones(at.size), size), widths, totals, rest, rounding)

    def _condensed_size(self, target: int) -> int:
        """Only the curvature is left to chance. Without a corner, its error depends on the points for each column."""
        enough = 2 * self.sizes[target] if self.link.has_corner else bucket(_POINTS_A_COLUMN * self.columns.size)
        return max(4096, min(2 * self.sizes[target], enough))

    def _condensed_rule(self, target: int, level: Level) -> Rule:
        fine, even = self.rule(target, Level(level.fineness)), 0.0 if self.model.baseline.stepwise else 0.25
        whole, size = self.whole.rule(target, Level(level.fineness)), self._condensed_size(target)
        leverage = self.whole.shared(f"leverages of {whole.widths.size}", target, partial(quadrature.leverages, whole))
        return quadrature.condensed(fine, leverage, self.link, level, size, even)

    def _favoured(self, target: int, panels: Panels) -> np.ndarray:
        """Under a link that multiplies, most of the integral's variance lies where many events act at once."""
        kernel = self.model.kernel.for_target(target).for_sources(0)
        lags = kernel.lag_grid(self.timeline.horizon)
        rare = panels.after_rare_events(self.timeline, np.geomspace(lags[0], lags[-1], 6))
        if not self.link.multiplicative:
            return rare
        masses = kernel.mass_by(lags).mean(axis=1)
        return rare + panels.crowding(self.timeline, lags[np.argmax(masses >= 0.95 * masses[-1])])

    def whole_rule(self, target: int, size: int, shift: float = 0.0) -> Rule:
        """A rule on all the time in which a target was watched. It is built anew at each call."""
        panels = self.watched(target, self.panels if self.exact else self.sampling_panels)
        return self.rule_on(target, panels, size, partial(self.totals, target), shift=shift)

    def rule_on(
        self, target: int, panels: Panels, size: int, totals: Callable[[], Array], order: int = 3, shift: float = 0.0
    ) -> Rule:
        """An exact rule, or Gauss rules on all panels if they fit in `size` points, or else a sample.

        A sample is calibrated to `totals()`, the features' integrals (column, 1) over the panels. A `shift` asks for
        a sample whose points lie that share of the way between those of the usual one.
        """
        if not panels.width.size:  # it was never watched
            return Rule(self.panels.start.take(slice(1)), np.zeros((self.columns.size, 256)), np.zeros(256))
        sampled = False
        if self.exact:
            grid, widths = panels.gauss(1) if self.stepwise else panels.openings()
            size = bucket(widths.size, steps=4)
        elif order * panels.width.size <= size and not shift:
            grid, widths = panels.split(size // (order * panels.width.size)).gauss(order)
        else:
            scale = 2 * min(kernel.lag_grid(self.timeline.horizon)[0] for kernel in self.filters.kernels)
            (grid, widths), sampled = panels.sampled(size, scale, self._favoured(target, panels), shift), True
        features, widths = self.features(target, grid, size), pad(widths, size)
        if sampled:
            widths = widths * np.asarray(quadrature.calibration(features, widths, totals()))
        return Rule(grid, features, jax.device_put(widths))


class _Pointwise(Problem):
    @cached_property
    def filters(self) -> Filters:
        return Filters.of(self.model, self.events.n_nodes)._with(relaxes=False)


def warn_of_ticks(events: Events) -> None:
    if events.resolution is not None:
        tick = events._clock.lag(events.resolution, 3)
        message = (
            f"The true times are unknown within each tick of {tick}, so this is an approximation, at "
            "times drawn at random. It is good if the tick is short beside the kernel."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def _padded_sizes(counts: np.ndarray) -> list[int]:
    """Rows for each target: a smaller size gets a program of its own only if that saves time."""
    snug = np.array([bucket(int(count), steps=2) for count in counts])
    sizes = np.full(snug.size, snug.max())
    for size in np.unique(snug)[::-1]:
        fits = snug <= size
        if (sizes[fits] - size).sum() > _ROWS_PER_COMPILATION:
            sizes[fits] = size
    return sizes.tolist()

"""Where to evaluate the intensity in order to integrate it."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_hawkes._arrays import Array, Point, dot, ranges
from bayes_hawkes.data.timeline import Instants, Timeline
from bayes_hawkes.execution.devices import is_accelerated
from bayes_hawkes.execution.stacks import fetched
from bayes_hawkes.model.baselines import Baseline
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.model.links import Link

QUADRATURE_GOAL = 0.25  # standard errors
FIRST_FINENESS = 2  # of the rule that every approximate quadrature builds, before any finer one
_GRAM_POINTS = 2**17
_LEAST_SHARE = 0.004  # of a sample for each node: 250 points of the smallest fine rule


class Panels(NamedTuple):
    """Intervals that tile the windows, in order. Also a rule: grid points `start` with weights `width`."""

    start: Instants
    width: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Panels":
        return Panels(self.start.take(index), self.width[index])

    def inner(self, positions: np.ndarray) -> Instants:
        """The instants at the same increasing fractions of every panel."""
        elapsed = self.start.elapsed[:, None] + self.width[:, None] * positions
        return Instants(np.repeat(self.start.trial, positions.size), elapsed.ravel())

    def split(self, parts: int) -> "Panels":
        return Panels(self.inner(np.arange(parts) / parts), np.repeat(self.width / parts, parts))

    def gauss(self, order: int) -> "Panels":
        """The Gauss-Legendre rule on each panel, exact for polynomials of degree below 2 · order."""
        positions, weights = np.polynomial.legendre.leggauss(order)
        return Panels(self.inner((positions + 1) / 2), np.outer(self.width, weights / 2).ravel())

    def openings(self) -> "Panels":
        """Grid points just after each panel's start, where an event at the start already counts."""
        return Panels(Instants(self.start.trial, np.nextafter(self.start.elapsed, np.inf)), self.width)

    def closings(self, timeline: Timeline) -> Instants:
        """The ends of panels that tile the windows, to the last digit."""
        trial, elapsed = self.start
        return Instants(
            trial, np.where(np.diff(trial, append=-1) != 0, timeline.durations[trial], np.roll(elapsed, -1))
        )

    def crowding(self, timeline: Timeline, reach: float) -> np.ndarray:
        """Shares of a sample, by the squared number of events within `reach`.

        They sum to a half in bursts, and to nothing where those numbers vary no more than a Poisson process's.
        """
        middles = self.inner(np.array([0.5]))
        counts = timeline.count_before(middles) - timeline.count_before(middles.shifted(-reach))
        mean, masses = np.average(counts, weights=self.width), self.width * counts**2
        variance = masses.sum() / self.width.sum() - mean**2
        return masses / masses.sum() * (1 - mean / variance) / 2 if variance > mean else 0 * masses

    def after_rare_events(self, timeline: Timeline, lags: np.ndarray) -> np.ndarray:
        """Shares of a sample that make up each node's to a least one, evenly over these lags after its events.

        A node with a few events may still cause many of a target's, and would otherwise get a handful of points.
        """
        events, density = timeline.events, np.zeros(self.width.size)
        least = min(_LEAST_SHARE, 0.1 / events.n_nodes)
        lacking = np.maximum(least / events.counts[events.nodes] - 0.5 / len(events), 0.0)
        if not lacking.any():
            return density
        middles, sums = self.inner(np.array([0.5])), np.append(0.0, np.cumsum(lacking))
        so_far = sums[timeline.count_before(middles)]
        for lag in lags:
            density += (so_far - sums[timeline.count_before(middles.shifted(-lag))]) / lag
        return density * self.width * sums[-1] / (density @ self.width or 1.0)

    def sampled(self, size: int, scale: float, favoured: np.ndarray | None = None, shift: float = 0.0) -> "Panels":
        """A systematic sample. Half of it is even over time, half even over the time just after each cut.

        The density is the same on all panels narrower than `scale`, which keeps the rule smooth. The shares in
        `favoured` are dealt out first. A `shift`, as a share of the step between points, gives another such sample.
        """
        share = np.minimum(self.width, scale)
        chance = (self.width / self.width.sum() + share / share.sum()) / 2
        chance = chance if favoured is None else favoured + (1 - favoured.sum()) * chance
        levels = _strata(size, shift)
        ends = np.cumsum(chance)
        panel = np.minimum(np.searchsorted(ends, levels), chance.size - 1)
        position = np.clip(1 - (ends[panel] - levels) / chance[panel], 0.0, 1.0)
        start, width = self.take(panel)
        return Panels(start.shifted(position * width), width / (chance[panel] * size))


def tile(timeline: Timeline, cuts: Iterable[Instants]) -> Panels:
    """The panels between the windows' ends and the given cuts."""
    cuts = [timeline.in_every_trial(np.zeros(1)), timeline.ends(), *cuts]
    every = Instants(*(np.concatenate(field) for field in zip(*cuts, strict=True)))
    every = every.take((every.elapsed >= 0) & (every.elapsed <= timeline.durations[every.trial]))
    every = every.take(np.argsort(timeline.keys(every), kind="stable"))
    width = np.diff(every.elapsed)
    kept = np.flatnonzero((np.diff(every.trial) == 0) & (width > 0))
    return Panels(every.take(kept), width[kept])


def baseline_cuts(timeline: Timeline, baseline: Baseline) -> list[Instants]:
    """Also the edges of the watched spans."""
    return [baseline.cuts(timeline), *timeline.all_edges(), *([timeline.instants] * baseline.follows_events)]


def kernel_cuts(timeline: Timeline, kernel: Kernel, *, kinks: bool = True) -> list[Instants]:
    """The events, the kernel's grid after each until the next event restarts it, and the kinks."""
    events, grid = timeline.instants, kernel.lag_grid(timeline.horizon)
    last = np.diff(events.trial, append=-1) != 0
    gap = np.where(last, timeline.durations[events.trial], np.roll(events.elapsed, -1)) - events.elapsed
    event, step = ranges(np.zeros(events.size, int), np.searchsorted(grid, gap))
    corners = [events.shifted(lag) for lag in kernel.kinks] if kinks or kernel.stepwise else []
    return [events, events.take(event).shifted(grid[step]), *corners]


def baseline_integrals(timeline: Timeline, baseline: Baseline, at: Instants) -> np.ndarray:
    """The baseline's basis integrated from the trial's start to each instant: (instant, basis)."""
    origins, terms = timeline.events._origins[at.trial], baseline.terms
    cyclic = [term.cyclic_integrals(origins, origins + at.elapsed) for term in terms]
    cuts = [term.cuts(timeline) for term, known in zip(terms, cyclic, strict=True) if known is None]
    panels = tile(timeline, [at, *cuts, *timeline.all_edges(), *([timeline.instants] * baseline.follows_events)])
    grid, weights = panels.gauss(2)
    masses = (baseline.at(timeline, grid) * weights[:, None]).reshape(-1, 2, baseline.n_basis).sum(axis=1)
    sums = running_sum(timeline, panels, masses, at)
    for last, known in zip(np.cumsum([term.n_basis for term in terms]), cyclic, strict=True):
        if known is not None:
            sums[:, last - known.shape[1] : last] = known
    return sums


def running_sum(timeline: Timeline, panels: Panels, masses: np.ndarray, at: Instants) -> np.ndarray:
    """Sum `masses` (panel, k) from the trial's start to instants that are among the panels' ends."""
    sums = np.cumsum(np.pad(masses, ((1, 0), (0, 0))), axis=0)
    reached = np.searchsorted(timeline.keys(panels.start), timeline.keys(at))
    return sums[reached] - sums[np.searchsorted(panels.start.trial, at.trial)]


class Level(NamedTuple):
    """Which approximate rule a target uses."""

    fineness: int = 0  # 0 is a coarse rule for searches; from 1 on, each step doubles a fine rule
    focus: tuple[float, ...] | None = None  # coefficients around which the fine rule is condensed
    correction: tuple[float, ...] | None = None  # what still finer rules add to the fine rule's `moments` there


COARSE = Level()


class Rule(NamedTuple):
    grid: Instants | None
    features: Float[Array, "column grid"]  # padded
    widths: Float[Array, " grid"]  # zero for padding


@jax.jit
def rates_and_totals(
    link: Link, features: Float[Array, "column grid"], widths: Float[Array, " grid"], coefficients: Point
) -> tuple[jax.Array, ...]:
    """The intensity and its slope at the grid points, and the compensator's gradient (column,)."""
    predictor = dot(coefficients, features)
    rates, slopes = jax.jvp(link.intensity, (predictor,), (jnp.ones_like(predictor),))
    return rates, slopes, dot(features, widths * slopes)


def leverages(rule: Rule) -> Float[np.ndarray, " grid"]:
    """How much of each feature's sum of squares lies at each grid point, per unit of width, summed over features."""
    return fetched(_leverages, rule.features, _capped(rule.widths))


@jax.jit
def _leverages(features: Float[Array, "column grid"], widths: Float[Array, " grid"]) -> jax.Array:
    def add(total: jax.Array, feature: Array) -> tuple[jax.Array, None]:
        return total + feature**2 / jnp.maximum(dot(feature**2, widths), 1e-30), None

    return jax.lax.scan(add, jnp.zeros_like(widths), features)[0]


def _capped(widths: Float[Array, " grid"]) -> np.ndarray:
    widths = np.asarray(widths, dtype=float)
    return np.minimum(widths, np.median(widths[widths > 0]))


@jax.jit
def moments(
    link: Link, features: Float[Array, "column grid"], widths: Float[Array, " grid"], points: Float[Array, "k column"]
) -> Float[jax.Array, "k column+1"]:
    """At each point, the compensator's gradient and then the compensator."""
    predictors = jnp.where(widths > 0, dot(points, features), 0.0)
    rates, slopes = jax.jvp(link.intensity, (predictors,), (jnp.ones_like(predictors),))
    return jnp.column_stack([dot(slopes * widths, features.T), dot(rates, widths)])


def condensed(rule: Rule, leverage: np.ndarray, link: Link, level: Level, size: int, even: float) -> Rule:
    """A few of a fine rule's grid points that stand in for all of them near the level's focus.

    Grid points are drawn where the intensity is high, then weighted so that the compensator and its gradient
    at the focus are those of the fine rule. Only the curvature is left to chance. Half of the points go by their
    `leverage` too, or the effects of a rare source would get next to none. Long lulls get few, which suffices
    unless the baseline varies within them: for that, a share `even` is spread over time.
    """
    assert rule.grid is not None
    rates, slopes, totals = fetched(rates_and_totals, link, rule.features, rule.widths, np.array(level.focus))
    widths = np.asarray(rule.widths, dtype=float)
    mass = widths @ rates
    capped, mean_rate = _capped(widths), mass / widths.sum()
    by_rate, by_leverage = capped * (rates + 0.3 * mean_rate), capped * (rates + mean_rate) * leverage
    chance = by_rate / by_rate.sum() + by_leverage / by_leverage.sum()
    chance = (1 - even) * (chance / chance.sum()) + even * widths / widths.sum()
    chosen = np.minimum(np.searchsorted(np.cumsum(chance), _strata(size)), rule.grid.size - 1)
    slopes, widths = slopes[chosen], widths[chosen] / (chance[chosen] * size)
    rate_row = np.divide(rates[chosen], slopes, out=np.zeros_like(slopes), where=slopes > 0)
    # A CPU's features are already on the host. There NumPy picks from them, with no program for each rule's size.
    features = jax.device_put((rule.features if is_accelerated() else np.asarray(rule.features)).take(chosen, 1))
    wanted = np.append(totals, mass) + np.array(level.correction or 0.0)
    tilt = fetched(_calibration_with, features, rate_row, widths * slopes, wanted)
    return Rule(rule.grid.take(chosen), features, jax.device_put(widths * np.where(slopes > 0, tilt, 1.0)))


def _calibration_with(features: Array, row: Float[Array, " grid"], widths: Array, totals: Point) -> jax.Array:
    return calibration(jnp.vstack([features, row]), widths, totals)


@jax.jit
def calibration(features: Float[Array, "column grid"], widths: Float[Array, " grid"], totals: Point) -> jax.Array:
    """Factors on a sampled rule's weights that make it integrate every feature to its total.

    The linear part of the intensity is then exact, and only the remainder carries sampling error.
    The weights stay positive, so the log-likelihood stays concave. Surveys call this calibration weighting
    (Deville and Särndal 1992).
    """
    totals = jnp.ravel(totals)
    step = max(widths.size // _GRAM_POINTS, 1)  # the matrix only guides the steps, so a part of a fine rule will do
    gram = step * dot(features[:, ::step] * widths[::step], features[:, ::step].T)
    # No reweighting can mend a feature that the sample has all but missed, and trying would overflow.
    seen = (jnp.diag(gram) > 0) & (step * dot(jnp.abs(features[:, ::step]), widths[::step]) > 1e-3 * jnp.abs(totals))
    norms = jnp.where(seen, jnp.sqrt(jnp.diag(gram)), jnp.inf)
    # Features that rest on the same few points cannot all be met. Trying would clip those points' factors, and leave
    # the other points to make up for it. So the fewer its points are, the more loosely a feature is held.
    shares = (features[:, ::step] / norms[:, None]) ** 2 * widths[::step]
    slack = 1e-4 + 4 * step**2 * dot(shares**2, jnp.ones_like(widths[::step])) ** 2
    factor = jax.scipy.linalg.cho_factor(gram / norms / norms[:, None] + jnp.diag(slack))

    def improve(_: Array, tilt: Array) -> jax.Array:
        missing = (totals - dot(features, widths * tilt)) / norms
        return jnp.clip(tilt + dot(jax.scipy.linalg.cho_solve(factor, missing) / norms, features), 0.2, 5.0)

    return jax.lax.fori_loop(0, 4, improve, jnp.ones_like(widths))


def _strata(size: int, shift: float = 0.0) -> np.ndarray:
    """Evenly spaced points in [0, 1], at an offset that is arbitrary but the same on every call."""
    return (np.arange(size) + (np.random.default_rng(size).random() + shift) % 1) / size

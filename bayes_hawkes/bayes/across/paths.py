"""An edge's path through the recordings: its prior, and a draw of the whole path given the edge's kernel.

The prior is a mixture of Markov chains, each of one *class*. An edge is in the first recording with the chance `first`.
From one recording to the next, an absent edge `begins`, and a present one `ends`, `resizes` or stays as it is. Subjects
are the case in which no size ever stays. A new size is log-normal about one, and under a signed link may be negative.
A path that is empty throughout belongs to an edge that is off, so the paths here are those that are not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array, Index, Scalar
from bayes_hawkes.bayes.gibbs.density import take

REACH = 2.5  # the largest log of a size
_CELL = 0.02  # the width, in that log, of the cells among which a path is proposed
_NEWTON_STEPS = 3

Path = Float[Array, " recording"]


class PathPrior(NamedTuple):
    """One edge's."""

    classes: Float[Array, " class"]  # their chances
    chances: Float[Array, "class 4"]  # first, begins, ends and resizes
    spread: Scalar  # of a size's log
    flips: Scalar  # the chance that a size is negative

    def log_sizes(self, sizes: Array, new: Bool[Array, "..."] | bool = True) -> Array:
        """The log density of the log of each size that is `new`."""
        logs, inside = jnp.log(jnp.abs(sizes)), 2 * ndtr(REACH / self.spread) - 1
        height = jnp.log(jnp.where(sizes < 0, self.flips, 1 - self.flips) / (inside * self.spread * np.sqrt(2 * np.pi)))
        return jnp.where(new, jnp.where(jnp.abs(logs) <= REACH, height - (logs / self.spread) ** 2 / 2, -jnp.inf), 0.0)

    def openings(self, count: int) -> Float[Array, "class recording"]:
        """The chance of each class together with the first recording that has the edge, given that one has."""
        (first, begins), later = self.chances.T[:2, :, None], np.arange(count) - 1
        chances = self.classes[:, None] * jnp.where(
            later < 0, first, (1 - first) * (1 - begins) ** later.clip(0) * begins
        )
        return chances / chances.sum()

    def log_excess(self, path: Path, interest: Path) -> Array:
        """The log of the prior of a path over the law of `spare` ones."""
        (begins, ends), left = self.chances.T[1:3, :, None], np.arange(path.size)[::-1] - 1
        alone = (self.openings(path.size) * jnp.where(left < 0, 1.0, ends * (1 - begins) ** left.clip(0))).sum(axis=0)
        ratio = jnp.where(path != 0, interest / (alone + 1e-30), 0.0).sum()
        return -jnp.log((1 + jnp.where((path != 0).sum() == 1, ratio, 0.0)) / 2)

    def spare(self, interest: Path, noise: Float[Array, "3 recording+1"]) -> Path:
        """A path for an edge that is off, which its next birth will have (Carlin and Chib 1995).

        Half are from the prior. The others have one recording alone, picked by its `interest` in the edge, since the
        prior would seldom offer a subject an edge of its own.
        """
        (mixture, pick, _), (levels, scores, signs), count = noise[:, 0], noise[:, 1:], interest.size
        tail = ndtr(-REACH / self.spread)
        sizes = jnp.exp(self.spread * ndtri(tail + (1 - 2 * tail) * scores)) * jnp.where(signs < self.flips, -1, 1)
        kind, first = jnp.divmod(_pick(self.openings(count).ravel(), pick), count)
        _, begins, ends, resizes = take(self.chances, kind)

        def step(last: Any, now: tuple) -> tuple:
            place, level, size = now
            held = jnp.where(level < ends, 0.0, jnp.where(level < ends + resizes, size, last))
            last = jnp.where(
                place <= first, (place == first) * size, jnp.where(last != 0, held, (level < begins) * size)
            )
            return last, last

        drawn: Array = jax.lax.scan(step, 0 * sizes[0], (jnp.arange(count), levels, sizes))[1]
        return jnp.where(mixture < 0.5, drawn, sizes * (jnp.arange(count) == _pick(interest, pick)))


def new_sizes(path: Array) -> Array:
    return (path != 0) & (jnp.diff(path, prepend=0.0) != 0)


def redrawn(prior: PathPrior, old: Path, heights: Callable[[Path], Path], signed: bool, noise: Array) -> Path:
    """A Metropolis-Hastings step. `heights` gives each recording's log-likelihood, and `noise` is (2, recording + 1).

    Those log-likelihoods are approximated, in a way that does not depend on the old path. On a grid of sizes, the path
    is then a hidden Markov chain, and is drawn by forward filtering and backward sampling.
    """
    approximate, absent = _approximation(heights, signed, old), heights(0 * old)
    logs = np.arange(-REACH + _CELL / 2, REACH, _CELL)
    grid = np.outer([1, -1][: 1 + signed], np.exp(logs)).astype(old.dtype).ravel()
    table = jnp.column_stack([absent, approximate(grid[:, None]).T])
    table = jnp.exp(table - table.max(axis=1, keepdims=True))
    new = _sampled(prior, grid, _CELL * jnp.exp(prior.log_sizes(grid)), table, noise)

    def unexplained(path: Path) -> Array:
        """The log of the posterior over the proposal, which has the value at the centre of each size's cell."""
        centres = jnp.sign(path) * jnp.exp(_CELL * (jnp.floor(jnp.log(jnp.abs(path)) / _CELL) + 0.5))
        of_prior = prior.log_sizes(path, new_sizes(path)) - prior.log_sizes(centres, new_sizes(path))
        return jnp.where(path != 0, heights(path) - approximate(centres) + of_prior, 0.0).sum()

    before, after = jax.lax.map(unexplained, jnp.stack([old, new]))
    return jnp.where((jnp.log(noise[1, 0]) < after - before) & new.any(), new, old)


def _approximation(heights: Callable[[Path], Path], signed: bool, like: Path) -> Callable[[Array], Array]:
    """About each recording's best size, with the skew of a Poisson count's log-likelihood. It starts from one."""
    ones = jnp.ones_like(like)

    def step(sizes: Any, count: Index) -> tuple:
        (height, slope), (_, bend) = jax.jvp(lambda at: jax.jvp(heights, (at,), (ones,)), (sizes,), (ones,))
        move = slope / (bend := jnp.maximum(-bend, 1e-3))
        if signed:
            moved = jnp.where(jnp.isfinite(height + move), sizes + jnp.clip(move, -2, 2), sizes / 2)
        else:  # a fall is Newton's step in the inverse, which keeps the size positive
            moved = (sizes + jnp.clip(move, 0, 3 * sizes)) / (1 - jnp.minimum(move, 0) / sizes)
            moved = jnp.clip(moved, np.exp(-REACH).item(), np.exp(REACH).item())
        aside = sizes + jnp.minimum(bend**-0.5, 1.0)
        return jnp.where(count < _NEWTON_STEPS, moved, aside), (sizes, height, slope, bend)

    found: tuple = jax.lax.scan(step, ones, jnp.arange(_NEWTON_STEPS + 2))[1]
    (best, height, slope, bend), (aside, _, _, further) = ([each[k] for each in found] for k in (-2, -1))
    skew = jnp.nan_to_num((jnp.sqrt(bend / further) - 1) / (aside - best))

    def approximate(sizes: Array) -> Array:
        change = sizes - best
        return height + slope * change - bend * change**2 / (2 + 4 / 3 * jnp.maximum(skew * change, -1.0))

    return approximate


def _sampled(prior: PathPrior, grid: np.ndarray, masses: Array, table: Array, noise: Array) -> Path:
    """The states are: absent so far, absent after being present, and each size. `table` has their likelihoods."""
    (first, begins, ends, resizes), count = prior.chances.T[:, :, None], len(table)
    stays, (levels, jitters) = jnp.maximum(1 - ends - resizes, 0.0), noise

    def forward(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        never, after, on = jnp.split(before, [1, 2], axis=1)
        opens, present, (absent, sized) = (
            jnp.where(now[0], begins, first),
            on.sum(1, keepdims=True),
            jnp.split(now[1], [1]),
        )
        fresh = masses * ((never + after) * opens + present * resizes)
        off = jnp.hstack([never * (1 - opens), after * (1 - opens) + present * ends])
        filtered = jnp.hstack([off * absent, (on * stays + fresh) * sized])
        return (filtered := filtered / filtered.sum()), filtered

    states = np.arange(grid.size + 2)
    last, filtered = jax.lax.scan(forward, prior.classes[:, None] * (states == 0), (jnp.arange(count), table))
    kind, state = jnp.divmod(_pick((last * (states > 0)).ravel(), levels[0]), states.size)
    opens, closes, changes, holds = (take(each[:, 0], kind) for each in (begins, ends, resizes, stays))

    def backward(later: tuple, now: tuple) -> tuple:
        (state, jitter), (before, level, fresh) = later, now
        to_size = take(masses, jnp.maximum(state - 2, 0)) * jnp.where(states < 2, opens, changes)
        to_absent = jnp.where(states == 1, 1 - opens, closes * (states > 1))
        ways = before * jnp.where(state > 1, to_size, jnp.where(state == 1, to_absent, states == 0))
        way = _pick(jnp.append(ways, (state > 1) * take(before, state) * holds), level)
        size = take(np.append([0, 0], grid).astype(grid.dtype), state) * jnp.exp(0.999 * _CELL * (jitter - 0.5))
        return (jnp.where(way < states.size, way, state), jnp.where(way < states.size, fresh, jitter)), size

    earlier = jnp.roll(take(filtered, (slice(None), kind)), 1, axis=0), levels[1:], jnp.roll(jitters[1:], 1)
    return jax.lax.scan(backward, (state, jitters[-1]), earlier, reverse=True)[1]


def _pick(chances: Array, level: Scalar) -> Array:
    sums = jnp.cumsum(chances)
    return jnp.minimum((sums < level * sums[-1]).sum(), chances.size - 1)

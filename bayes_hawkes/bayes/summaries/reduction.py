"""From all of a target's rows to a summary.

A summary's *error* is the standard deviation, over draws, of the full log-likelihood less the summary's. The rows that
are kept exactly are those that their parabolas fit worst at some draws, or would if an absent switch came on.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import bucket
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.bayes.summaries.reading import Reading
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem

SIZES = 2 ** np.arange(6, 14)  # the numbers of exact rows that a summary may have
FIRST_SIZE = 512  # at most, until the chains have settled
NEGLIGIBLE, LARGE = 0.5, 1.0  # nats of error. Under the first no bias showed, and over the second a few hundredths
ORDINARY = 0.1  # nats, under which no row stands out
_AIM = 0.15  # at the draws that a summary is made from. At new ones, the error is about twice that
_FEW_EVENTS = 10_000
_GUARDS = 192  # rows at most
_TILE = 1024  # rows


class Limits(NamedTuple):
    """On the exact rows of a target's next summary."""

    least: int = 0
    most: int = SIZES[-1]
    present: int = 0  # a size that is compiled already, and so is kept while it nearly meets the aim

    @classmethod
    def first(cls, problem: Problem, target: int, recordings: int = 1) -> "Limits":
        """Few events are kept whole, as that costs little. A first fit lacks the weak edges of a rich model.

        Where several `recordings` are sampled together, every move pays for the rows of all.
        """
        count, rich = problem.counts[target], problem.link.signed or problem.columns.selects_basis
        if problem.link.is_identity and count * recordings <= (
            2048 if problem.counts.sum() * recordings <= _FEW_EVENTS else 256
        ):
            return cls(count, count)
        return cls(FIRST_SIZE * rich, FIRST_SIZE)

    def after(self, error: float, linear: bool, n_rows: int) -> "Limits":
        """Given the error that was measured. A linear model may give back the rows that it was lent at first."""
        if error > NEGLIGIBLE and self.most > FIRST_SIZE:
            return self._replace(least=2 * self.present)
        spare = error < ORDINARY and linear and n_rows > self.present == FIRST_SIZE
        return self._replace(least=FIRST_SIZE // 4) if spare else self


def reduced(
    columns: Columns, reading: Reading, unit: Float[np.ndarray, " column"], limits: Limits
) -> tuple[Summary, float]:
    """The smallest summary that meets the aim, and its expected error, which is zero if every row is exact."""
    rows, parabolas, draws = reading.rows, reading.parabolas, reading.pilot.by_knot
    count, least, most = rows.counts.size, min(limits.least, SIZES[-1]), max(limits.least, limits.most)
    order, errors = np.arange(count), np.zeros(SIZES.size)
    if count > max(least, SIZES[0]):
        misfit = np.sqrt(np.einsum("dr,dr->r", parabolas.remainders, parabolas.remainders) / len(draws))
        factors, guards = _guards(rows, parabolas.height)
        order = np.argsort(-np.where(guards, np.inf, (misfit + reading.misfit()) * factors), kind="stable")
        left_out = (np.argsort(order)[:, None] >= SIZES) * factors[:, None]
        errors = np.maximum((parabolas.remainders @ left_out).std(axis=0), 1e-6) * (count > SIZES)
    enough = (errors < _AIM * np.where(limits.present == SIZES, 1.5, 1.0)) & (least <= SIZES)
    size = int(SIZES[place := (enough | (min(count, most, SIZES[-1]) <= SIZES)).argmax()])
    if count > size:
        rows, scaled = rows._replace(exposures=rows.exposures * factors), (each * factors for each in parabolas[1:4])
        parabolas = Parabolas._make([parabolas.centre, *scaled, *parabolas[4:]])

    # A plain model needs few normal rows. Among time scales or under a signed link, most columns may yet come on.
    used, lead = (draws != 0).mean(axis=0).reshape(-1, columns.size), columns.n_always_on
    chances = used + columns.switches.join(2.0, 2.0, np.exp(np.minimum(reading.log_odds, 0))[:, None] / 2)
    # The later knots are ever smaller corrections, and a baseline has none.
    chances[1:] *= 0.9 ** np.arange(1, len(used))[:, None] * rows.features.any(axis=1).reshape(used.shape)[1:]
    wanted = np.inf if columns.selects_basis or rows.exposures.any() else bucket((chances > 0.005).sum(), 32, 2)
    n_normal = int(min(used.size, wanted, lead + max(size // 4, 48) * min(len(used), 2)))
    pivots = np.argsort(-chances.ravel(), kind="stable")[:n_normal]
    summary = _summary(columns.switches, rows, parabolas, np.sort(order[:size]), draws.mean(axis=0), pivots, unit)
    return summary.padded(size, n_normal), float(errors[place])


def _guards(rows: PoissonRows, heights: np.ndarray) -> tuple[Float[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """The grid points where the intensity is all but zero are sampled. Gives each row's factor, and the sample.

    Their parabolas are flat, so nothing in the quadratic would stop a weight from raising the rate in a dead time.
    """
    grid, factors = np.flatnonzero(rows.exposures), np.ones_like(rows.exposures)
    masses = -heights[grid]
    order = np.argsort(rates := masses / rows.exposures[grid], kind="stable")
    dormant = (np.cumsum(masses[order]) < 1) & (rates[order] * rows.exposures.sum() < 0.02 * masses.sum())
    dormant = np.sort(grid[order[dormant]])
    sample = dormant[:: -(-dormant.size // _GUARDS) or 1]
    factors[dormant], factors[sample] = 0, dormant.size / max(sample.size, 1)
    return factors, np.isin(np.arange(factors.size), sample)


def _summary(
    columns: Columns,
    rows: PoissonRows,
    parabolas: Parabolas,
    exact: Int[np.ndarray, " exact"],
    mean: Float[np.ndarray, " knot·column"],
    pivots: Int[np.ndarray, " pivot"],
    unit: Float[np.ndarray, " column"],
) -> Summary:
    """The quadratic is about the `mean`, and its Hessian is exact for the `pivots`. A block here is a switch."""
    features, lead, dtype = rows.features, columns.n_always_on, rows.features.dtype

    n_knots = mean.size // columns.size

    def by_switch(values: Float[np.ndarray, "knot·column k"]) -> Float[np.ndarray, "knot switch basis k"]:
        own = values.reshape(n_knots, columns.size, -1)[:, lead:]
        return own.reshape(n_knots, columns.n_blocks, columns.n_basis, -1)

    def own_blocks(values: Float[np.ndarray, "knot·column k"]) -> Float[np.ndarray, "switch knot·basis knot·basis"]:
        own = by_switch(values).swapaxes(0, 1).reshape(columns.n_blocks, n_knots * columns.n_basis, -1)
        return (np.vecdot(own[:, None], own[:, :, None]) if own.shape[1] < 8 else own @ own.mT).astype(float)

    others = np.ones(rows.counts.size, dtype)
    others[exact] = 0
    linear, cross, blocks = features @ (parabolas.slope * others) - rows.totals, np.zeros((pivots.size, mean.size)), 0.0
    for part in (slice(first, first + _TILE) for first in range(0, others.size * others.any(), _TILE)):
        scaled = features[:, part] * np.sqrt(parabolas.curvature[part] * others[part])
        cross += scaled[pivots] @ scaled.T
        blocks += own_blocks(scaled)
    # Any root of the pivots' own Hessian gives A. What rounding could have made is left out.
    norms = np.sqrt(cross[np.arange(pivots.size), pivots] + unit[pivots % unit.size] ** -2.0)
    normal = cross / norms[:, None]
    if cross.any():
        values, vectors = np.linalg.eigh(normal[:, pivots] / norms)
        normal = (vectors * np.where(values > 1e-6, values, np.inf) ** -0.5).T @ normal
    values, vectors = np.linalg.eigh(blocks - own_blocks(normal.T))
    residual = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT
    residual = residual.reshape(columns.n_blocks, *[n_knots, columns.n_basis] * 2).transpose(1, 3, 0, 2, 4)
    by_switch(linear)[:] += (residual @ by_switch(mean)).sum(axis=1)  # which centres the residual on the mean
    residual = residual.reshape(-1, *residual.shape[2:])

    identity = np.eye(mean.size, lead)
    table = np.concatenate([features[:, exact], normal.T, identity, linear[:, None]], axis=1, dtype=dtype)
    origin = np.concatenate([np.zeros(exact.size), -normal @ mean, np.zeros(lead), [-linear @ mean]])
    always_on, blank = table.reshape(n_knots, columns.size, -1)[:, :lead].copy(), ((0, 0), (0, 1), (0, 0), (0, 0))
    by_row = (each[exact] for each in (rows.counts, rows.exposures, *parabolas[1:4]))
    fields = (
        always_on,
        np.pad(by_switch(table), blank),
        origin,
        np.zeros((n_knots, origin.size)),
        np.pad(residual, blank),
        *by_row,
    )
    return Summary._make(each.astype(dtype, copy=False) for each in fields)

"""Learning from a stretch of the chains which blocks need which moves.

This is an adaptive random scan, in the spirit of Łatuszyński, Roberts and Rosenthal (2013). Every rate is fixed
while the chains run, and any positive rates leave the posterior invariant. So the constants below trade time
against mixing and cannot bias a result. They are rough: none comes from a theory.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes._arrays import Array
from bayes_hawkes.bayes.gibbs.blocks import PROBES, Landmarks, block_columns
from bayes_hawkes.bayes.gibbs.collapsed import MOST_COLLAPSED
from bayes_hawkes.bayes.gibbs.iteration import Rates, Stats
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design

_FIRST_MOVES = 20  # exact ones in an iteration, before anything is known
_ROWS_PER_ITERATION = 3_000  # what exact moves may read where sweeps do well: about the cost of a sweep
_ROWS_PER_MOVE = 500  # a move's fixed cost, counted in rows
_FEW_ROWS = 1024  # up to which an exact move costs under two steps of a sweep, and so takes their place
_STEP_ROWS = 1500  # the cost of such a step, where an exact move costs its rows and 2,000 more
_FEWEST_SWAPS = 2  # of each kind in an iteration. There is one for every two weights that are on
_MANY_ROWS = 3000  # from which a swap costs far less under the surrogate
_PIECE = 6  # blocks in the shortest piece of a sweep
_MISLEADING = 0.5  # nats of mean error on one block's moves; a few such blocks would sink most sweeps
_NEW_SUSPECTS = 2  # blocks that one tuning may take out of the sweeps, where edges pick their time scales
_MOST_ROWS = 30_000  # that exact moves may then read: about the cost of the iteration's other moves
_RESCUE_ROWS = 400_000  # that they may read on top where sweeps fail, which about doubles an iteration
_COLUMNS_PER_MOVE = 12  # or one move for so many columns, which costs what reading those does
_TRUSTED = 0.6  # the share of accepted sweeps from which they need no help; at half of it they hardly move the chain
_WAKE_FACTOR = 3  # times its probability: an awake block is then off mostly, and so stays on for few iterations
_SPARE_BLOCKS = 1.5  # of the implausible ones woken in each iteration, in case the warm-up has missed an edge
_SPARE_SHARE = 0.2  # and the most that this may be of them
_FEWEST_MOVES = 0.15  # exact ones in an iteration, where nearly every sweep is accepted
_LEAST_INTEREST = 0.1  # even an implausible block gets this much of a likely one's exact moves
_RARELY = 0.03  # how often sweeps still visit a misleading block, which lets a later tuning clear it
_NEAR_NORMAL, _WALL = 4.0, 20.0  # nats of a quadratic's error: what joint moves bear, and what is as bad as any
_WALLS_PER_SLICE, _MOST_SLICES = 8, 4
_ENOUGH_DRAWS = 5  # in which a block is on, for their mean to be a better anchor than the surrogate's mode
_WIDEST_WANDER = 2.0  # on the log scale: anchors from a seventh to seven times the mean span an exponential's bulk


class Trace(NamedTuple):
    draws: np.ndarray  # (chain, iteration, column)
    stats: Stats  # each (chain, iteration)
    surprise: Float[np.ndarray, "2 block"]  # as in a chain's `State`, summed over all of them

    @staticmethod
    def join(traces: "list[Trace]") -> "Trace":
        draws, stats, surprises = zip(*traces, strict=True)
        return Trace(np.hstack(draws), Stats(*map(np.hstack, zip(*stats, strict=True))), np.sum(surprises, axis=0))


class Outlook(NamedTuple):
    """What tuning reads of a target, for all of its blocks."""

    design: Design
    hints: Float[np.ndarray, " block"]  # roughly the chance that each is on
    real: Bool[np.ndarray, " block"]  # whether it can move
    own: Bool[np.ndarray, " block"]  # whether it is of the self-edge
    overlooked: Bool[np.ndarray, " block"]  # whether a chain has lacked it, against its exact odds
    suggested: Float[np.ndarray, " column"]  # the weights that those odds favour, or zero
    errors: Float[np.ndarray, "draw block"]  # of a quadratic along it, where there is a collapsed move


def first_rates(columns: Columns, likely: Float[np.ndarray, " block"] | None = None) -> Rates:
    """Every block is awake, or in a large network those that are `likely` to be on."""
    every = np.ones(len(block_columns(columns)))
    wake = every if likely is None else np.clip(_WAKE_FACTOR * likely, _SPARE_BLOCKS / every.size, 1.0)
    return Rates(wake, every, every * min(_FIRST_MOVES / wake.sum(), 1.0), every)


def tune(columns: Columns, outlook: Outlook, rates: Rates, trace: Trace, effort: float) -> tuple[Landmarks, Rates]:
    """Spend moves on the blocks that may be on, and exact ones where the surrogate misleads."""
    first, (surprise, accepted), design = block_columns(columns)[:, 0], trace.surprise, outlook.design
    trust = trace.stats.sweep_accepted.mean()
    # One nat more than the limit, so that a single move does not decide.
    misleading = surprise > _MISLEADING * accepted + 1
    if columns.selects_basis:
        # Many blocks that each mislead a little add up, so the worst few are taken out of the sweeps, and stay out.
        blame = surprise * (misleading | (trust < _TRUSTED))
        misleading = (rates.surrogate < 1) | (blame > max(np.sort(blame)[-_NEW_SUSPECTS:][0] * 0.999, 1.0))
    if design.has_corners:  # a baseline near the corner spoils the sweeps, even if none of its blocks does alone
        misleading |= (first < columns.n_baseline) & ((trust < _TRUSTED) | (rates.surrogate < 1))

    by_chain, hints = (trace.draws[..., first] != 0).mean(axis=1), outlook.hints
    jointly = _NEAR_NORMAL / np.maximum(np.fmin(outlook.errors, _WALL).mean(axis=0), _NEAR_NORMAL)
    misleading |= outlook.overlooked | (jointly < 0.5)
    # Under the ReLU, adding a likely edge can make an event's intensity zero, so that every sweep with it is rejected.
    if design.link.has_corner:
        misleading |= (hints > 0.5) & (np.ptp(by_chain, axis=0) > 0.5)

    on = np.maximum(by_chain.mean(axis=0), hints)
    # The fewer sweeps are accepted, the less the hints are worth, and the more evenly the effort is spread.
    doubt = max(1 - 2 * trust / _TRUSTED, 0.0)
    spare = min(_SPARE_BLOCKS * (1 + 8 * doubt) / on.size, _SPARE_SHARE)
    # Where no node has a self-edge, their slab can be narrow and their inclusion anything. They must keep up with it.
    wake = np.clip(_WAKE_FACTOR * on, np.maximum(spare, outlook.own / max(outlook.own.sum(), 1)), 1.0)
    interest = np.clip(_WAKE_FACTOR / 2 * on / wake, max(_LEAST_INTEREST, doubt), 1.0)
    wanted = (wake * interest) @ outlook.real
    rows = design.counts.size + design.widths.size
    need = np.clip(2 * (_TRUSTED - trust), 0.0, 1.0)
    wary = np.clip((1 - trust) / (1 - _TRUSTED) * effort**2, _FEWEST_MOVES, 1.0)
    moves = max(_ROWS_PER_ITERATION / (rows + _ROWS_PER_MOVE) * wary, wary) + wanted * need
    exact = np.where(misleading, 1.0, np.minimum(interest * effort * moves / wanted, 1.0))

    # The log of the chance that a piece is accepted grows about as its length. Half is the aim.
    judged = trace.draws.shape[1] >= _ENOUGH_DRAWS
    growth = np.clip(-np.log2(trust + 1e-3), 0.5, 4) if judged else 1.0
    pieces = np.clip(np.round(rates.pieces * growth - 0.2), 1, max(wake.sum() // _PIECE, 1))

    if columns.selects_basis:  # the joint slice does most of the work, so these need only bring births and deaths
        # Where sweeps fail, as among bursts, they bring all of those. Under a signed link each costs too much for that.
        extra = need * (not design.link.signed) * max(_RESCUE_ROWS / rows, on.size / _COLUMNS_PER_MOVE)
        exact *= min((effort * max(_MOST_ROWS / rows, _NEW_SUSPECTS) + extra) / (wake @ exact), 1.0)
        # A step of a sweep is lost unless its piece is accepted. With few rows, an exact move then costs less.
        wasteful = judged and max(trust, 0.2) * (rows + 2000) < _STEP_ROWS
        if wasteful or rows <= _FEW_ROWS or (rates.surrogate < 1).all():
            misleading, exact, pieces = np.ones_like(misleading), np.ones_like(exact), 0
        pieces *= not (design.link.signed and columns.size <= MOST_COLLAPSED)  # that move then does their work

    # Under a signed link, the collapsed move does the work of the swaps.
    held = by_chain.mean(axis=0) * (first >= columns.n_always_on) * effort / 2 * (not design.link.signed)
    quick = 2 * held.sum() * (rows > _MANY_ROWS and trust > _TRUSTED / 2 and 2 * pieces < held.sum())
    swaps = max(held @ misleading if quick else held.sum(), _FEWEST_SWAPS)
    # What the joint moves mostly leave out gets exact moves, and more slices to take part in.
    exact = np.maximum.reduce([exact, outlook.overlooked, (1 - jointly**2) * effort / 3])
    slices = min(1 + effort * by_chain.mean(axis=0) @ (1 - jointly) / _WALLS_PER_SLICE, _MOST_SLICES)
    wanders = (misleading | (trust < _TRUSTED / 2)) & (not design.link.signed)
    visits = wake, np.where(misleading, _RARELY, 1.0), exact, jointly
    # Which weights are on is what mixes slowest, so further effort goes to that.
    counts = np.array([pieces, swaps, quick, effort**2, slices], np.int32)
    return _landmarks(trace.draws, first, wanders, outlook.suggested), Rates(*visits, *counts)


def _landmarks(draws: np.ndarray, first: np.ndarray, wanders: Array, suggested: np.ndarray) -> Landmarks:
    flat = draws.reshape(-1, draws.shape[-1])
    seen, total = np.count_nonzero(flat, axis=0), flat.sum(axis=0, dtype=float)
    when_on = np.where(seen >= _ENOUGH_DRAWS, total / np.maximum(seen, 1), 0.0)
    # A block whose weights vary by as much as their size needs anchors of many sizes.
    spread = np.sqrt(np.maximum((flat**2).sum(axis=0, dtype=float) / np.maximum(seen, 1) - when_on**2, 0.0))
    uneven = np.divide(spread, when_on, out=np.ones_like(spread), where=when_on > 0)[first]
    probes = flat[np.linspace(0, len(flat) - 1, PROBES).astype(int)].astype(float)
    when_on = np.where(suggested != 0, suggested, when_on)
    return Landmarks(total / len(flat), probes, when_on, _WIDEST_WANDER * np.minimum(uneven, 1.0) * wanders)

"""Sequential tests of the intensity against `factor * intensity + extra`, for a ladder of such alternatives.

A test begins after every event, and the evidence of a rung is the log of the sum of their likelihood ratios
(Shiryaev and Roberts). Each ratio is a martingale under the model, so n tests pass a threshold h at most n exp(-h)
times on average. A cell is one node of one device, or, in the last place if there are several, of all together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats

from bayes_hawkes._arrays import pad

_CHUNK = 1024  # records in one call
_FALL = 20.0  # nats. An episode is over once its evidence has fallen by so much
_SURER = 5.0  # nats more for a second alert in an episode, whose many events each begin a test
_APART = 30.0  # the ratio of two extra rates beyond which they are not taken for one episode's


class Ladder(NamedTuple):
    factor: Any  # (rung,)
    extra: Any  # (node, rung): a rate on each device
    base: Any  # the threshold that the true model needs
    threshold: Any  # (rung,)


class Evidence(NamedTuple):
    """Each is (node, cell, rung), but for the last three."""

    log_ratio: Any
    best: Any  # the log ratio of the likeliest start alone
    since: Any  # that start
    observed: Any  # events from then on
    expected: Any
    peak: Any  # the highest `log_ratio` of the episode
    alerted: Any  # (node, cell): whether the episode has had its alert
    total: Any  # (node, cell): the integrated intensity at the last record
    time: Any  # (node,): of the last record

    @classmethod
    def none(cls, shape: tuple[int, int, int], time: float) -> "Evidence":
        zeros, cells = np.zeros(shape), np.zeros(shape[:2])
        return cls(zeros, zeros, zeros + time, zeros, zeros, zeros, cells > 0, cells, np.full(shape[0], time))


class Records(NamedTuple):
    """A node's events and the checks between them, in the order of time."""

    node: Any
    device: Any  # -1 at a check
    time: Any
    recorded: Any
    rate: Any  # the intensity at an event
    total: Any  # (record, cell): the integrated intensity
    watched: Any  # (record, cell): how many of the cell's devices were watched since the last record


def weighed(ladder: Ladder, evidence: Evidence, records: Records) -> tuple[Evidence, np.ndarray, np.ndarray]:
    """The evidence after the records; their alerts, and the peaks (episode, rung) of the episodes that ended.

    An alert is a row of its time, node, cell, since, observed and expected.
    """
    alerts, peaks = [np.empty((0, 6))], [np.empty((0, ladder.factor.size))]
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        for first in range(0, records.node.size, _CHUNK):
            chunk = Records(*(pad(values[first : first + _CHUNK], _CHUNK) for values in records))
            evidence, found, ended = _run(ladder, evidence, chunk, min(_CHUNK, records.node.size - first))
            found, ended = np.asarray(found), np.asarray(ended)
            alerts.append(np.column_stack([chunk.recorded, chunk.node, found])[found[:, 0] >= 0])
            peaks.append(ended[ended.max(axis=1) > 0])
    return Evidence(*map(np.asarray, evidence)), np.vstack(alerts), np.vstack(peaks)


@jax.jit
def _run(ladder: Ladder, evidence: Evidence, records: Records, count: int) -> tuple[Evidence, jax.Array, jax.Array]:
    def take(index: Any, carried: Any) -> Any:
        evidence, alerts, peaks = carried
        record = Records(*(values[index] for values in records))
        own, alert, ended = _step(ladder, Evidence(*(values[record.node] for values in evidence)), record)
        evidence = Evidence(*(values.at[record.node].set(new) for values, new in zip(evidence, own, strict=True)))
        return evidence, alerts.at[index].set(alert), peaks.at[index].set(ended)

    return jax.lax.fori_loop(
        0, count, take, (evidence, -jnp.ones((_CHUNK, 4)), jnp.zeros((_CHUNK, ladder.factor.size)))
    )


def _step(ladder: Ladder, own: Evidence, record: Records) -> tuple[Evidence, jax.Array, jax.Array]:
    """One node's evidence after a record, its alert, and the peaks of any episode that has ended."""
    cells, extra, is_excess = jnp.arange(own.total.size), ladder.extra[record.node], ladder.factor == 1
    pooled = (cells == cells.size - 1) & (cells > 0)
    happens = (record.device >= 0) & ((cells == record.device) | pooled)
    expected = (record.total - own.total)[:, None]
    drift = (1 - ladder.factor) * expected - extra * (record.time - own.time) * record.watched[:, None]

    # An episode ends when its leading rung has fallen, and the next slower ones too, as a few events may mislead.
    top, fall = own.peak.max(axis=1, keepdims=True), jnp.minimum(drift, 0.0)
    leads, fallen = own.peak == top, (own.best + fall <= 0) | (own.log_ratio + fall < own.peak - _FALL)
    lead = (extra * leads).max(axis=1, keepdims=True)
    ended = (top[:, 0] > ladder.base) & (fallen | ~(leads | (extra < lead) & (_APART * extra > lead))).all(axis=1)
    # Its cell starts afresh. So do the cells that shared its events and were held back by it.
    afresh = (ended | ~own.alerted & _shared(own.alerted & ended))[:, None]
    log_ratio, best = (jnp.where(afresh, 0.0, values + drift) for values in (own.log_ratio, own.best))
    alerted, expected = own.alerted & ~ended, own.expected + expected

    # Once an episode has had its alert, only far faster rungs can raise another, and they allow for its events.
    devices = jnp.where(pooled, cells.size - 1, 1)
    held_back = extra * devices[:, None] <= _APART * _shared(jnp.where(alerted, lead[:, 0] * devices, -1.0))[:, None]
    rate = record.rate + jnp.where(held_back, 0.0, _shared(alerted * lead[:, 0])[:, None])
    jump = jnp.where(happens[:, None] & ~afresh, jnp.log(ladder.factor + extra / rate), 0.0)
    high = log_ratio + jnp.maximum(jump, 0.0)
    margin = jnp.where(held_back, -1.0, high - ladder.threshold - _SURER * _shared(alerted)[:, None])
    cell, rung = jnp.divmod(margin.argmax(), extra.size)
    fires, observed = margin.max() > 0, own.observed + happens[:, None]
    afresh |= fires & (cells == cell)[:, None] & held_back
    counted = jnp.where(is_excess, observed, own.observed)  # a deficit is what came before this event
    alert = jnp.array([jnp.where(fires, cell, -1), *(values[cell, rung] for values in (own.since, counted, expected))])

    # The integrals of all devices are up to date only at checks, so the pool's tests for a deficit begin there.
    begins = jnp.where(pooled[:, None] & ~is_excess, record.device < 0, happens[:, None])
    anew = afresh | begins & (best + jump <= 0)
    after = Evidence(
        jnp.where(afresh, 0.0, jnp.where(begins, jnp.logaddexp(log_ratio + jump, 0.0), log_ratio + jump)),
        jnp.where(anew, 0.0, best + jump),
        jnp.where(anew, record.recorded, own.since),
        jnp.where(anew, happens[:, None] & is_excess, observed),
        jnp.where(anew, 0.0, expected),
        jnp.where(afresh, 0.0, jnp.maximum(own.peak, high)),
        alerted | fires & (cells == cell),
        record.total,
        record.time,
    )
    return after, alert, (own.peak * ended[:, None]).max(axis=0)


def _shared(values: jax.Array) -> jax.Array:
    """For each cell, the greatest value among those that share events with it: itself and the pool, or for that all."""
    return jnp.where(jnp.arange(values.size) < values.size - 1, jnp.maximum(values, values[-1]), values.max())


def raised(ladders: tuple[Ladder, ...], peaks: list[np.ndarray], false_alerts: float) -> tuple[Ladder, ...]:
    """With the thresholds that a history needs, from the `peaks` (episode, rung) of its episodes for each ladder.

    Each rung's threshold is its k-th highest peak. Another such history would pass these about as often as there are
    episodes among the k highest of some rung, so k is the largest for which those are no more than `false_alerts`.
    If the highest alone are more, the thresholds go up by the log of the ratio, which is what the true model needs.
    """
    base = ladders[0].base
    table = scipy.linalg.block_diag(*peaks, np.zeros((1, 0)))
    ranks = np.where(table > base, scipy.stats.rankdata(-table, "ordinal", axis=0), np.inf).min(axis=1)
    passing = np.searchsorted(np.sort(ranks), np.arange(1, len(table) + 1), side="right")
    k = max(int((passing <= false_alerts).sum()), 1)
    levels = np.sort(table, axis=0)[-k]
    levels = np.where(levels > base, levels + np.log(max(passing[0] / false_alerts, 1.0)), base)
    parts = np.split(levels, np.cumsum([each.factor.size for each in ladders])[:-1])
    return tuple(ladder._replace(threshold=own) for ladder, own in zip(ladders, parts, strict=True))

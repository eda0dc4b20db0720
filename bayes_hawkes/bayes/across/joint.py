"""One target's summaries in all recordings, as one density of its always-on weights and its edges' kernels.

A *joint point* has each recording's always-on weights, padded to one number; then the kernels, on all nodes; and last
each edge's path, which is zero if the edge is off.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, dot, pad
from bayes_hawkes.bayes.gibbs.density import Density, take
from bayes_hawkes.bayes.gibbs.proposals import Proposals
from bayes_hawkes.bayes.summaries.summary import Summary
from bayes_hawkes.likelihood.columns import Columns

PARTS = 2  # of a recording's always-on weights: its baseline and its nuisance weights


class Places(NamedTuple):
    """Where one recording's columns are in a joint point."""

    joint: Columns
    own: Columns
    recording: int
    n_recordings: int
    nodes: Int[np.ndarray, " node"]

    @property
    def width(self) -> int:
        return self.joint.n_always_on // self.n_recordings

    @property
    def always_on(self) -> slice:
        return slice(first := self.recording * self.width, first + self.own.n_always_on)

    @property
    def blocks(self) -> Int[np.ndarray, " block"]:
        return np.arange(self.joint.n_blocks).reshape(self.joint.n_nodes, -1)[self.nodes].ravel()

    @property
    def switches(self) -> Int[np.ndarray, " switch+1"]:
        every = np.arange(self.joint.switches.n_blocks)
        return np.append(every.reshape(self.joint.n_nodes, -1)[self.nodes], every.size)

    def of(self, points: Float[np.ndarray, "... joint"]) -> Float[np.ndarray, "... column"]:
        """The recording's own coefficients."""
        weights = self.joint.blocks(points) * paths_of(self.joint, points)[..., self.recording, None]
        return np.concatenate(
            [points[..., self.always_on], weights[..., self.blocks, :].reshape(*points.shape[:-1], -1)], -1
        )

    def spread(self, table: Array, fill: Any, axis: int = 0) -> np.ndarray:
        """A table of the recording's own switches, as one of all switches."""
        own = np.moveaxis(np.asarray(table), axis, 0)
        whole = np.full((self.joint.switches.n_blocks + 1, *own.shape[1:]), fill, own.dtype)
        whole[self.switches] = own
        return np.moveaxis(whole, 0, axis)

    def widened(self, summary: Summary) -> Summary:
        """On all switches, and with further always-on weights that only their prior reads."""
        extra, lead = self.width - self.own.n_always_on, self.own.n_always_on
        always_on, switched, origin, shifts = (np.insert(each, [-1] * extra, 0, axis=-1) for each in summary[:4])
        further = np.eye(extra, origin.size, origin.size - 1 - self.width + lead, origin.dtype)[None]
        by_switch = (self.spread(each, 0, axis=1) for each in (switched, summary.residual))
        return Summary(np.hstack([always_on, further]), next(by_switch), origin, shifts, next(by_switch), *summary[5:])


def paths_of(columns: Columns, points: Float[np.ndarray, "... joint"]) -> Float[np.ndarray, "... block recording"]:
    return points[..., columns.size :].reshape(*points.shape[:-1], columns.n_blocks, -1)


class JointSummary(NamedTuple):
    """It stands in for a summary on the host. A recording that lacks the target has None."""

    places: Sequence[Places]
    each: Sequence[Summary | None]

    @property
    def origin(self) -> Array:
        return next(filter(None, self.each)).origin

    @property
    def sizes(self) -> tuple[int, int]:
        exact, normal = len(self.each) * np.max([own.sizes for own in self.each if own], axis=0)
        return int(exact), int(normal)

    def padded(self, n_exact: int, n_normal: int) -> Summary:
        """Each array is led by the recording."""
        sizes = n_exact // len(self.each), n_normal // len(self.each)
        found = [own and at.widened(own.padded(*sizes)) for at, own in zip(*self, strict=True)]
        blank = Summary._make(map(np.zeros_like, next(filter(None, found))))
        blank.always_on[0, :, blank.of_prior] = np.eye(self.places[0].width)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(own or blank for own in found))

    def coordinates(self, points: Float[np.ndarray, "k joint"]) -> Float[np.ndarray, "k always_on"]:
        found = np.zeros((len(points), self.places[0].joint.n_always_on))
        for at, own in zip(*self, strict=True):
            found[:, at.always_on] = own.coordinates(at.of(points)) if own else 0.0
        return found


def joint_proposals(places: Sequence[Places], each: Sequence[Proposals | None]) -> Proposals:
    """A birth is any recording's. `giving_way` and `scaling` keep the recordings apart, for `at_paths`."""
    joint, count, width = places[0].joint, len(places), places[0].width
    found = [(at, own) for at, own in zip(places, each, strict=True) if own]
    (_, first), size, n_switches = found[0], joint.switches.n_basis, joint.switches.n_blocks + 1

    def by_recording(table: Callable[[Places, Proposals], Any], fill: Any) -> np.ndarray:
        spread = {at.recording: at.spread(table(at, own), fill) for at, own in found}
        return np.stack([spread.get(k, np.full_like(spread[min(spread)], fill)) for k in range(count)], axis=1)

    def components(name: str, fill: Any) -> np.ndarray:
        table = by_recording(lambda _, own: getattr(own, name), fill)
        return table.reshape(n_switches, -1, *table.shape[3:])

    log_sizes = np.ma.masked_invalid(by_recording(lambda _, own: np.log(own.sizes), np.nan))
    neighbours = by_recording(lambda at, own: at.switches[own.neighbours], n_switches - 1)
    turns = np.arange(neighbours.shape[2])
    lenders = np.resize([at.recording for at, _ in found], turns.size)
    giving_way = by_recording(lambda _, own: pad(own.giving_way.T, PARTS).T, 0.0).swapaxes(1, 2)
    of_switches = by_recording(lambda at, own: own.scaling[at.own.n_always_on :].reshape(-1, size, 2), [0, 1])
    members, levels = np.zeros((count, PARTS, count * width)), np.zeros(count * width)
    members[np.arange(count).repeat(width), 0, np.arange(count * width)] = 1
    scaling = np.tile([0.0, 1.0], (count * width, count, 1))
    for at, own in found:
        members[at.recording, :, at.always_on], levels[at.always_on] = pad(own.members, PARTS), own.levels
        scaling[at.always_on, at.recording] = own.scaling[: at.own.n_always_on]
    tables = Proposals(
        components("log_heights", -np.inf) - np.log(len(found)),
        components("centres", 0.0),
        components("whiteners", np.eye(size)),
        np.exp(log_sizes.mean(axis=1).filled(0.0)),
        neighbours[:, lenders, turns].astype(np.int32),
        components("births", 0.0) / len(found),
        np.zeros(0),
        giving_way,
        members.reshape(count * PARTS, -1),
        levels,
        np.concatenate([scaling, of_switches.swapaxes(1, 2).reshape(-1, count, 2)]),
    )
    return jax.tree.map(lambda table: table.astype(first.births.dtype) if table.dtype.kind == "f" else table, tables)


def at_paths(proposals: Proposals, sizes: Float[Array, "switch+1 recording"]) -> Proposals:
    """The tables of the linear link, for features that have these sizes."""
    totals, backgrounds = jnp.moveaxis(proposals.scaling, 2, 0)
    by_column = sizes.repeat(proposals.sizes.shape[1], axis=0)
    by_column = jnp.vstack([jnp.ones((len(totals) - len(by_column), sizes.shape[1])), by_column])
    total, information = (by_column * totals).sum(axis=1), (by_column**2 * totals / (backgrounds + 1e-20)).sum(axis=1)
    giving_way = proposals.giving_way * sizes[:, None, :, None]
    return proposals._replace(
        giving_way=giving_way.reshape(*giving_way.shape[:2], -1),
        scaling=jnp.column_stack([total, total / (information + 1e-20)]),
    )


class JointRows(NamedTuple):
    """What the moves read of a summary. The recordings' rows are laid end to end."""

    each: Summary  # led by the recording
    residual: Float[Array, "1 switch+1 basis basis"]

    @property
    def origin(self) -> Array:
        return self.each.origin.ravel()

    @property
    def of_prior(self) -> np.ndarray:
        rows = np.arange(self.each.origin.size).reshape(self.each.origin.shape)
        return rows[:, -1 - self.each.always_on.shape[2] : -1].ravel()

    def stiffness(self, precision: Array) -> Array:
        return jax.vmap(Summary.stiffness)(self.each, precision.reshape(len(self.each.origin), -1)).ravel()


class JointDensity(Density):
    """Its summary is `JointRows`, and its `shares` are each switch's sizes (switch + 1, recording)."""

    @classmethod
    def of(cls, link: Any, each: Summary, prior: Any, sizes: Float[Array, "switch+1 recording"]) -> "JointDensity":
        residual = (each.residual * (sizes.T**2)[:, None, :, None, None]).sum(axis=0)
        return cls(link, JointRows(each, residual), prior, sizes)  # type: ignore[arg-type]

    @property
    def each(self) -> Summary:
        return self.summary[0]  # type: ignore[return-value]

    def unscaled(self, switches: Int[Array, " k"]) -> Float[Array, "k basis recording row"]:
        return jnp.moveaxis(take(self.each.switched[:, 0], (slice(None), switches)), 0, 2)

    def features(self, switches: Int[Array, " k"]) -> Float[Array, "k·basis row"]:
        return (self.unscaled(switches) * take(self.shares, switches)[:, None, :, None]).reshape(
            -1, self.each.origin.size
        )

    def of_always_on(self, weights: Float[Array, " always_on"]) -> Float[Array, " row"]:
        return dot(weights.reshape(len(self.each.origin), 1, -1), self.each.always_on[:, 0]).ravel()

    def scaling_parts(self, members: Float[Array, "part always_on"]) -> Callable[[Array], Float[Array, " row"]]:
        count = len(self.each.origin)
        own = members.reshape(count, PARTS, count, -1).sum(axis=2)
        effects = dot(own, self.each.always_on[:, 0])
        return lambda changes: sum(changes[k::PARTS, None] * effects[:, k] for k in range(PARTS)).ravel()  # type: ignore[union-attr]

    def by_recording(self, method: Callable[[Density, Array], Array], predictor: Array) -> Float[Array, " recording"]:
        def one(summary: Summary, centre: Array, precision: Array, own: Array) -> Array:
            return method(
                Density(self.link, summary, self.prior._replace(centre=centre, precision=precision), own), own
            )

        return jax.vmap(one)(self.each, *(x.reshape(len(self.each.origin), -1) for x in (*self.prior[:2], predictor)))

    def log_likelihood(self, predictor: Float[Array, " row"]) -> Array:
        return self.by_recording(Density.log_likelihood, predictor).sum()

    def of_rows(self, predictor: Float[Array, " row"]) -> Array:
        return self.by_recording(Density.of_rows, predictor).sum()

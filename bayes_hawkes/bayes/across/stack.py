"""The likelihood of every target in every recording, along one block of each target's coefficients.

The designs are cut into *tiles* of a few rows, so that one program serves them all with next to no padding. As in
`gibbs.directions`, the always-on coefficients give way when a block moves.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes._arrays import Array, Point, Scalar, bucket, dot
from bayes_hawkes.bayes.across.directions import block_directions
from bayes_hawkes.likelihood.design import Design, Rows

_TILE = 64  # rows

Blocks = Int[np.ndarray, "chain target"]
ByRecording = Float[np.ndarray, "chain target recording"]
Levels = Float[np.ndarray, "chain target recording always_on"]
Weights = Float[np.ndarray, "chain target source recording basis"]


class Piece(NamedTuple):
    """One target in one recording, on that recording's own columns."""

    target: int
    recording: int
    sources: Int[np.ndarray, " source"]  # the recording's nodes, among all
    design: Design  # with its features along the directions
    gives: Float[np.ndarray, "column always_on"]  # how the always-on coefficients move with each column
    information: Float[np.ndarray, "column column"]  # along the directions


@partial(jax.jit, static_argnames="lead")
def oriented(
    design: Design,
    rounding: Scalar,
    probes: Float[Array, "probe column"],
    precision: Point,
    free: Bool[Array, " column"],
    lead: int,
) -> tuple[Design, Array, Array]:
    """The last three fields of a `Piece`, from some draws and the prior's precision."""
    smooth, index = design.rounded(rounding), np.arange(free.size)[:, None]
    information = smooth.expand(smooth.predict(probes.mean(axis=0)))[1]
    curvature, totals = information + jnp.diag(precision), design.rows.whole[:, 0]
    directions = block_directions(index, curvature, probes, free, totals, lead, design.link.signed)[:, 0]
    gives, own = directions[:, :lead], index >= lead
    along = Rows(*(own * rows + dot(gives, rows[:lead]) for rows in design.rows))
    return design._with(rows=along), gives, dot(dot(directions, curvature), directions.T)


class Tiles(NamedTuple):
    """Of one kind. Every array is led by the tile."""

    design: Design  # without features
    target: Int[Array, " tile"]  # out of range for padding
    recording: Int[Array, " tile"]


class Lines(NamedTuple):
    """The edges, or else the always-on coefficients, each as a block of one."""

    features: list[Rows]  # for each kind of tile, led by (tile, block, basis)
    gives: Float[np.ndarray, "target block recording basis always_on"]
    information: Float[np.ndarray, "target block recording basis basis"]


class Stack(NamedTuple):
    tiles: list[Tiles]
    levels: Lines
    edges: Lines
    free: Bool[np.ndarray, "target recording always_on"]
    signed: bool

    @classmethod
    def of(cls, pieces: Sequence[Piece], free: np.ndarray, n_basis: int) -> "Stack":
        n_nodes, n_recordings, n_levels = free.shape
        kinds: dict[Any, list[tuple[Tiles, Rows, Rows]]] = {}
        gives, information = (
            [np.zeros((n_nodes, blocks, n_recordings, width, last or width)) for blocks, width in shapes]
            for shapes in [[(n_levels, 1), (n_nodes, n_basis)]]
            for last in (n_levels, None)
        )
        for piece in pieces:
            lead = piece.gives.shape[1]
            members = np.arange(lead)[:, None], np.arange(lead, len(piece.gives)).reshape(-1, n_basis)
            places = np.arange(lead), piece.sources
            for k, (own, at) in enumerate(zip(members, places, strict=True)):
                gives[k][piece.target, at, piece.recording, :, :lead] = piece.gives[own]
                information[k][piece.target, at, piece.recording] = piece.information[own[..., None], own[:, None]]
            for design, rows in _cut(piece.design):
                owners = (np.full(len(rows.whole), each, np.int32) for each in (piece.target, piece.recording))
                levels, edges = (
                    Rows(*(_placed(each[:, own], at, size) for each in rows))
                    for own, at, size in zip(members, places, (n_levels, n_nodes), strict=True)
                )
                kind = jax.tree.structure(design), design.counts.shape[1]
                kinds.setdefault(kind, []).append((Tiles(design, *owners), levels, edges))
        tiles, *features = zip(*(_joined(each, n_nodes) for each in kinds.values()), strict=True)
        lines = (Lines(list(own), *rest) for own, *rest in zip(features, gives, information, strict=True))
        return cls(list(tiles), next(lines), next(lines), free, pieces[0].design.link.signed)

    def predict(self, levels: Levels, weights: Weights) -> list[Rows]:
        """The predictors, each led by (chain, tile)."""
        left = levels - self.given_way(weights)
        among = self.levels.gives[:, :, :, 0].transpose(0, 2, 3, 1)
        among = np.where(np.eye(among.shape[-1]), 1.0, among)
        along = np.linalg.solve(among, left.transpose(1, 2, 3, 0)).transpose(3, 0, 2, 1)[..., None]
        return _predict(self.tiles, [self.levels.features, self.edges.features], [along, weights])

    def given_way(self, weights: Weights) -> Levels:
        """How the always-on coefficients move with these changes of all weights."""
        return np.einsum("ctsrb,tsrba->ctra", weights, self.edges.gives)


class Position:
    """The chains' always-on coefficients, with their normal prior, and the predictors. Moves change it in place."""

    def __init__(self, stack: Stack, levels: Levels, weights: Weights, centre: Levels, spread: Levels) -> None:
        self.stack, self.levels, self.centre, self.spread = stack, levels, centre, spread
        self.predictors, self.targets = stack.predict(levels, weights), np.arange(levels.shape[1])

    def gains(
        self, lines: Lines, blocks: Blocks, changes: Float[np.ndarray, "chain target candidate recording basis"]
    ) -> Float[np.ndarray, "chain target candidate recording"]:
        """In the log-likelihood and the always-on coefficients' log prior."""
        found = _gains(self.stack.tiles, lines.features, self.predictors, blocks, changes)
        moves = (changes.swapaxes(2, 3) @ lines.gives[self.targets, blocks]).swapaxes(2, 3)
        return self._with_prior(found, moves)

    def shift(self, lines: Lines, blocks: Blocks, change: Float[np.ndarray, "chain target recording basis"]) -> None:
        self.predictors = _shifted(self.stack.tiles, lines.features, self.predictors, blocks, change)
        self.levels = self.levels + (change[..., None, :] @ lines.gives[self.targets, blocks])[..., 0, :]

    def gain_of_all(self, change: Weights) -> ByRecording:
        """As `gains`, if all edges change at once."""
        shifts = _predict(self.stack.tiles, [self.stack.edges.features], [change])
        found = _totals(self.stack.tiles, self.predictors, shifts, self.levels.shape[1:3])
        return self._with_prior(found[:, :, None], self.stack.given_way(change)[:, :, None])[:, :, 0]

    def log_likelihood(self) -> ByRecording:
        return np.asarray(_totals(self.stack.tiles, self.predictors, None, self.levels.shape[1:3]), float)

    def _with_prior(self, gains: Array, moves: Float[np.ndarray, "chain target candidate recording always_on"]) -> Any:
        levels, centre, spread = (each[:, :, None] for each in (self.levels, self.centre, self.spread))
        prior = (moves * (centre - levels - moves / 2) / spread**2).sum(axis=-1)
        if not self.stack.signed:
            prior[(levels + moves < 0).any(axis=-1)] = -np.inf
        return np.fmax(np.asarray(gains) + prior, -1e30)  # finite, so that sums and differences of them are


def _cut(design: Design) -> list[tuple[Design, Rows]]:
    """Tiles of events and tiles of the grid. Their log-likelihoods add up to the design's."""
    found = []
    for weights, field in ((design.counts, "events"), (design.widths, "grid")):
        used = np.flatnonzero(weights)
        count = max(-(-used.size // _TILE), int(field == "events"))
        if not count:
            continue
        values = np.zeros((1 + len(design.rows.whole), count * _TILE), design.rows.whole.dtype)
        values[0, : used.size], values[1:, : used.size] = weights[used], getattr(design.rows, field)[:, used]
        values = values.reshape(len(values), count, _TILE).swapaxes(0, 1)
        whole = np.tile(design.rows.whole, (count, 1, 1))
        if design.link.is_identity:  # the integral counts once
            whole[1:] = 0.0
        events, grid = (values, values[..., :0]) if field == "events" else (values[..., :0], values)
        rest = design._with(rows=None, counts=None, widths=None)
        rest = jax.tree.map(lambda leaf, count=count: np.broadcast_to(leaf, (count, *np.shape(leaf))), rest)
        found.append((rest._with(counts=events[:, 0], widths=grid[:, 0]), Rows(events[:, 1:], grid[:, 1:], whole)))
    return found


def _placed(features: Float[Array, "tile block basis row"], places: np.ndarray, size: int) -> np.ndarray:
    placed = np.zeros((len(features), size, *features.shape[2:]), features.dtype)
    placed[:, places] = features
    return placed


def _joined(parts: list[tuple[Tiles, Rows, Rows]], n_nodes: int) -> tuple[Tiles, Rows, Rows]:
    """Padded with copies of a tile that belong to no target."""
    count = sum(len(each[0].target) for each in parts)
    spare = jax.tree.map(lambda leaf: leaf[:1].repeat(bucket(count, smallest=16, steps=4) - count, axis=0), parts[0])
    spare = spare[0]._replace(target=spare[0].target * 0 + n_nodes), *spare[1:]
    return jax.tree.map(lambda *leaves: jax.device_put(np.concatenate(leaves)), *parts, spare)


def _along(features: Rows, block: Array, change: Float[Array, " basis"]) -> Rows:
    """Within one tile. It is written out, so that it fuses with what follows."""
    return Rows(*(sum(each * rows[block, k] for k, each in enumerate(change)) for rows in features))  # type: ignore[arg-type]


def _summed(tiles: Tiles, values: Float[Array, "tile ..."], shape: tuple[int, ...]) -> jax.Array:
    totals = jnp.zeros((*shape, *values.shape[1:]), values.dtype)
    return totals.at[tiles.target, tiles.recording].add(values, mode="drop")


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _gains(kinds: list[Tiles], features: list[Rows], predictors: list[Rows], blocks: Array, changes: Array) -> Array:
    def in_tile(design: Design, own: Rows, predictor: Rows, block: Array, tried: Array) -> Array:
        return jax.vmap(lambda change: design.gain(predictor, _along(own, block, change)))(tried)

    changes, total = changes.swapaxes(1, 2), jnp.zeros(())
    for tiles, own, predictor in zip(kinds, features, predictors, strict=True):
        chosen = blocks[tiles.target], changes[tiles.target, tiles.recording]
        total += _summed(tiles, jax.vmap(in_tile)(tiles.design, own, predictor, *chosen), changes.shape[:2])
    return total.swapaxes(1, 2)


@partial(jax.jit, donate_argnums=2)
@partial(jax.vmap, in_axes=(None, None, 0, 0, 0))
def _shifted(kinds: list[Tiles], features: list[Rows], predictors: list[Rows], blocks: Array, change: Array) -> Any:
    return [
        predictor.plus(jax.vmap(_along)(own, blocks[tiles.target], change[tiles.target, tiles.recording]))
        for tiles, own, predictor in zip(kinds, features, predictors, strict=True)
    ]


@jax.jit
@partial(jax.vmap, in_axes=(None, None, 0))
def _predict(kinds: list[Tiles], features: list[list[Rows]], coefficients: list[Array]) -> list[Rows]:
    def part(tiles: Tiles, own: Rows, values: Array) -> Rows:
        values = values[tiles.target, :, tiles.recording]
        return Rows(*(jnp.einsum("tsb,tsbr->tr", values, rows, precision="highest") for rows in own))

    parts = [[*map(partial(part, values=each), kinds, own)] for own, each in zip(features, coefficients, strict=True)]
    return jax.tree.map(lambda *terms: sum(terms), *parts)


@partial(jax.jit, static_argnums=3)
def _totals(kinds: list[Tiles], predictors: list[Rows], shifts: list[Rows] | None, shape: tuple[int, ...]) -> Array:
    """The gains of the shifts, or without any the log-likelihoods."""

    def of_chain(predictors: list[Rows], shifts: list[Rows] | None) -> Any:
        method, arguments = (Design.gain, [predictors, shifts]) if shifts else (Design.log_likelihood, [predictors])
        return sum(
            _summed(tiles, jax.vmap(method)(tiles.design, *own), shape)  # type: ignore[arg-type]
            for tiles, *own in zip(kinds, *arguments, strict=True)
        )

    return jax.vmap(of_chain)(predictors, shifts)

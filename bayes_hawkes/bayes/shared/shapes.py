"""The values that sampled shapes can take, for griddy Gibbs (Ritter and Tanner 1992) in any number of dimensions.

The *cells* are evenly spread points of a Student's t law that is a little wider than the shapes' posterior. Each has
the prior's mass over that law's density, so the posterior on the cells is an importance sample of the continuous one.
The prior is uniform over each shape's range, on the log scale if the shape is positive, as it is under NUTS.

Shapes that all targets share have one *owner*. A decay for each target has an owner, and cells, for each target.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from bayes_hawkes._arrays import plain
from bayes_hawkes.model.part import Unknown
from bayes_hawkes.shapes.packing import Packing, Shapes

_FREEDOM, _WIDER = 4, 1.25  # the t law's degrees of freedom, and its scale over the posterior's
# For one number, two, and so on. Checks and scores build features for each cell, so more cells cost time.
_CELLS = (64, 128, 256, 512, 1024)
_CANDIDATES = 8  # cells that one draw chooses among

Cells = Int[np.ndarray, "... owner"]


def to_be_sampled(unknowns: dict[str, Unknown]) -> dict[str, Unknown]:
    """The smooth shapes that all targets share or, if there are none, those that each target has of its own."""
    shared, own = ({k: x for k, x in unknowns.items() if x.smooth and x.share == who} for who in ("all", "target"))
    return shared or own


class Space(NamedTuple):
    """The sampled shapes as vectors, on the log scale where they are positive."""

    packing: Packing
    lower: Float[np.ndarray, " shape"]
    upper: Float[np.ndarray, " shape"]
    per_target: bool

    @classmethod
    def of(cls, shapes: Shapes, unknowns: dict[str, Unknown]) -> tuple["Space", Float[np.ndarray, "owner shape"]]:
        """Also where these shapes lie in it."""
        per_target = any(each.share == "target" for each in unknowns.values())
        owners: Any = range(len(shapes[next(iter(unknowns))])) if per_target else [()]
        own = [{label: np.asarray(shapes[label])[owner] for label in unknowns} for owner in owners]
        packing = Packing.of(own[0], unknowns)
        return cls(packing, *packing.bounds(unknowns), per_target), np.array([*map(packing.pack, own)])

    def shapes(self, positions: Float[np.ndarray, "... owner shape"]) -> Shapes:
        lead = positions.shape[: -1 if self.per_target else -2]
        each = [*map(self.packing.unpack, positions.reshape(-1, self.lower.size))]
        return {k: plain(np.reshape([own[k] for own in each], lead + each[0][k].shape)) for k in self.packing.labels}

    def allows(self, points: Float[np.ndarray, "point shape"], centre: np.ndarray) -> Bool[np.ndarray, " point"]:
        """The terms of a sum, such as two decays, could swap. Up to four keep the order that they have at the `centre`.

        Of more terms, too few points might have that order.
        """
        allowed = ((points > self.lower) & (points < self.upper)).all(axis=1)
        places = self.packing.unflatten(np.arange(centre.size)).values()
        for own in (each for each in itertools.compress(places, self.packing.logged) if each.size <= 4):
            allowed &= (np.diff(points[:, own.ravel()[np.argsort(centre[own.ravel()])]]) > 0).all(axis=1)
        return np.asarray(allowed)


class ShapeGrid(NamedTuple):
    """Each owner's cells go from the centre outwards."""

    space: Space
    centre: Float[np.ndarray, "owner shape"]
    root: Float[np.ndarray, "owner shape shape"]  # of the t law's scale matrix
    positions: Float[np.ndarray, "owner cell shape"]
    log_masses: Float[np.ndarray, "owner cell"]
    reach: float  # how far off a single shape may have a second mode, which the cells must hold too

    @classmethod
    def around(cls, space: Space, centre: np.ndarray, covariance: np.ndarray, reach: float = 0.0) -> "ShapeGrid":
        covariance = np.maximum(covariance, reach**2 / 4) if reach else covariance
        size, count = space.lower.size, _CELLS[min(space.lower.size, len(_CELLS)) - 1]
        centre, root = np.clip(centre, space.lower, space.upper), _WIDER * np.linalg.cholesky(covariance)
        found = [_cells(space, *each, count) for each in zip(centre, root, strict=True)]
        positions, squares = map(np.array, zip(*found, strict=True))
        return cls(space, centre, root, positions, (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM), reach)

    @property
    def owners(self) -> Int[np.ndarray, " owner"]:
        return np.arange(len(self.centre))

    def scores(self, positions: Float[np.ndarray, "... owner shape"]) -> Float[np.ndarray, "... owner shape"]:
        return (np.linalg.inv(self.root) @ (positions - self.centre)[..., None])[..., 0]

    def at(self, cells: Cells) -> Float[np.ndarray, "... owner shape"]:
        return self.positions[self.owners, cells]

    def nearest(self, positions: Float[np.ndarray, "... owner shape"]) -> Cells:
        cells = self.scores(self.positions.swapaxes(0, 1)).swapaxes(0, 1)
        return ((self.scores(positions)[..., None, :] - cells) ** 2).sum(axis=-1).argmin(axis=-1)

    def candidates(self, cells: Cells, rng: np.random.Generator) -> Int[np.ndarray, "... owner candidate"]:
        """The present cell, and then others that are picked with equal chances. A Gibbs step among them is valid."""
        ranks = rng.random((*cells.shape, self.positions.shape[1]))
        np.put_along_axis(ranks, cells[..., None], -1.0, axis=-1)
        return np.argsort(ranks, axis=-1)[..., :_CANDIDATES]

    def misses(self, cells: Int[np.ndarray, "draw chain owner"]) -> Bool[np.ndarray, " owner"]:
        """Whether the draws crowd into a few cells, or into the outermost ones."""
        (_, count, size), halves = self.positions.shape, np.array_split(cells, 2)
        early, late = (np.array([np.bincount(x[..., k].ravel(), minlength=count) for k in self.owners]) for x in halves)
        shared = (early * late).sum(axis=1) / np.maximum(early.sum(axis=1) * late.sum(axis=1), 1)
        return (shared * count > 3 * 1.25 ** min(size, 8)) | ((cells >= 0.9 * count).mean(axis=(0, 1)) > 0.25)

    def refitted(self, cells: Int[np.ndarray, "draw chain owner"]) -> "ShapeGrid":
        """The grid itself or, if these draws miss it or lie off its centre, another that has their moments."""
        scores = self.scores(self.at(cells)).reshape(-1, *self.centre.shape)
        mean, (_, count, size) = scores.mean(axis=0), self.positions.shape
        if not (due := self.misses(cells) | (np.abs(mean) > 0.6).any(axis=1)).any():
            return self
        # Draws know the posterior only to within a cell, and those that have gone far may have further to go.
        far = (np.linalg.norm(mean, axis=1) > 2)[:, None, None]
        spread = np.einsum("doi,doj->oij", scores - mean, scores - mean) / len(scores)
        spread += np.eye(size) * count ** (-2 / size) + np.einsum("oi,oj->oij", mean, mean) * far / 2
        spread = np.where(due[:, None, None], spread, np.eye(size) / _WIDER**2)
        centre = self.centre + (self.root @ (mean * due[:, None])[..., None])[..., 0]
        # Draws that crowd into very few cells show that the other mode has no mass.
        reach = self.reach * (spread.max() > 0.01)
        return self.around(self.space, centre, self.root @ spread @ self.root.mT, reach)


def _cells(space: Space, centre: np.ndarray, root: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first points of Sobol's sequence that the prior allows, with their squared distances from the centre."""
    scores, size = np.empty((0, centre.size)), count
    while len(scores) < count:
        # Each point is moved to the middle of its stratum, which the tails need most.
        scores = (np.floor(stats.qmc.Sobol(centre.size, seed=0).random(size) * size) + 0.5) / size
        for k in range(centre.size):  # a multivariate t is drawn one number after another, each given those before it
            scale = np.sqrt((_FREEDOM + (scores[:, :k] ** 2).sum(axis=1)) / (_FREEDOM + k))
            scores[:, k] = scale * stats.t.ppf(scores[:, k], _FREEDOM + k)
        scores, size = scores[space.allows(centre + scores @ root.T, centre)], 2 * size
    scores = scores[np.argsort((scores[:count] ** 2).sum(axis=1))]
    return centre + scores @ root.T, (scores**2).sum(axis=1)

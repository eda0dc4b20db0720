"""Coordinates in which Laplace's approximation of the posterior is a standard normal. NUTS moves in those."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import expit

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.bayes.gradient.network import SHAPE_STEP, Form, Network, by_target
from bayes_hawkes.bayes.shared.shapes import Space
from bayes_hawkes.bayes.summaries.knots import Laplace
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.shapes.packing import Packing
from bayes_hawkes.shapes.search import Learned

Sites = dict[str, Any]


class Whitening(NamedTuple):
    """Its shapes are those that all targets share, unless some have shapes of their own. It then has none."""

    centre: Float[Array, "target column"]
    root: Float[Array, "target column column"]
    shear: Float[Array, "target column shape"]  # how the coefficients follow the shapes; unless signed, their logs
    shape_root: Float[Array, "shape shape"]

    @classmethod
    def of(cls, form: Form, network: Network, learned: Learned | None = None, workers: Any = None) -> "Whitening":
        every = jax.device_get(by_target(network))
        lead, clear = form.columns.n_always_on, every.strong != 0
        origin = np.pad(every.pilot, ((0, 0), (0, form.columns.size - lead))) * form.signed
        steps = every.errors.copy()
        steps[:, :lead] = np.hypot(1 / every.spread, 1 / steps[:, :lead]) ** -1.0
        fixed = cls(clear * (every.strong - origin) / steps, every.root, np.zeros((*clear.shape, 0)), np.zeros((0, 0)))
        if learned is None or any(learned.unknowns[label].share != "all" for label in network.ranges):
            return fixed
        space, start = Space.of(learned.shapes, {label: learned.unknowns[label] for label in sorted(network.ranges)})
        points = np.where(clear, every.strong, every.rest)[:, None]  # a baseline that is not clear must not be zero
        laplace = Laplace.of(learned.problem.pointwise(), space, start, points, workers or Workers())
        places = expit(space.packing.flatten({label: own.start for label, own in network.ranges.items()}))
        slopes, root = (
            SHAPE_STEP * (space.upper - space.lower) * places * (1 - places),
            np.linalg.cholesky(laplace[1][0]),
        )
        units = steps if form.signed else np.where(clear, every.strong, 1.0)
        shear = np.clip(
            clear[..., None] * laplace.regression @ root / units[..., None],
            *([None] * 2 if form.signed else [-0.5, 0.5]),
        )
        return fixed._replace(shear=shear, shape_root=root / slopes[:, None])

    def scores(self, network: Network, shapes: Float[Array, " shape"]) -> Sites:
        """The model's rescaled shapes, by their labels."""
        labels = tuple(sorted(network.ranges)) if shapes.size else ()
        packing = Packing(labels, tuple(network.ranges[label].start.shape for label in labels), ())
        return packing.unflatten(dot(self.shape_root, shapes))

    def sites(self, form: Form, network: Network, position: Sites, shapes: Array) -> tuple[Sites, Array]:
        """The model's unconstrained sites, and the log of the Jacobian."""
        white = self.centre + (self.root * position["_coefficients"][:, None]).sum(axis=2)
        shifts = (self.shear * shapes).sum(axis=2)
        sites = position | {f"_{label}": each for label, each in self.scores(network, shapes).items()}
        if form.signed:
            return sites | {"_coefficients": white + shifts}, jnp.zeros(())
        return sites | {"_coefficients": white * jnp.exp(shifts)}, shifts.sum()

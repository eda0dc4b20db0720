"""What known edges put into the correlograms of other pairs: chains, forks, and the echo of a source's own rhythm.

Let H hold the kernels and C the nodes' cross-spectra. Taking from each node what its parents cause leaves
(I - H) C (I - H)*, which holds shared input alone. So the edges explain HC + CH* - HCH*. A pair's own edges enter by
the autocorrelogram of their source, which is their echo; their direct effect is left for the pair's fit.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float, Int

from bayes_hawkes._arrays import Array, dot
from bayes_hawkes.correlograms.cases import in_batches
from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.exposure import ratio
from bayes_hawkes.correlograms.lags import both_signs
from bayes_hawkes.execution.workers import Workers

_PARENTS = 6  # of each node of a pair: those that bear most on the other node


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges that are believed in so far."""

    index: Int[np.ndarray, "target source"]  # each edge's row below, or -1: a last row of zeros
    masses: Float[np.ndarray, "edge near"]  # the target's extra events in each bin, per event of the source
    strength: Float[np.ndarray, " edge"]  # the deviance that the edge explains


@dataclass(frozen=True, eq=False)
class Relays:
    correlograms: Correlograms
    workers: Workers

    def __call__(
        self, first: np.ndarray, second: np.ndarray, edges: Edges, floor: np.ndarray
    ) -> Float[np.ndarray, "pair lag"]:
        """The counts that the edges stronger than each pair's `floor` explain. `first` is later at positive lags."""
        lags, rates = self.correlograms.lags, self.correlograms.exposure.rates
        nodes = [self._with_parents(*ends, edges, floor) for ends in ((first, second), (second, first))]
        rows = [np.where(own < 0, -1, edges.index[own[:, :1], own]) for own in nodes]
        masses = [edges.masses[np.where(edges.strength[own] < floor[:, None], -1, own)] for own in rows]

        def explain(ours: np.ndarray, theirs: np.ndarray, *masses: np.ndarray) -> jax.Array:
            # In units of the product of the pair's rates, which float32 holds in any unit of time.
            ours, theirs = ours[:, :, None], theirs[:, None, :]
            unit = (rates[ours[:, :1]] * rates[theirs[:, :, :1]])[..., None]
            own = (ours == theirs) * rates[ours] / lags.step
            return explained(ratio(self._covariance(ours, theirs), unit), ratio(own, unit[..., 0]), *masses, *waves)

        waves = self._waves
        unit = (rates[first] * rates[second])[:, None] * self.correlograms.exposure.area(first, second)
        return unit * in_batches(explain, self.workers, *nodes, *masses)

    def _with_parents(self, nodes: np.ndarray, others: np.ndarray, edges: Edges, floor: np.ndarray) -> np.ndarray:
        """(pair, member): the node, the other one, and parents or -1."""
        listed = np.argsort(edges.index < 0, axis=1, kind="stable")[:, : (edges.index >= 0).sum(axis=1).max()]
        parents = listed[nodes]
        rows = edges.index[nodes[:, None], parents]
        usable = (edges.strength[rows] > floor[:, None]) & (parents != others[:, None])
        bearing = np.abs(edges.masses).sum(axis=1)[rows] * self._relatedness[parents, others[:, None]]
        order = np.argsort(np.where(usable, -bearing, np.inf), axis=1, kind="stable")[:, :_PARENTS]
        members = np.full((nodes.size, _PARENTS), -1)
        members[:, : order.shape[1]] = np.take_along_axis(np.where(usable, parents, -1), order, axis=1)
        return np.column_stack([nodes, others, members])

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The density of pairs of events, less its level at the longest lags, where the transform wraps around."""
        counts, area = self.correlograms.between(first, second), self.correlograms.exposure.area(first, second)
        far = np.abs(self.correlograms.lags.signed) > self.correlograms.lags.reach / 2
        level = ratio(counts[..., far].sum(axis=-1), area[..., far].sum(axis=-1))
        return ratio(counts - level[..., None] * area, area)

    @cached_property
    def _relatedness(self) -> Float[np.ndarray, "node node"]:
        """The size of each correlogram's departure from flat within an edge's reach, beyond its noise."""
        correlograms, nodes = self.correlograms, np.arange(len(self.correlograms.counts))
        near, sizes = np.unique(correlograms.lags.sides), []
        for node in nodes:
            own = np.full(nodes.size, node)
            counts, expected = correlograms.between(own, nodes), correlograms.exposure.expected(own, nodes)
            flat = expected * ratio(counts.sum(axis=1), expected.sum(axis=1))[:, None]
            sizes.append(np.sqrt(np.maximum(((counts - flat) ** 2 - counts)[:, near].sum(axis=1), 0)))
        return np.array(sizes)

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fourier transforms of binned densities and of binned masses, and the way back to each bin's mean density."""
        lags = self.correlograms.lags
        steps, sizes = np.arange(1 - lags.bounds[-1], lags.bounds[-1]), both_signs(np.diff(lags.bounds))
        phases = 2 * np.pi * np.outer(steps, np.arange(lags.bounds[-1])) / steps.size
        forward = np.add.reduceat(np.stack([np.cos(phases), -np.sin(phases)]), np.cumsum(sizes) - sizes, axis=1)
        means = forward / sizes[:, None]
        back = means * np.where(np.arange(lags.bounds[-1]) > 0, 2, 1) / steps.size
        return forward, means[:, lags.sides[0]], back.swapaxes(1, 2)


@jax.jit
def explained(
    covariance: Float[Array, "pair member member lag"],
    own: Float[Array, "pair member member"],
    ours: Float[Array, "pair member near"],
    theirs: Float[Array, "pair member near"],
    of_densities: Float[Array, "2 lag frequency"],
    of_masses: Float[Array, "2 near frequency"],
    back: Float[Array, "2 frequency lag"],
) -> Float[jax.Array, "pair lag"]:
    """Member 0 is the node itself, and member 1 the other node. `own` is each event's coincidence with itself."""

    def spectrum(values: Array, waves: Array) -> jax.Array:
        return jax.lax.complex(dot(values, waves[0]), dot(values, waves[1]))

    cross = spectrum(covariance, of_densities) + own[..., None]
    left, right = spectrum(ours, of_masses), spectrum(theirs, of_masses).conj()
    through_ours = (left[:, :, None] * cross).sum(axis=1)
    total = through_ours[:, 0] + ((cross[:, 0] - through_ours) * right).sum(axis=1)
    total -= left[:, 1] * own[:, 1, :1] + right[:, 1] * own[:, 0, 1:2]
    return dot(total.real, back[0]) + dot(total.imag, back[1])

"""Priors on which pairs of nodes have an edge. They go in `SpikeSlab(inclusion=...)`."""

from abc import ABC, abstractmethod
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array
from bayes_hawkes.data.labelled import in_node_order, labels_of, positions
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.part import Part

COEFFICIENT_SPREAD = 2.0  # log odds for each standard deviation of a covariate
SHARE_COUNT = 2.0  # of the Dirichlet prior on the communities' shares of the nodes, which expects none to be empty


class Structure(Part, ABC):
    """Gives each pair of different nodes a chance of its own, which is learned."""

    @abstractmethod
    def sample(self, n_nodes: int, absences: float) -> Float[Array, "target source"]:
        """The chances, with NumPyro. A typical one has the prior Beta(1, absences)."""

    def log_hyperpriors(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """As for a prior, of what is learned besides chances."""
        return {}


class EdgeCovariates(Structure):
    """The log odds of an edge are linear in what is known of its pair. The coefficients are learned.

    A posterior has `coefficient_<name>`, the change in the log odds for each unit of that covariate, and `inclusion`,
    the chance of an edge at the mean covariates. Each coefficient's prior is normal, with a spread of two for each
    standard deviation of its covariate.

    Args:
        **covariates: Each (target, source), as an array or as a frame that is matched to the nodes by its labels.
            The diagonal is not used. For a category such as cell type, give a matrix that is true for like pairs.

    Example:
        >>> places = np.array([0.0, 1.0, 5.0])
        >>> bh.priors.SpikeSlab(EdgeCovariates(distance=abs(places - places[:, None])))
        SpikeSlab(inclusion=EdgeCovariates(distance))
    """

    names: tuple[str, ...]
    values: Float[np.ndarray, "covariate target source"]
    labels: tuple[tuple[str, ...] | None, ...]

    def __init__(self, **covariates: Any) -> None:
        if not covariates or not all(name.isidentifier() for name in covariates):
            raise ValueError("Give each covariate a plain name, as in EdgeCovariates(distance=matrix).")
        labels = [labels_of(each.index) if isinstance(each, pd.DataFrame) else None for each in covariates.values()]
        values = [
            square_matrix(name, in_node_order(each, own, name, (1,)) if own else each)
            for (name, each), own in zip(covariates.items(), labels, strict=True)
        ]
        if len({each.shape for each in values}) > 1:
            raise ValueError(f"The covariates have the shapes {[each.shape for each in values]}. Make them alike.")
        for name, each in zip(covariates, values, strict=True):
            between = each[~np.eye(len(each), dtype=bool)]
            if not np.isfinite(between).all() or not between.size or not np.ptp(between):
                raise ValueError(f"{name} must be finite and differ between pairs. Fill it in, or leave it out.")
        self._set(names=tuple(covariates), values=np.array(values), labels=tuple(labels))

    def resolved(self, timeline: Timeline) -> Self:
        nodes = timeline.events.names
        orders = [positions(own, nodes, name) for name, own in zip(self.names, self.labels, strict=True)]
        values = [
            square_matrix(name, each[order][:, order], len(nodes))
            for name, each, order in zip(self.names, self.values, orders, strict=True)
        ]
        return self._with(values=np.array(values), labels=(tuple(map(str, nodes)),) * len(values))

    def spreads(self) -> Float[np.ndarray, " covariate"]:
        return self._between().std(axis=1)

    def standardized(self) -> Float[np.ndarray, "covariate target source"]:
        scores = (self.values.T - self._between().mean(axis=1)) / self.spreads()
        return np.where(np.eye(len(scores), dtype=bool), 0.0, scores.T)

    def sample(self, n_nodes: int, absences: float) -> Array:
        odds = jax.scipy.special.logit(numpyro.sample("inclusion", dist.Beta(1.0, absences)))
        for name, scores, spread in zip(self.names, self.standardized(), self.spreads(), strict=True):
            slope = numpyro.sample(f"_coefficient_{name}", dist.Normal(0.0, COEFFICIENT_SPREAD))
            numpyro.deterministic(f"coefficient_{name}", slope / spread)
            odds = odds + slope * scores
        return jax.nn.sigmoid(odds)

    def log_hyperpriors(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        spreads = {f"coefficient_{name}": spread for name, spread in zip(self.names, self.spreads(), strict=True)}
        return {k: -((values[k] * spreads[k] / COEFFICIENT_SPREAD) ** 2) / 2 for k in values if k in spreads}

    def _between(self) -> Float[np.ndarray, "covariate pair"]:
        return self.values[:, ~np.eye(self.values.shape[1], dtype=bool)]

    def __repr__(self) -> str:
        return f"EdgeCovariates({', '.join(self.names)})"


class Communities(Structure):
    """Each node is in one community, and the chance of an edge depends on the communities of its two ends.

    A posterior has `membership` (node, community), whose mean is the probability of each, and
    `community_inclusion` (target's community, source's community). Edges may be likelier within or between them.

    Args:
        count: The number of communities. Spare ones stay small or split another.

    Example:
        >>> bh.priors.SpikeSlab(Communities(3))
        SpikeSlab(inclusion=Communities(count=3))
    """

    count: int

    def __post_init__(self) -> None:
        self._set(count=_checks.whole("count", self.count, 2))

    def resolved(self, timeline: Timeline) -> Self:
        if self.count > timeline.events.n_nodes:
            raise ValueError(f"{timeline.events.n_nodes} nodes cannot fill {self.count} communities. Ask for fewer.")
        return self

    def sample(self, n_nodes: int, absences: float) -> Array:
        shares = numpyro.sample("_shares", dist.Dirichlet(np.full(self.count, SHARE_COUNT)))
        between = numpyro.sample("community_inclusion", dist.Beta(1.0, absences).expand((self.count,) * 2).to_event(2))
        with numpyro.plate("_nodes", n_nodes):
            labels = numpyro.sample("_community", dist.Categorical(shares))
        numpyro.deterministic("membership", jax.nn.one_hot(labels, self.count))
        return jnp.asarray(between)[labels[:, None], labels]


def square_matrix(name: str, value: Any, n_nodes: int | None = None) -> Float[np.ndarray, "target source"]:
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, one for each target and source.") from None
    if matrix.ndim != 2 or matrix.shape != (n_nodes or len(matrix),) * 2:
        wanted = "square" if n_nodes is None else f"({n_nodes}, {n_nodes})"
        raise ValueError(f"{name} has shape {matrix.shape}, but must be {wanted}, indexed [target, source].")
    return matrix

"""A decay that is shared by all edges, by each target's edges, or by none."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Index, Values, array_module
from bayes_hawkes.data.labelled import labels_of, positions
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.kernels.recursive import RecursiveKernel
from bayes_hawkes.model.part import NODE_AXES, Unknown, log_grid


class DecayingKernel(RecursiveKernel):
    """Subclasses have the fields `decay`, shaped ([target[, source]][, term]), and `share`."""

    if TYPE_CHECKING:

        @property
        def decay(self) -> Any: ...
        @property
        def share(self) -> str: ...

    def _check_decay(self, *, sums: bool) -> None:
        _checks.one_of("share", self.share, NODE_AXES)
        remedy = "A decay is a rate, one over the time scale; leave it as None to learn it."
        if isinstance(self.decay, pd.DataFrame | pd.Series) and self.share != "all":
            self._set(_names=tuple(map(labels_of, self.decay.axes[: NODE_AXES[self.share]])))
        self._set(decay=_checks.positive("decay", self.decay, remedy))
        axes = NODE_AXES[self.share]
        if self.decay is not None and not axes <= np.ndim(self.decay) <= axes + sums:
            raise ValueError(
                f"decay has shape {np.shape(self.decay)}, which does not suit share={self.share!r}. Give a "
                "number for share='all', one per target for 'target', or a (target, source) matrix for 'edge'."
            )

    @property
    def rates(self) -> Values:
        """The decays with a last axis over terms."""
        decay = array_module(self).asarray(self.decay)
        return decay[..., None] if decay.ndim == NODE_AXES[self.share] else decay

    @property
    def per_target(self) -> bool:
        return self.share != "all"

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {"decay": 0.0}

    def for_nodes(self, names: Sequence[Any]) -> Self:
        decay = self.decay
        for axis, labels in enumerate(self._names or ()):
            decay = decay[(slice(None),) * axis + (positions(labels, names, "decay"),)]
        return self if self._names is None else self._with(decay=decay)

    def resolved(self, timeline: Timeline) -> Self:
        n_nodes, axes, kernel = timeline.events.n_nodes, NODE_AXES[self.share], self.for_nodes(timeline.events.names)
        if kernel.decay is not None and np.shape(kernel.decay)[:axes] != (n_nodes,) * axes:
            raise ValueError(
                f"decay has shape {np.shape(kernel.decay)}, but share={self.share!r} with {n_nodes} nodes "
                f"needs {(n_nodes,) * axes}."
            )
        return kernel

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        if self.decay is not None:
            return {}
        shortest, longest = timeline.time_scales()
        lower, upper = 1 / longest, 2 / shortest
        return {"decay": Unknown(lower, upper, log_grid(lower, upper), share=self.share)}

    def for_target(self, target: Index) -> Self:
        if self.share == "all":
            return self
        return self._with(decay=array_module(self, target).asarray(self.rates)[target], share="all")

    def for_sources(self, source: Values) -> Self:
        if self.rates.ndim == 1:
            return self
        return self._with(decay=array_module(self, source).asarray(self.rates)[source])

"""A model as a combination of parts, and its parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Values, array_module
from bayes_hawkes.data.labelled import in_node_order, labels_of, positions
from bayes_hawkes.data.sites import hops_between
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.model.baselines import Baseline, Constant
from bayes_hawkes.model.kernels.base import Kernel
from bayes_hawkes.model.kernels.exponential import Exponential
from bayes_hawkes.model.links import LINKS, Link, Softplus
from bayes_hawkes.model.marks import MarkFunction
from bayes_hawkes.model.part import Part, Unknown
from bayes_hawkes.model.terms.base import Term
from bayes_hawkes.model.terms.sites import AcrossSites

# A shape goes by the name of its part and then its own, as in `nuisance_decay`, but for these prefixes.
_PREFIXES = {"kernel": "", "marks": "mark_"}


class _Default(str):
    """Equal to the name that a user would write, but told from it."""


_CONSTANT, _LINEAR = Constant(), _Default("linear")


class Hawkes(Part):
    """intensity[i](t) = link(baseline[i](t) + Σ weights[i, j, m] · source j's past filtered by basis m).

    Args:
        kernel: From `kernels`. A shape left as None is learned. "auto" chooses the kernel from the events, and every
            other part that is not given. Beside covariates alone, it may add a drift or rhythms to the baseline.
        baseline: From `baselines`.
        link: "linear", where weights are not negative, or the signed "relu", "softplus" or "exp".
        nuisance: A slower kernel that is always on between all nodes and never counts as an edge.
            It absorbs shared slow input. Marks and the mask do not act on it.
        marks: From `marks`: how an event's marks scale its effect.
        mask: Booleans (target, source): True where an edge may exist, False where it is absent. A frame
            is matched to the nodes by its labels, as are `pools`, a kernel's decays, and `Params`.
        self_edges: Whether a node may drive itself.
        min_scale: The least typical size of a real edge's weights. A slab's scale is not learned below it,
            so that a haze of tiny effects, which any long recording has, is not taken for the network.
        pools: (pool, node): how much each node counts in each pool, such as `np.ones((1, nodes))`. The nuisance
            kernel then acts on each pool's past, which stands in for a hidden drive, and not on each node's.
        knee: For "softplus", the rate below which effects multiply and above which they add; one by default.
        min_z: The least size of an edge in standard errors: one number, or one for each basis function. Smaller
            effects stay in the model, but `edges()` takes them for leftovers of what the model misses.
        hops: For events with `neighbours`: across how many links an edge may act, which by default is one. Each hop,
            from zero for the site itself, is a channel with weights of its own. The nuisance stays within a site.

    Example:
        >>> Hawkes(Exponential(decay=2.0), link="relu")
        Hawkes(kernel=Exponential(decay=2), baseline=Constant(), link='relu')
        >>> Hawkes("auto", link="linear", self_edges=False)
        Hawkes(kernel='auto', link='linear', self_edges=False)
    """

    kernel: Kernel | Any = Exponential()
    baseline: Baseline = _CONSTANT
    link: str = _LINEAR
    _: KW_ONLY
    nuisance: Kernel | None = None
    marks: MarkFunction | None = None
    mask: Any = None
    self_edges: bool = True
    min_scale: float | None = None
    pools: Any = None
    knee: float | None = None
    min_z: Any = None
    hops: int | None = None

    def __post_init__(self) -> None:
        if not (auto := isinstance(self.kernel, str) and self.kernel == "auto"):
            _checks.instance("kernel", self.kernel, Kernel, 'kernels.Exponential() or "auto"')
        if self.baseline is None or self.baseline is _CONSTANT:  # under "auto", None marks what is to be chosen
            self._set(baseline=None if auto else Constant())
        else:
            _checks.instance("baseline", self.baseline, Baseline, "baselines.Constant()")
        if self.link is None or self.link is _LINEAR:
            self._set(link=None if auto else "linear")
        else:
            _checks.one_of("link", self.link, LINKS)
        if self.nuisance is not None:
            _checks.instance("nuisance", self.nuisance, Kernel, "kernels.BSpline(0.1, 4)")
        if self.marks is not None:
            _checks.instance("marks", self.marks, MarkFunction, "marks.Linear()")
        if self.link and self.baseline and not self.link_function.signed and self.baseline.least_value < 0:
            raise ValueError(
                f"A covariate is {self.baseline.least_value:g}, which could make a linear intensity "
                "negative. Shift the covariates to start at zero, or use link='exp', 'softplus' or 'relu'."
            )
        if self.mask is not None:
            mask = np.asarray(self.mask)
            if mask.ndim != 2 or mask.shape[0] != mask.shape[1] or not np.isin(mask, (0, 1)).all():
                raise ValueError(
                    f"mask must be a square (target, source) matrix of booleans, got {mask.dtype} with shape "
                    f"{mask.shape}. True marks an edge that may exist."
                )
            mask = mask.astype(bool)
            mask.flags.writeable = False
            self._set(mask=self.mask.astype(bool) if isinstance(self.mask, pd.DataFrame) else mask)
        self._set(self_edges=bool(self.self_edges), min_scale=_checks.positive_number("min_scale", self.min_scale))
        frame = self.pools.astype(float) if isinstance(self.pools, pd.DataFrame) else None
        self._set(
            knee=_checks.positive_number("knee", self.knee, "It is a rate."),
            pools=_checks.positive("pools", self.pools, "They weigh each node in each pool.", allow_zero=True),
            min_z=_checks.positive("min_z", self.min_z, "It counts standard errors.", allow_zero=True),
        )
        if self.hops is not None:
            self._set(hops=_checks.whole("hops", self.hops, 0))
        if self.knee is not None and self.link and not hasattr(LINKS[self.link], "knee"):
            raise ValueError(f"link={self.link!r} has no knee. Use link='softplus', or set knee=None.")
        if self.pools is not None and (
            (self.nuisance is None and not auto) or np.ndim(self.pools) != 2 or not self.pools.any(axis=1).all()
        ):
            raise ValueError(
                "pools must be a (pool, node) matrix with a member in every row, and needs a nuisance kernel to act "
                "through. Give both, as in nuisance=kernels.Exponential(0.1), pools=np.ones((1, nodes)), or neither."
            )
        if (
            self.pools is not None
            and self.nuisance is not None
            and (self.nuisance.per_target or not self.nuisance.additive)
        ):
            raise ValueError(f"{self.nuisance!r} cannot act on pools. Use a sum over events, with one shape for all.")
        self._set(pools=self.pools if frame is None else frame)
        if np.ndim(self.min_z) and auto:
            raise ValueError('min_z must be one number under "auto", as the basis functions are yet to be chosen.')
        if np.ndim(self.min_z) and np.shape(self.min_z) != (self.kernel.n_basis,):
            raise ValueError(f"min_z has shape {np.shape(self.min_z)}. Give one number, or {self.kernel.n_basis}.")

    def _is_default(self, name: str) -> bool:
        return (
            getattr(self, name) is None if is_auto(self) and name in ("baseline", "link") else super()._is_default(name)
        )

    @property
    def terms(self) -> tuple[Term, ...]:
        """What is added to the baseline, in the order of the coefficients: those always on, and last the edges."""
        edges = (AcrossSites if self.hops else Term)(self.kernel, self.marks, n_groups=1 + (self.hops or 0))
        return (edges,) if self.nuisance is None else (Term(self.nuisance, pools=self.pools, always_on=True), edges)

    @property
    def _shaped(self) -> dict[str, Any]:
        """The parts that can have shapes, by field."""
        return {role: part for role, part in self._fields().items() if isinstance(part, Kernel | MarkFunction)}

    @property
    def link_function(self) -> Link:
        """The link that `link` names."""
        return LINKS[self.link] if self.knee is None else Softplus(self.knee)

    @property
    def smooth_shapes(self) -> dict[str, float]:
        return {"knee": 0.0}

    def candidates(self, n_nodes: int) -> np.ndarray:
        """Booleans (target, source): the edges that may exist."""
        if self.mask is not None and len(self.mask) != n_nodes:
            raise ValueError(f"mask has shape {self.mask.shape}, but there are {n_nodes} nodes.")
        allowed = np.ones((n_nodes, n_nodes), bool) if self.mask is None else np.asarray(self.mask)
        return allowed if self.self_edges else allowed & ~np.eye(n_nodes, dtype=bool)

    def resolved(self, timeline: Timeline) -> Self:
        if self.pools is not None and self.pools.shape[1] != timeline.events.n_nodes:
            raise ValueError(f"pools has shape {self.pools.shape}, but there are {timeline.events.n_nodes} nodes.")
        labelled = {
            name: in_node_order(value, timeline.events.names, name, axes)
            for name, value, axes in (("mask", self.mask, (0, 1)), ("pools", self.pools, (1,)))
            if isinstance(value, pd.DataFrame)
        }
        parts = {name: part for name, part in self._fields().items() if isinstance(part, Part)}
        return self._with(
            **{name: part.on_clock(timeline) for name, part in parts.items()}, **labelled, hops=self._hops(timeline)
        )

    def _hops(self, timeline: Timeline) -> int | None:
        if timeline.events._links is None:
            if self.hops:
                raise ValueError(f"The model acts across hops={self.hops}. Give the events neighbours=, or set hops=0.")
            return self.hops
        if self.hops is None or self.hops <= 1 or self.hops <= (most := hops_between(timeline.events).max()):
            return 1 if self.hops is None else self.hops
        raise ValueError(f"hops is {self.hops}, but no two sites are more than {most} links apart. Lower it.")

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        return {
            shape_label(role, name): unknown
            for role, part in self._shaped.items()
            for name, unknown in part.unknowns(timeline).items()
        }


def is_auto(model: Any) -> bool:
    """Whether a `model` argument is yet to be chosen from the events: "auto", or `Hawkes("auto", ...)`."""
    return isinstance(model.kernel if isinstance(model, Hawkes) else model, str)


def require_concrete(model: Any, example: str = "Hawkes(kernels.Exponential())") -> None:
    if is_auto(model) and getattr(model, "kernel", model) == "auto":
        raise (TypeError if isinstance(model, str) else ValueError)(
            f'model must be a Hawkes with a kernel here, such as {example}: only methods that find edges take "auto". '
            "To use what it chooses, pass the `model` of a result of sample or fit."
        )
    _checks.instance("model", model, Hawkes, example)


def with_shapes(model: Hawkes, shapes: dict[str, Values], share: str | None = None) -> Hawkes:
    """With shapes filled in, named as in `unknowns`; `share` resets who shares a decay."""
    for label, value in shapes.items():
        role, name = _locate(model, label)
        part = getattr(model, role)
        sharing = {"share": share} if share and name == "decay" and hasattr(part, "share") else {}
        model = model._with(**{role: part._with(**{name: value}, **sharing)})
    return model


def shape_of(model: Hawkes, label: str) -> tuple[Values, str]:
    """The value of a shape named as in `unknowns`, or None if the model has no such; and who shares it."""
    role, name = _locate(model, label)
    part = getattr(model, role)
    return getattr(part, name, None), getattr(part, "share", "all") if name == "decay" else "all"


def shape_label(role: str, name: str) -> str:
    """What `unknowns` calls the field `name` of the part in this role."""
    return _prefix(role) + name


def _prefix(role: str) -> str:
    return _PREFIXES.get(role, f"{role}_")


def _locate(model: Hawkes, label: str) -> tuple[str, str]:
    role = max((role for role in model._shaped if label.startswith(_prefix(role))), key=_prefix)
    return role, label.removeprefix(_prefix(role))


class Params(Part):
    """The coefficients of a model. Axes of length one after the nodes may be left out.

    Args:
        baseline: (target[, basis]); a rate, in events per unit of time, under the linear link.
        weights: (target, source[, channel][, basis]); under the linear link, the expected number of events that
            one source event directly causes. The channels are those of the marks, for each hop in turn.
        nuisance: (target, source or pool[, basis]), for a model with a nuisance kernel.

    Example:
        >>> Params(baseline=[0.2, 0.1], weights=[[0.0, 0.0], [0.5, 0.0]]).weights[1, 0].item()
        0.5
    """

    baseline: Values
    weights: Values
    nuisance: Values = None

    def __post_init__(self) -> None:
        labelled = {k: v for k, v in self._fields().items() if isinstance(v, pd.DataFrame | pd.Series)}
        if names := next(filter(None, (labels_of(value.index) for value in labelled.values())), None):
            axes = {"baseline": (0,), "weights": (0, 1), "nuisance": (0, 1)}
            self._set(_names=names, **{k: in_node_order(v, names, k, axes[k]) for k, v in labelled.items()})
        for name, value in self._fields().items():
            if value is not None and array_module(value) is np:
                array = np.array(value, dtype=float)
                if not np.isfinite(array).all():
                    raise ValueError(f"{name} holds {array[~np.isfinite(array)][0]}. Use finite numbers.")
                array.flags.writeable = False
                self._set(**{name: array})
            elif isinstance(value, list | tuple):  # of traced numbers
                self._set(**{name: array_module(value).asarray(value)})
        shape = np.shape(self.weights)
        if len(shape) < 2 or shape[0] != shape[1] or np.shape(self.baseline)[:1] != shape[:1]:
            raise ValueError(
                f"baseline has shape {np.shape(self.baseline)} and weights {shape}. For n nodes they must "
                "begin with (n,) and (n, n), indexed [target, source]."
            )

    def for_nodes(self, names: Sequence[Any]) -> "Params":
        """In the order of these nodes, if the values came with labels."""
        if self._names is None:
            return self
        order, slow = positions(self._names, names, "params"), self.nuisance
        if slow is not None:
            slow = slow[order][:, order] if slow.shape[1] == len(names) else slow[order]
        return Params(self.baseline[order], self.weights[order][:, order], slow)

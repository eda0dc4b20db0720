"""Other shapes for events that were prepared with one model: which may change, and which the preparation has fixed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Flag, Values, is_traced, plain
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.likelihood.features import Filters
from bayes_hawkes.model.hawkes import Hawkes, require_concrete
from bayes_hawkes.model.part import NODE_AXES, Part

_IGNORED = ("min_scale", "min_z")  # they act on priors and reports, and not on the likelihood
_ROUNDING = 1e-6  # of a number that has passed through float32


class Reshaped(NamedTuple):
    """Other shapes, and what can be known of them only once they have values."""

    filters: Filters
    possible: Flag  # whether every shape is in its range
    served: Flag  # whether the preparation holds for them


def require_shapes(unknowns: Any) -> None:
    if unknowns:
        raise ValueError(
            f"The model leaves {' and '.join(unknowns)} as None. Give a value, as in Exponential(decay=1.0), "
            "or use the `model` of a result, which has the learned shapes filled in."
        )


def for_planning(events: Events, model: Hawkes) -> Hawkes:
    """The model with a typical value in the place of each smooth shape that is traced or None; else itself."""
    _checks.instance("events", events, Events, "Events(times, nodes) or read_events(path)")
    require_concrete(model)
    timeline = Timeline(events)
    if not is_traced(model) and not model.unknowns(timeline):
        return model
    if any(is_traced(term.kernel) and is_traced(getattr(term.kernel, "support", None)) for term in model.terms):
        raise ValueError(
            "The kernel's support is traced, and it decides which pairs of events are summed. Prepare "
            "Likelihood(events, model) with the longest support that you need, and call that with the traced model."
        )
    parts = {role: _filled(part, timeline) for role, part in model._shaped.items()}
    planned = model._with(**parts, knee=1.0 if is_traced(model.knee) else model.knee)
    require_shapes(planned.unknowns(timeline))
    if is_traced(planned):
        raise ValueError(
            "The whole model is traced, but only its smooth shapes can be, such as a decay. Prepare "
            "Likelihood(events, model) outside the trace, and call that with the traced model."
        )
    return planned


def _filled(part: Part, timeline: Timeline) -> Part:
    traced = {name: np.shape(getattr(part, name)) for name in part.smooth_shapes if is_traced(getattr(part, name))}
    gap = float(np.sqrt(np.prod(timeline.time_scales())))
    values: dict[str, Values] = {
        name: np.full(axes, gap if name in part._times else 1 / gap) for name, axes in traced.items()
    }
    for name, unknown in part._with(**dict.fromkeys(traced)).unknowns(timeline).items():
        if unknown.smooth:
            start = unknown.starts[len(unknown.starts) // 2]
            axes = (timeline.events.n_nodes,) * NODE_AXES[unknown.share] + np.shape(start)
            values[name] = np.broadcast_to(start, traced.get(name, axes))
    return part._with(**{name: plain(value) for name, value in values.items()})


class Prepared(NamedTuple):
    """The model that some events were prepared with. It holds no tracer, so it can be static under `jit`."""

    given: Hawkes
    resolved: Hawkes
    names: tuple[Any, ...]

    def reshaped(self, model: Hawkes) -> Reshaped:
        """The filters of a model that differs in its smooth shapes alone, or an error that says what else does."""
        require_concrete(model, "Hawkes(kernels.Exponential(decay))")
        possible: list[Flag] = []
        served: list[Flag] = []

        def merged(new: Part, given: Part, resolved: Part, path: str) -> Any:
            new, changes = new.for_nodes(self.names), {}
            for name, value, before, kept in _fields(new, given, resolved):
                if isinstance(value, Part) and type(value) is type(kept):
                    changes[name] = merged(value, before, kept, f"{name}'s ")
                elif name in new.smooth_shapes and name not in new._dated and _alike(value, kept):
                    changes[name] = value
                    possible.append(jnp.all(value > new.smooth_shapes[name]))
                elif is_traced(value) and _alike(value, kept):  # the whole model has passed through jit
                    served.append(jnp.allclose(value, kept, _ROUNDING, 0.0))
                elif is_traced(value) or not (_same(value, before) or _same(value, kept)):
                    require_shapes([name] * (value is None and name in new.smooth_shapes))
                    raise ValueError(
                        f"The model's {path}{name} is not the one that the events were prepared with. Only the values "
                        "of smooth shapes, such as a decay, can change. Prepare another Likelihood(events, model)."
                    )
            return resolved._with(**changes)

        model = merged(model, self.given, self.resolved, "")
        for role, planned in self.resolved._shaped.items():
            if (longest := getattr(planned, "support", None)) is not None:
                served.append((kernel := getattr(model, role)).support <= longest * (1 + _ROUNDING))
                if not is_traced(served[-1]) and not served[-1]:
                    raise ValueError(
                        f"The events were prepared for lags up to {longest:.4g}, and {kernel!r} lasts longer. Prepare "
                        "the Likelihood with the longest support that you need."
                    )
        return Reshaped(
            Filters.of(model, len(self.names)), *(jnp.all(jnp.array([True, *each])) for each in (possible, served))
        )


def _fields(*parts: Part) -> Iterator[tuple[Any, ...]]:
    return ((name, *(getattr(part, name) for part in parts)) for name in parts[0]._fields() if name not in _IGNORED)


def _alike(value: Any, kept: Any) -> bool:
    """Whether both are numbers, with the same axes."""
    numbers = all(isinstance(each, float | int | np.ndarray | jax.Array) for each in (value, kept))
    return numbers and np.shape(value) == np.shape(kept)


def _same(value: Any, other: Any) -> bool:
    if hasattr(value, "equals"):  # a frame, whose labels count
        return value.equals(other)
    if _alike(value, other):
        return np.allclose(value, other, _ROUNDING * isinstance(value, jax.Array), 0.0)
    return type(value) is type(other) and bool(
        np.array_equal(value, other) if isinstance(value, np.ndarray) else np.all(value == other)
    )

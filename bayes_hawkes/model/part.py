"""The base of kernels, baselines, mark functions, priors and penalties."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from bayes_hawkes._arrays import is_traced
from bayes_hawkes._checks import is_date_or_duration, is_duration
from bayes_hawkes.data.timeline import Timeline

NODE_AXES = {"all": 0, "target": 1, "edge": 2}  # how many leading axes a shape has, by who shares it


class Unknown(NamedTuple):
    """A shape parameter to be learned: its bounds and the values that a search starts from."""

    lower: float
    upper: float
    starts: tuple[Any, ...]
    positive: bool = True  # searched and sampled on the log scale
    smooth: bool = True  # the likelihood has a gradient in it
    share: str = "all"

    def for_all(self, value: Any) -> Any:
        """One value for all nodes, from each one's own."""
        return np.median(value, axis=tuple(range(NODE_AXES[self.share]))) if NODE_AXES[self.share] else value

    def drawn(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        """From the samplers' prior: uniform over the range, on the log scale if it is positive."""
        lower, upper = np.log([self.lower, self.upper]) if self.positive else (self.lower, self.upper)
        values = rng.uniform(lower, upper, shape or None)
        return np.exp(values) if self.positive else values


def log_grid(lower: float, upper: float, ratio: float = 4.0) -> tuple[float, ...]:
    """Points spaced by about `ratio`, at the centres of equal cells on the log scale."""
    cells = max(2, round(np.log(upper / lower) / np.log(ratio)))
    return tuple(np.geomspace(lower, upper, 2 * cells + 1)[1::2])


def _is_static(value: Any) -> bool:
    return value is None or isinstance(value, str | int) or type(value) is tuple or callable(value)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Part:
    """A frozen dataclass that passes through `jit`: floats and arrays are traced, the rest is static."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    _times: ClassVar[tuple[str, ...]] = ()  # the fields that may be given as dates or durations
    _names: ClassVar[Any] = None  # of the nodes, in order, if values came with labels

    def __init_subclass__(cls) -> None:
        if check := vars(cls).get("__post_init__"):
            cls.__post_init__ = functools.wraps(check)(lambda self: self._check(check))  # type: ignore[attr-defined]
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _check(self, check: Callable[[Self], None]) -> None:
        """Run `__post_init__`. Traced shapes have no values yet, so it sees valid ones with the same axes."""
        traced = {name: jnp.asarray(vars(self)[name]) for name in self.smooth_shapes if is_traced(vars(self)[name])}
        self._set(**{name: np.full(value.shape, 2.0) for name, value in traced.items()})
        if not self._dated:  # dates and durations become numbers only once there are events, and are checked then
            check(self)
        self._set(**{name: value.reshape(np.shape(vars(self)[name])) for name, value in traced.items()})

    @property
    def smooth_shapes(self) -> dict[str, float]:
        """The fields in which the likelihood is smooth, so that they may be traced, and what each must exceed."""
        return {}

    def for_nodes(self, names: Sequence[Any]) -> Self:
        """In the order of these nodes, if any values came with labels."""
        return self

    def unknowns(self, timeline: Timeline) -> dict[str, Unknown]:
        """The fields left as None that are to be learned from the events."""
        return {}

    def resolved(self, timeline: Timeline) -> Self:
        """This part checked against the events, with whatever follows directly from them filled in."""
        return self

    def on_clock(self, timeline: Timeline) -> Self:
        """`resolved`, with any dates and durations in the events' unit."""
        if not self._dated:
            return self.resolved(timeline)
        events, values = timeline.events, {name: getattr(self, name) for name in self._dated}
        numbers = {k: (events._length if is_duration(v) else events._time)(v, k) for k, v in values.items()}
        return self._in_numbers(numbers).resolved(timeline)

    def _in_numbers(self, numbers: dict[str, Any]) -> Self:
        return dataclasses.replace(self, **numbers)

    @property
    def _dated(self) -> list[str]:
        return [name for name in self._times if is_date_or_duration(vars(self).get(name))]

    def resized(self, size: int) -> Self | None:
        """This part with `size` basis functions of the same kind, or None if it has no such choice."""
        return None

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _set(self, **values: Any) -> None:
        """Store checked values; only for use while the part is being built."""
        vars(self).update(values)

    def _with(self, **changes: Any) -> Self:
        """A copy that skips validation, so that it can hold traced values."""
        copy = object.__new__(type(self))
        copy._set(**{**self._fields(), **changes})
        return copy

    def _flatten(self) -> tuple[list[Any], tuple[Any, Any]]:
        fields = self._fields()
        static = tuple((name, value) for name, value in fields.items() if _is_static(value))
        traced = tuple(name for name, value in fields.items() if not _is_static(value))
        if self._names is not None:  # without them, labelled values would go by position
            static += (("_names", self._names),)
        return [fields[name] for name in traced], (static, traced)

    @classmethod
    def _unflatten(cls, structure: tuple[Any, Any], leaves: Any) -> Self:
        part = object.__new__(cls)
        part._set(**dict(structure[0]), **dict(zip(structure[1], leaves, strict=True)))
        return part

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        pairs = zip(self._fields().values(), other._fields().values(), strict=True)
        return all(np.array_equal(a, b) if hasattr(a, "shape") else np.all(a == b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(type(self))

    def _is_default(self, name: str) -> bool:
        value = getattr(self, name)
        return _is_static(value) and value == self.__dataclass_fields__[name].default

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in self._fields().items() if not self._is_default(name))
        return f"{type(self).__name__}({', '.join(shown)})"


def _show(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, np.ndarray):
        small = value.dtype.kind in "biuf" and value.ndim == 1 and value.size <= 8
        return f"[{', '.join(f'{entry:.4g}' for entry in value)}]" if small else f"<array {value.shape}>"
    return getattr(value, "__name__", None) or repr(value)

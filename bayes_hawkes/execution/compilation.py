"""Compiling the large programs sooner. On a small problem that is most of a first call's time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

# By the release of XLA. Each about halves the time to compile for a CPU, and the programs run as fast.
_OPTIONS: tuple[dict[str, Any], ...] = (
    {"xla_cpu_use_fusion_emitters": False},
    {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
)
# XLA keeps to half of the widest vectors unless it is asked. Where a CPU has them, logs and exponentials take half.
_WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


@cache
def quickly_compiled(program: Callable[..., Any], n_static: int = 0) -> Callable[..., Any]:
    """A jitted `program`, for calls from outside any other program: only the outermost can have options."""
    plain = getattr(program, "__wrapped__", program)
    return jax.jit(plain, static_argnums=range(n_static), compiler_options=_known_options())


@cache
def _known_options() -> dict[str, Any] | None:
    for options in (each | _WIDE for each in _OPTIONS):
        try:
            jax.jit(lambda value: value).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return None

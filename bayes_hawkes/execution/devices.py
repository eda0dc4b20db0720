"""What JAX's devices are, how much they hold, and which of them may be sent float64."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from bayes_hawkes._arrays import default_device
from bayes_hawkes._memory import device_bytes
from bayes_hawkes._warnings import AccuracyWarning

Devices = Sequence[Any] | None  # None is JAX's default device


def is_accelerated(devices: Devices = None) -> bool:
    device = devices[0] if devices else default_device() or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"  # a default may be the name of a platform


def on_host() -> tuple[str, Devices]:
    """The precision and the devices of work in float64, where the default device is an accelerator."""
    try:
        return "float64", jax.devices("cpu")[:1]
    except RuntimeError:
        message = "JAX may not use the CPU, so this is computed in float32. For float64, add cpu to JAX_PLATFORMS."
        warnings.warn(message, AccuracyWarning, stacklevel=5)
        return "float32", None


def smallest(devices: Devices = None) -> Any:
    """The one with the least memory."""
    if devices:
        return min(devices, key=device_bytes)
    default = default_device()
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def share_device() -> bool:
    """For a cluster's worker, before it uses JAX; returns whether it has an accelerator.

    JAX takes three quarters of a GPU's memory at once by default, which leaves none for a second worker.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return jax.default_backend() != "cpu"

"""A forecast's simulated events as a few arrays, for saving. They share their nodes and their window."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.events import Events

_SHARED = ("names", "trial_names", "has_trials", "starts", "mark_names")


def packed(futures: Sequence[Events]) -> dict[str, Any]:
    first = futures[0]
    keys = ["times", "nodes", "trials"] + ["marks"] * (first.marks is not None)
    return {
        "each": {key: np.concatenate([vars(future)[key] for future in futures]) for key in keys},
        "sizes": np.array([*map(len, futures)]),
        "shared": {key: vars(first)[key] for key in _SHARED} | {"ends": first._ends},
        "clock": first._clock.described(),
        "links": first._links,
        "began": first._began,
    }


def unpacked(fields: dict[str, Any]) -> tuple[Events, ...]:
    ends, clock = np.cumsum(fields["sizes"]), Clock.of(fields["clock"])
    return tuple(
        Events._from_codes(
            **{key: values[end - size : end] for key, values in fields["each"].items()}, **fields["shared"], clock=clock
        )._with(_links=fields["links"], _began=fields.get("began", ()))
        for end, size in zip(ends, fields["sizes"], strict=True)
    )

"""A sampler's bar, which counts iterations, and its early word on a long job."""

import sys
import time
from typing import Any

_PATIENCE = 30.0  # seconds before the pace is judged, since compiling comes first
_LONG = 300.0  # seconds


class Progress:
    def __init__(self, bar: Any, quicker: str) -> None:
        """`quicker` names other routes."""
        self.bar, self.quicker = bar, quicker
        self.began, self.quiet = time.monotonic(), bar.disable

    def add(self, iterations: float = 1) -> None:
        self.bar.total = max(self.bar.total, self.bar.n + iterations)
        self.bar.update(iterations)
        if not self.quiet and (spent := time.monotonic() - self.began) > _PATIENCE:
            left = spent * (self.bar.total / self.bar.n - 1)
            if left > _LONG:
                self.quiet = True
                text = f"Sampling may take another {left / 60:.0f} minutes, or longer if the chains mix slowly."
                self.bar.write(f"{text} Quicker routes are {self.quicker}", file=sys.stderr)

    def plan(self, iterations: float) -> None:
        self.bar.total = self.bar.n + iterations

    def finish(self) -> None:
        self.bar.update(self.bar.total - self.bar.n)

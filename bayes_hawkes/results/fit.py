"""A point estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.results.base import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """What `fit` returns. It has the attributes of every result, and these.

    Attributes:
        log_likelihood: At `params`, in nats, without the penalty.
        strength: (target,), the penalty's strength as given or chosen; None without a penalty.
        residual: (target,), the worst violation of the optimality conditions, in standard errors.
        path: An `xarray.Dataset` of `strength` and `score` (target, step), `weight` (target, step,
            source) and `chosen` (target,), padded with NaN; None if no path was followed.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> lasso.converged, lasso.params.weights.shape
        (True, (2, 2))
    """

    log_likelihood: float
    strength: np.ndarray | None
    residual: np.ndarray
    path: Any = None

    def edges(self, *, min_weight: float = 0.0, by_mark: bool = False) -> pd.DataFrame:
        """One row per candidate edge: `source`, `target`, `weight` and `selected`.

        With a decay per edge there is a `decay` too, missing where the edge is absent.

        Args:
            min_weight: An edge is selected if it is not zero and its weight is at least this in size.
            by_mark: Give a row per edge and mark channel, named in a column `mark`.
        """
        _checks.positive_number("min_weight", min_weight, allow_zero=True)
        weight = self._weights(self._coefficients, by_mark)
        present = self._weights(self._coefficients != 0, by_mark) > 0
        values = {"weight": weight, "selected": present & (np.abs(weight) >= min_weight)}
        kernel: Any = self.model.kernel
        if getattr(kernel, "share", None) == "edge" and kernel.decay.ndim == 2:
            values["decay"] = np.where(present, kernel.decay[:, :, None], np.nan)
        return self._table(by_mark, **values)

    def _facts(self) -> dict[str, str]:
        return {
            "method": self.settings["method"],
            **super()._facts(),
            "log-likelihood": f"{self.log_likelihood:.3f}",
        }

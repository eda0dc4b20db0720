"""A point estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.likelihood.floors import least_effect
from bayes_hawkes.results.base import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """What `fit` returns. It has the attributes of every result, and these.

    Attributes:
        log_likelihood: At `params`, in nats, without the penalty, and on the fit's own quadrature. It is
            -inf if least squares leaves some event with no rate.
        strength: (target,), the penalty's strength as given or chosen; None if there is none.
        residual: (target,), the worst violation of the optimality conditions, in standard errors.
        path: An `xarray.Dataset` of `strength` and `score` (target, step), `weight` (target, step,
            source) and `chosen` (target,), padded with NaN; None if no path was followed.
        standard_errors: If computed, arrays by name: "baseline" and "weights" shaped as in `params`,
            "amplitudes" (weight times the peak of its basis function), and each learned shape. They
            allow for the shapes' uncertainty, but not for the selection of edges. An estimate that is
            zero, undefined or on a bound has NaN, and one that the data do not determine has inf.
        history: Under a PALM solver, the objective at the start and after each iteration; else None.
        search: From `choose_window` and `choose_basis_sizes`, a frame of the candidates' scores.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> lasso.converged, lasso.params.weights.shape
        (True, (2, 2))
    """

    log_likelihood: float
    strength: np.ndarray | None
    residual: np.ndarray
    path: Any = None
    standard_errors: dict[str, np.ndarray] | None = None
    history: np.ndarray | None = None
    search: pd.DataFrame | None = None
    _sum_errors: np.ndarray | None = None  # (target, source, channel + 1); the last is the whole edge's
    _unshrunk: np.ndarray | None = None  # (target, column): a sparse fit with no penalty, to hold against the floors

    def edges(self, *, min_weight: float = 0.0, by_mark: bool = False) -> pd.DataFrame:
        """One row per candidate edge: `source`, `target`, `weight`, `selected` and its typical `lag`.

        With a decay per edge there is a `decay` too, and with standard errors the weight's
        `standard_error`. These are missing where the edge is absent.

        Args:
            min_weight: An edge is selected if it is not zero and its weight is at least this in size. Left at
                zero, a model's `min_z` decides.
            by_mark: Give a row per edge and mark channel, named in a column `mark`.

        Example:
            >>> bh.fit(events, model).edges(min_weight=0.3).query("selected")["source"].tolist()
            ['cause']
        """
        _checks.positive_number("min_weight", min_weight, allow_zero=True)
        weight = self._weights(self._coefficients, by_mark)
        present = self._weights(self._coefficients != 0, by_mark) > 0
        units, least = least_effect(self._floors, min_weight or None)
        judged = self._coefficients if self._unshrunk is None or min_weight else self._unshrunk
        values = {"weight": weight, "selected": present & (np.abs(self._weights(judged / units, by_mark)) >= least)}
        if self._sum_errors is not None:
            values["standard_error"] = self._sum_errors[..., :-1] if by_mark else self._sum_errors[..., -1:]
        kernel: Any = self.model.kernel
        if getattr(kernel, "share", None) == "edge" and kernel.decay.ndim == 2:
            values["decay"] = np.where(present, kernel.decay[:, :, None], np.nan)
        return self._table(by_mark, **values, lag=self._lags(by_mark))

    def _facts(self) -> dict[str, str]:
        impossible = " (the fit gives some event no rate)" if self.log_likelihood == -np.inf else ""
        return {
            "method": self.settings["method"],
            **super()._facts(),
            "log-likelihood": f"{self.log_likelihood:.3f}{impossible}",
        }

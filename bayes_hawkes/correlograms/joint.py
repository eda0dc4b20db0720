"""The joint model that a network of pairs leads to."""

import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.correlograms.lags import Lags
from bayes_hawkes.model import kernels
from bayes_hawkes.model.hawkes import Hawkes

_FEWEST_SPANS, _MOST_SPANS = 4, 12  # between the kernel's knots
_KNEE = 0.25  # of the median rate


def joint_model(
    selected: Bool[np.ndarray, "target source"], masses: Float[np.ndarray, "edge near"], rates: np.ndarray, lags: Lags
) -> Hawkes:
    """Splines that follow these kernels, on the selected edges and each node's own past, beside the population's."""
    inhibits = bool((masses.sum(axis=1) < 0).any())
    return Hawkes(
        kernels.BSpline(knots=_knots(masses, lags), degree=1),
        link="softplus" if inhibits else "linear",
        knee=_KNEE * float(np.median(rates[rates > 0])) if inhibits else None,
        mask=selected | np.eye(len(selected), dtype=bool),
        nuisance=kernels.BSpline(knots=(0.0, lags.window, 4 * lags.window), degree=1),
        pools=np.ones((1, len(selected))),
    )


def _knots(masses: np.ndarray, lags: Lags) -> tuple[float, ...]:
    """Quantiles of the edges' lags: the more of them, the narrower one edge is beside all together."""
    shares = np.maximum(masses * np.sign(masses.sum(axis=1, keepdims=True)), 0)
    shares = shares[shares.any(axis=1)]
    if not len(shares):
        return tuple(np.linspace(0, lags.window, _FEWEST_SPANS + 1).tolist())
    shares /= shares.sum(axis=1, keepdims=True)
    lag, pooled = lags.centres[: lags.n_near], shares.mean(axis=0)
    own, overall = (np.sqrt(each @ lag**2 - (each @ lag) ** 2 + lags.step**2) for each in (shares, pooled))
    spans = int(np.clip(np.ceil(_FEWEST_SPANS * overall / np.median(own)), _FEWEST_SPANS, _MOST_SPANS))
    levels = np.r_[0.01, np.arange(1, spans) / spans, 0.95, 0.995]
    ends = (lags.bounds[1 : lags.n_near + 1] - 0.5) * lags.step
    return (0.0, *np.unique(ends[np.searchsorted(np.cumsum(pooled), levels)]).tolist())

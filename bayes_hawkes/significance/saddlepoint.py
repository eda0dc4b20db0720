"""Tail areas of a score that is a sum over few events, and so is skewed."""

import numpy as np

_MAX_STEPS = 100


def deviance(scores: np.ndarray, influence: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """A statistic that tends to |score|², and is closer to chi-squared far out in the tail.

    It is 2 max over s of (s · score - K(s)), where K(s) = Σ masses · (exp(s · h) - 1 - s · h) is the
    cumulant generating function of a Poisson sum of the influence h. For a plain count it is the
    Poisson deviance. Every s gives a lower bound, so stopping early errs towards large p-values.

    Args:
        scores: (test, dimension), each with unit covariance.
        influence: (test, dimension, grid).
        masses: (grid,).
    """
    # The deviance of a count of zero. Going further is rounding error in the information.
    ceiling = 2 * (scores**2).sum(axis=1)
    result, active = np.zeros(len(scores)), np.arange(len(scores))
    tilts, exponents, steps = np.zeros_like(scores), np.zeros((len(scores), masses.size)), scores
    for _ in range(_MAX_STEPS):
        change = (steps[:, None] @ influence)[:, 0]
        # Newton's step, shortened to the length that is sure to gain on a sum of exponentials.
        rise = np.maximum(change.max(axis=1, keepdims=True), 1e-12)
        length = np.log1p(rise) / rise
        tilts, exponents = tilts + length * steps, exponents + length * change
        excess = masses * np.expm1(exponents)
        result[active] = 2 * ((tilts * scores).sum(axis=1) - excess.sum(axis=1) + exponents @ masses)
        missing = scores - (influence @ excess[:, :, None])[:, :, 0]
        curvature = (influence * (masses + excess)[:, None]) @ influence.swapaxes(1, 2)
        steps = np.linalg.solve(curvature + 1e-9 * np.eye(scores.shape[1]), missing[:, :, None])[:, :, 0]
        promised = (steps * missing).sum(axis=1)
        done = promised < 1e-3
        result[active[done]] += promised[done]
        going = ~done & (result[active] < ceiling[active])
        if not going.any():
            break
        active, scores, influence, tilts, exponents, steps = (
            each[going] for each in (active, scores, influence, tilts, exponents, steps)
        )
    return np.clip(result, 0.0, ceiling)

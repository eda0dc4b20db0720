"""Remedies for misfit. Each depends on the model, so that none names what the model has, or where it came from."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayes_hawkes.data.units import plain
from bayes_hawkes.model import baselines
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Result

KEPT = "The model is that of an earlier result, and was not chosen anew."
_AUTO = 'Pass "auto" as the model, which allows for such things.'


def is_like_auto(model: Hawkes) -> bool:
    """Whether "auto" may have chosen it, so that asking "auto" again would give the same."""
    return model.kernel.selects_basis


def for_false_edges(result: Result, lags: Mapping[str, np.ndarray]) -> str:
    """`lags` has the time scales that are missing: of the drive that "all" share, or the "own" or "parents" past."""
    model, changes = result.model, []
    if KEPT in result.choices:
        return 'Leave out start=, so that "auto" chooses the model for these events.'
    if not is_like_auto(model):
        measured = any(isinstance(term, baselines.Covariates) for term in model.baseline.terms)
        return _AUTO.replace('"auto"', 'Hawkes("auto", covariates)') if measured else _AUTO
    if "all" in lags and model.nuisance is None:
        changes += [f"nuisance=kernels.Exponential({_listed(1 / _around(lags['all']))})"]
        changes += [f"pools=np.ones((1, {len(result.names)}))"]
    elif "all" in lags and np.ndim(decay := getattr(model.nuisance, "decay", [[]])) <= 1:
        changes += [f"nuisance=kernels.Exponential({_listed(_joined(decay, 1 / _around(lags['all'])))})"]
    if missed := [_around(own) for kind, own in lags.items() if kind != "all"]:
        parts = model.kernel._fields()
        parts["lags"] = _joined(parts["lags"], np.concatenate(missed))
        listed = ", ".join(f"{name}={_listed(part)}" for name, part in parts.items() if part is not None)
        changes += [f"kernel=kernels.Multiscale({listed})"]
    least = 3 if model.min_z is None else np.max(model.min_z) * (1 if changes else 2)
    return f"Fit again with dataclasses.replace(result.model, {', '.join([*changes, f'min_z={least:g}'])})."


def for_a_dense_network(model: Hawkes) -> str:
    if not is_like_auto(model):
        return 'Pass "auto" as the model, or ask for edges(min_weight=...).'
    if model.nuisance is None or model.pools is not None:
        return "Give the model a slow nuisance= kernel with pools=None, or ask for edges(min_weight=...)."
    return "The model allows for what it can of that. Ask for edges(min_weight=...)."


def for_drift(model: Hawkes, n_trials: int) -> str:
    terms = model.baseline.terms
    if splines := [term.size for term in terms if isinstance(term, baselines.BSpline)]:
        remedy = f"a finer baseline, baselines.BSpline({2 * max(splines)})"
    else:
        remedy = "baseline=baselines.BSpline(8)" if model.baseline.constant else "a baselines.Sum with BSpline(8)"
    if not any(isinstance(term, baselines.Periodic) for term in terms):
        remedy += ", or Periodic for a rhythm"
    if n_trials > 1 and not model.baseline.differs_by_trial:
        remedy += ", or PerTrial() if the trials have rates of their own"
    return remedy


def for_clustering(model: Hawkes, lag: Callable[[float], str] = plain) -> str:
    if not is_like_auto(model):
        more = "several time scales" if model.kernel.n_basis == 1 else "other time scales"
        return (
            f'try {more}, which "auto" chooses{", or a nuisance= kernel for shared slow input" * (not model.nuisance)}'
        )
    lags = model.kernel.typical_lags(1)
    scales = f"give its Multiscale kernel lags under {lag(lags.min())} or over {lag(lags.max())}"
    return scales + ", or add a nuisance= kernel for shared slow input" * (not model.nuisance)


def for_regularity(model: Hawkes) -> str:
    if not model.link_function.signed:
        return "try a link that allows inhibition, such as link='softplus', with a kernel as short as that period"
    if not model.self_edges:
        return "allow self-edges, which hold a node's inhibition of itself"
    return "give the kernel more basis functions within that period, or a node that keeps time a Periodic baseline"


def _around(lags: np.ndarray) -> np.ndarray:
    """A ladder over them all, since the score is often highest well off the true time scale."""
    return lags.min() * 3.0 ** np.arange(-0.5, np.log(lags.max() / lags.min()) / np.log(3) + 1)


def _joined(old: ArrayLike | None, new: np.ndarray) -> np.ndarray:
    """Without those of the new that are close to one before."""
    kept = [] if old is None else list(np.ravel(old))
    for value in new:
        kept += [value] * all(abs(np.log(value / other)) > 0.5 for other in kept)
    return np.sort(kept)


def _listed(values: np.ndarray) -> str:
    return f"[{', '.join(f'{value:.4g}' for value in values)}]"

"""The parts that a user gives in `Hawkes("auto", ...)`. What is None there is to be chosen."""

from dataclasses import replace
from typing import Any

from bayes_hawkes.model import baselines
from bayes_hawkes.model.hawkes import Hawkes


def given_parts(model: Hawkes | str | None) -> Hawkes:
    """With the link that a knee or a negative covariate calls for."""
    if isinstance(model, Hawkes):
        signed = model.knee is not None or (model.baseline is not None and model.baseline.least_value < 0)
        return replace(model, link="softplus") if signed and model.link is None else model
    if model != "auto":
        raise ValueError(f"model is {model!r}. Give 'auto', None, or a Hawkes such as presets.spike_trains().")
    return Hawkes("auto")


def may_extend_baseline(given: Hawkes) -> bool:
    """Covariates say nothing of a drift or a rhythm, so those may be added. Any other baseline is complete."""
    return given.baseline is None or all(isinstance(term, baselines.Covariates) for term in given.baseline.terms)


def with_given(chosen: Hawkes, given: Hawkes) -> Hawkes:
    """A model that was chosen earlier, with the parts that are given now in the place of its own."""
    parts = {name: part for name, part in given._fields().items() if part is not None and name != "kernel"}
    if may_extend_baseline(given):  # the earlier covariates end with the earlier recording
        added = [t for t in chosen.baseline.terms if not (t.constant or isinstance(t, baselines.Covariates))]
        parts["baseline"] = summed([*(given.baseline.terms if given.baseline else ()), *added])
    if given.link not in (None, chosen.link):
        parts["knee"] = given.knee
    # Shapes that are left as None were learned with the earlier choice.
    learned = {name for name in parts.keys() - {"baseline"} if _fills(getattr(chosen, name), parts[name])}
    return replace(chosen, **{name: part for name, part in parts.items() if name not in learned})


def summed(parts: list[baselines.Baseline]) -> baselines.Baseline:
    return baselines.Sum(parts) if len(parts) > 1 else parts[0] if parts else baselines.Constant()


def _fills(chosen: Any, given: Any) -> bool:
    if type(chosen) is not type(given) or not hasattr(given, "_fields"):
        return False
    return given._with(**{k: getattr(chosen, k) for k, v in given._fields().items() if v is None}) == chosen

"""The parts that a user gives in `Hawkes("auto", ...)`. What is None there is to be chosen."""

from dataclasses import replace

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


def mirrors(given: Hawkes) -> list[baselines.Baseline]:
    """What lets the given covariates lower the rate, although the linear link has no negative coefficients."""
    terms = given.baseline.terms if given.baseline and given.link in (None, "linear") else ()
    return [term._mirrored() for term in terms if isinstance(term, baselines.Covariates)]


def with_given(chosen: Hawkes, given: Hawkes) -> Hawkes:
    """A model that was chosen earlier, with the parts that are given now in the place of its own."""
    parts = {name: part for name, part in given._fields().items() if part is not None and name != "kernel"}
    if may_extend_baseline(given):  # the earlier covariates end with the earlier recording
        added = [t for t in chosen.baseline.terms if not (t.constant or isinstance(t, baselines.Covariates))]
        own = given.baseline.terms if given.baseline else ()
        mirrored = sum(isinstance(term, baselines.Covariates) for term in chosen.baseline.terms) > len(own)
        parts["baseline"] = summed([*own, *mirrors(given) * mirrored, *added])
    if given.link not in (None, chosen.link):
        parts["knee"] = given.knee
    if given.marks is not None and type(chosen.marks) is type(given.marks):  # what is None was learned earlier
        learned = {name: getattr(chosen.marks, name) for name, value in given.marks._fields().items() if value is None}
        parts["marks"] = replace(given.marks, **learned)
    return replace(chosen, **parts)


def summed(parts: list[baselines.Baseline]) -> baselines.Baseline:
    return baselines.Sum(parts) if len(parts) > 1 else parts[0] if parts else baselines.Constant()

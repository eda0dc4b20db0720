"""Ready models."""

from typing import Any

from bayes_hawkes import _checks
from bayes_hawkes.model import baselines, kernels, marks
from bayes_hawkes.model.hawkes import Hawkes

__all__ = ["cai", "earthquakes", "gao", "goda", "guo", "spike_trains", "wang"]


def spike_trains() -> Hawkes:
    """Synaptic connectivity from spike times in seconds.

    A synapse multiplies the target's rate, up or down, for a few milliseconds after a latency of up to
    6 ms. Everything slower goes to a nuisance kernel of 150 ms: shared input, indirect paths, and each
    neuron's own adaptation. Self-edges hold the first milliseconds of refractoriness. An effect has
    to change the rate by tens of percent to be typical of a synapse.

    Example:
        >>> spike_trains().link
        'exp'
    """
    return Hawkes(
        kernels.Alpha(0.0012, delays=(0.0, 0.002, 0.004, 0.006), blend=0.6),
        link="exp",
        nuisance=kernels.BSpline(knots=(0.0, 0.015, 0.03, 0.06, 0.15), degree=2),
        min_scale=0.004,
    )


def cai(support: float, kernel_size: int = 4, baseline_size: int = 8) -> Hawkes:
    """Cai, Zhang and Guan: the ReLU link, with cubic splines for the baseline and the kernels.

    `support` is the longest lag, in units of time; the sizes count basis functions.

    Example:
        >>> cai(support=0.01).kernel
        BSpline(support=0.01, size=4, degree=3)
    """
    return Hawkes(kernels.BSpline(support, kernel_size), baselines.BSpline(baseline_size), "relu")


def wang(decay: float | None = None) -> Hawkes:
    """Wang, Kolar and Shojaie: the linear model with one exponential kernel, of `decay` in 1 / time.

    Example:
        >>> wang(decay=1.0).link
        'linear'
    """
    return Hawkes(kernels.Exponential(decay))


def gao(width: float | None = 1.0, cap: Any = "auto") -> Hawkes:
    """Gao, Zhang and Zhou: the exp link on windowed counts, without self-edges.

    `width` and `cap` are those of `kernels.Window`.

    Example:
        >>> gao(width=1.0, cap=10).kernel
        Window(width=1, cap=10)
    """
    return Hawkes(kernels.Window(width, cap=cap), link="exp", self_edges=False)


def goda(decay: Any = None, *, topics: bool = False) -> Hawkes:
    """Goda: the linear model with a `decay` (target, source) for each edge, in 1 / time.

    With `topics`, every edge has a weight for each mark column.

    Example:
        >>> goda(topics=True).marks
        Linear()
    """
    return Hawkes(kernels.Exponential(decay, share="edge"), marks=marks.Linear() if topics else None)


def guo(kernel: str = "exponential", *, cutoff: float | None = None) -> Hawkes:
    """Guo, Hu, Xu and Zhang: the linear model with a learned "exponential" or "power_law" `kernel`.

    `cutoff` is the power law's, in units of time; None learns it too.

    Example:
        >>> guo("power_law", cutoff=0.05).kernel
        PowerLaw(cutoff=0.05)
    """
    _checks.one_of("kernel", kernel, ("exponential", "power_law"))
    if kernel == "exponential" and cutoff is not None:
        raise ValueError("Only the power law has a cutoff. Use guo('power_law', cutoff=...).")
    return Hawkes(kernels.Exponential() if kernel == "exponential" else kernels.PowerLaw(cutoff=cutoff))


def earthquakes(support: Any = "record") -> Hawkes:
    """Ogata's epidemic-type aftershock sequence (ETAS) model: a power law, scaled exponentially by the magnitude.

    ETAS has the rate μ + Σ K exp(alpha (magnitude - M₀)) (lag + c)⁻ᵖ. Here μ is the `baseline`, p the `exponent`, c the
    `cutoff`, alpha the marks' `coefficient`, and M₀ their `reference`. The `weight` is the number of direct aftershocks
    of an event of magnitude M₀ within the support S. So K = weight · (1 - p) / ((S + c)¹⁻ᵖ - c¹⁻ᵖ).

    Args:
        support: The longest lag, in units of time. By default it is the length of the record, which lets the exponent
            be one or less. None is no end, and needs an exponent above one.

    Example:
        >>> earthquakes().marks
        Exponential()
    """
    return Hawkes(kernels.PowerLaw(support=support), marks=marks.Exponential())

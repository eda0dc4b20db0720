"""Why a posterior has not converged, in words that name what is in doubt and a remedy."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_hawkes.bayes.runs import Sampled
from bayes_hawkes.bayes.summaries.reduction import LARGE
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.diagnostics import LEAST_ESS, MOST_ERROR, R_HAT_LIMIT, hyperparameter_mixing

_ROUGHEST = 0.5  # standard errors by which a quadrature may move a weight
_NAMED = 8  # edges in one warning


def failures(
    layout: Layout, run: Sampled, watch_hyperparameters: bool, signed: bool, resumable: bool = True
) -> Iterator[str]:
    """A run that gave up would not be mended by more draws, so its warnings name a simpler model."""
    simpler = (
        "Use link='linear', or fewer time scales" if signed else "Use fewer time scales, or merge near-duplicate nodes"
    )
    raise_draws = f"{simpler}." if run.out_of_reach else "Raise draws."
    raise_warmup = "Raise warmup, or go on from this posterior with start=." if resumable else "Raise warmup."
    if run.out_of_reach:
        unbounded = "weights that cancel, or that the events set no bound on"
        cause = unbounded if signed else "sources that can stand in for each other"
        yield f"The run gave up, as no affordable length would have been enough. The usual cause is {cause}. {simpler}."
    r_hat, ess = np.array([target.mixing for target in run.targets]).T
    errors = np.array([target.probability_error for target in run.targets])

    def in_doubt(failed: np.ndarray) -> str:
        edges = _edges(layout, [each.in_doubt if own else () for each, own in zip(run.targets, failed, strict=True)])
        return f" The edges most in doubt are {edges}." if edges else ""

    if (apart := r_hat > R_HAT_LIMIT).any():
        yield (
            f"The chains disagree for the targets {layout.listed(np.flatnonzero(apart))} (R-hat up to "
            f"{np.nanmax(r_hat):.2f}), so do not trust their edges.{in_doubt(apart)} "
            + (f"{simpler}." if run.out_of_reach else f"Raise warmup and draws. If that fails, u{simpler[1:]}.")
        )
    if (few := ess < LEAST_ESS).any():
        yield (
            f"There are too few effective draws for the targets {layout.listed(np.flatnonzero(few))} (ESS down to "
            f"{ess.min():.0f}), so their probabilities and intervals are noisy.{in_doubt(few & ~apart)} {raise_draws}"
        )
    if (noisy := (errors > MOST_ERROR) & ~apart & ~few).any():
        worst = errors[noisy].max()
        yield f"Probabilities have Monte Carlo errors of up to {worst:.2f}.{in_doubt(noisy)} {raise_draws}"
    if missed := _edges(layout, [target.missed for target in run.targets]):
        yield (
            f"Some chains lack what exact Bayes factors call for in the edges {missed}, whose probabilities or weights "
            f"are therefore too low. {raise_warmup}"
        )
    rough = np.array([np.max(target.stats.get("approximation_error", 0.0)) for target in run.targets])
    if (rough > LARGE).any():
        yield (
            f"The summaries of the likelihood are out by up to {rough.max():.1f} nats for the targets "
            f"{layout.listed(np.flatnonzero(rough > LARGE))}, so their edges' probabilities may be biased. "
            + (f"{simpler}." if run.out_of_reach else raise_warmup)
        )
    diverged = np.array([np.sum(target.stats.get("diverging", 0)) for target in run.targets])
    if diverged.any():
        yield (
            f"NUTS had up to {diverged.max()} divergences for the targets {layout.listed(np.flatnonzero(diverged))}, "
            "so it may have missed part of the posterior. Raise warmup, or use the default spike-and-slab prior, "
            "whose sampler cannot diverge."
        )
    if run.quadrature_error > _ROUGHEST:
        yield "The quadrature is too rough for the draws to be the posterior's. Use fewer nodes or basis functions."
    for name, found, judged in hyperparameter_mixing(run.hyperparameters if watch_hyperparameters else {}):
        if judged.failed:
            yield (
                f"The chains did not mix in {name} (R-hat {found.r_hat:.2f}, ESS {found.ess:.0f}). Raise draws, or "
                "give its value in the prior, as `posterior.prior` does."
            )
    for name, found, judged in hyperparameter_mixing(run.shapes):
        if judged.failed:
            yield (
                f"The chains did not mix in {name} (R-hat {found.r_hat:.2f}, ESS {found.ess:.0f}). Raise draws, "
                "or give its value in the model."
            )


def _edges(layout: Layout, sources: Sequence[Sequence[int]]) -> str:
    names = layout.names
    edges = [f"{names[source]!r} → {names[target]!r}" for target, own in enumerate(sources) for source in own]
    return ", ".join(edges[:_NAMED]) + f" and {len(edges) - _NAMED} more" * (len(edges) > _NAMED)

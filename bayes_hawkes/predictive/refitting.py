"""Sampling again as a posterior was sampled, with other events or another prior."""

import warnings
from collections.abc import Iterable
from typing import Any

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.bayes.sampling import sample
from bayes_hawkes.data.events import Events
from bayes_hawkes.model.hawkes import with_shapes
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.posterior import Posterior


def as_sampled(posterior: Posterior, events: Events) -> Events:
    """The posterior's own events, if it can be sampled again from them alone."""
    _checks.instance("posterior", posterior, Posterior, "sample(events)")
    if posterior.prior is None:
        raise ValueError("This posterior is from your own draws, and cannot be sampled again without your model.")
    if "recordings" in posterior.settings:
        raise ValueError(
            "This posterior is one recording of a study, and its prior came from all of them. Sampled again by itself "
            "it would be another model. Use sample(events, posterior.model) for this recording alone, and pass that."
        )
    return fitted_events(posterior, events)


def refit(posterior: Posterior, events: Events, options: dict[str, Any], *, learn_shapes: bool = False) -> Posterior:
    """With the posterior's model, and its settings where `options` has none. Shapes that it plugged in are kept, unless
    they are to be learned again. It does not warn: misfit has been reported once, and the caller reads `converged`.
    """
    sampled = [label for label, how in posterior.shapes.items() if how == "sampled"]
    settings: dict[str, Any] = {
        name: posterior.settings[name] for name in ("prior", "chains", "draws", "seed", "precision")
    }
    if options.get("prior", settings["prior"]).has_spike == settings["prior"].has_spike:
        settings |= {"sampler": posterior.settings["sampler"], "sample_shapes": bool(sampled)}
        settings["warmup"] = posterior.settings["warmup"]
    model = with_shapes(posterior.model, dict.fromkeys(posterior.shapes if learn_shapes else sampled))
    settings |= {**options, "progress": False}
    with warnings.catch_warnings():
        for category in AccuracyWarning, ConvergenceWarning:
            warnings.simplefilter("ignore", category)
        return sample(events, model, **settings)


def warn_of_unconverged(converged: Iterable[bool]) -> None:
    if not all(each := list(converged)):
        message = (
            f"{each.count(False)} of the {len(each)} posteriors behind this table did not converge, so the rows in "
            "which `converged` is False may be wrong. Raise draws= and warmup=, here and in sample."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

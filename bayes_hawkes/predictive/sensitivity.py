"""Which edges stand under a range of priors."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.priors.base import Prior, typical_weight
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.predictive.refitting import as_sampled, refit, warn_of_unconverged
from bayes_hawkes.results.posterior import Posterior

_COLUMNS = ("source", "target", "weight", "selected", "lowest", "highest", "converged", "own")


def prior_sensitivity(
    posterior: Posterior,
    events: Events,
    priors: Mapping[str, Prior] | None = None,
    *,
    fdr: float | None = None,
    min_weight: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Sample again under each of several priors, and say which edges are selected under all of them.

    Args:
        posterior: From `sample`. Its model is kept, with any shapes that were plugged in.
        events: Those that it was sampled from.
        priors: By name. The default is four fixed spike-and-slabs, far apart. "sparse" has an inclusion of 0.01, and
            "dense" one of 0.3; in a large network, 0.2 and 10 parents a node. "small" has a third of the posterior's
            scale, and "large" three times it. A matrix or a structure as the inclusion is kept.
        fdr, min_weight: As in `Posterior.edges`. With `min_weight`, an edge means the same under every scale.
        **options: For `sample`, such as `draws` or `client`. By default they are the posterior's.

    Returns:
        One row per candidate edge: `source`, `target`, the posterior's `weight`; whether it is `selected` "always",
        "sometimes" or "never"; its `lowest` and `highest` probability; whether all runs `converged`; and its
        probability under the posterior's `own` prior and under each other. `attrs["priors"]` describes those.

    Example:
        >>> priors = {"sceptical": bh.priors.SpikeSlab(0.001, 0.3)}
        >>> table = bh.prior_sensitivity(bh.sample(events, model), events, priors)
        >>> table.query("selected == 'always'")[["source", "target"]].to_numpy().tolist()
        [['cause', 'effect']]
    """
    events = as_sampled(posterior, events)
    priors = _far_apart(posterior) if priors is None else priors
    if not isinstance(priors, Mapping) or not priors or not all(isinstance(each, Prior) for each in priors.values()):
        raise TypeError(f"priors must be named priors, as in {{'wide': priors.SpikeSlab(0.2, 1.0)}}, got {priors!r}.")
    for name in priors:
        _checks.instance("Each prior's name", name, str, "'wide'")
        if name in _COLUMNS:
            raise ValueError(f"{name!r} is a column of the result. Give that prior another name.")
    tables, converged = {"own": posterior.edges(fdr=fdr, min_weight=min_weight)}, [posterior.converged]
    with Workers(progress=options.get("progress", True)).bar(len(priors), "Sampling again", "prior") as bar:
        for name, prior in priors.items():
            other = refit(posterior, events, options | {"prior": prior})
            tables[name] = other.edges(fdr=fdr, min_weight=min_weight)
            converged.append(other.converged)
            bar.update()
    warn_of_unconverged(converged)
    chances, votes = (pd.DataFrame({k: own[key] for k, own in tables.items()}) for key in ("probability", "selected"))
    table = tables["own"][["source", "target", "weight"]].assign(
        selected=np.select([votes.all(axis=1), votes.any(axis=1)], ["always", "sometimes"], "never"),
        lowest=chances.min(axis=1),
        highest=chances.max(axis=1),
        converged=all(converged),
    )
    table = table.join(chances)
    table.attrs["priors"] = {
        name: repr(prior) for name, prior in {"own": posterior.settings["prior"], **priors}.items()
    }
    return table


def _far_apart(posterior: Posterior) -> dict[str, Prior]:
    own, layout = posterior.settings["prior"], posterior._layout
    own = own if own.has_spike else SpikeSlab(baseline_scale=own.baseline_scale)
    typical = getattr(posterior.prior, "scale", None) if posterior.prior.has_spike else None
    typical, blocks = typical or typical_weight(layout.columns, layout.weight_unit), layout.columns.n_blocks
    chances = {"sparse, ": min(0.01, 0.2 / blocks), "dense, ": min(0.3, 10 / blocks)}
    if own.inclusion is not None and not np.isscalar(own.inclusion):
        chances = {"": own.inclusion}
    least = posterior.model.min_scale or 0.0
    scales = {"small": max(typical / 3, least), "large": max(3 * typical, 3 * least)}
    kept = {name: getattr(own, name) for name in ("baseline_scale", "nuisance", "basis_inclusion")}
    return {
        density + size: SpikeSlab(chances[density], float(scales[size]), **kept)
        for density, size in itertools.product(chances, scales)
    }

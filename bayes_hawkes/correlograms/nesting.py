"""Brief edges under a wide window. They lie in its blind bins, so a narrower window looks for them."""

import jax
import numpy as np
from jaxtyping import Bool

from bayes_hawkes.correlograms.cases import LIKELY, take
from bayes_hawkes.correlograms.counting import Correlograms
from bayes_hawkes.correlograms.exposure import ratio
from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.correlograms.network import Details, Network

NARROWER = 8  # times. The narrow window's own blind bins are then well within the first bin of the wide one
_CLEAR = 5.0  # standard errors


def hidden_pairs(correlograms: Correlograms) -> tuple[Bool[np.ndarray, "target source"], np.ndarray]:
    """Those whose blind bins differ clearly from the next few, and those in which they do so on one side only."""
    lags, counts = correlograms.lags, correlograms.counts
    blind = max(int((~lags.seen).sum()), 1)
    after, beside = counts[..., 1:blind].sum(axis=-1), counts[..., blind + 1 : blind + 5].mean(axis=-1)
    inside, due = counts[..., 0] + after + after.T, (beside + beside.T) / 2 * (2 * blind - 1)
    differs = np.abs(inside - due) > _CLEAR * np.sqrt(inside + due / 2 + 1)
    np.fill_diagonal(differs, False)
    return differs, differs & (after > 2 * after.T) & (after - after.T > _CLEAR * np.sqrt(after + after.T + 1))


def nested(wide: Network, correlograms: Correlograms, narrow: Network, bins: Lags) -> Network:
    """The wide network, with the pairs that have a likely edge in the narrow one and no slower edge as likely.

    The wide window sees only the tail of such an edge, and may take it for a pair of twins.
    """
    lags, details = correlograms.lags, narrow.details
    brief = (narrow.estimates.probability > LIKELY) & (
        (narrow.estimates.probability > wide.estimates.probability) | (wide.estimates.lag < bins.window)
    )
    estimates = jax.tree.map(lambda new, old: np.where(brief, new, old), narrow.estimates, wide.estimates)
    details = take(details, (brief | brief.T)[*details.pairs.T])
    pairs, sides = details.pairs, brief[details.pairs, details.pairs[:, ::-1]][..., None]
    into = np.eye(lags.n_near)[np.searchsorted(lags.bounds, bins.centres[: bins.n_near] / lags.step + 0.5, "right") - 1]
    counts, independent = correlograms.between(*pairs.T), correlograms.exposure.expected(*pairs.T)
    level = ratio(*(each.sum(axis=1, keepdims=True) for each in (details.background, details.independent)))
    masses, errors = sides * details.masses @ into, np.sqrt(sides * details.errors**2 @ into)
    for place, (first, second) in enumerate(pairs):  # a slower edge may act the other way
        for old in np.flatnonzero((wide.details.pairs == (first, second)).all(axis=1)):
            masses[place] += ~sides[place] * wide.details.masses[old]
            errors[place] += ~sides[place] * wide.details.errors[old]
    seen = np.broadcast_to(both_signs(np.arange(lags.size) > 0), counts.shape)
    added = Details(pairs, masses, errors, counts, independent, level * independent, seen)
    others = take(wide.details, ~(brief | brief.T)[*wide.details.pairs.T])
    return Network(estimates, jax.tree.map(lambda *each: np.concatenate(each), others, added), narrow.twins, *wide[3:])

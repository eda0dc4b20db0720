"""A network found from correlograms."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayes_hawkes import _checks
from bayes_hawkes.correlograms.cases import LIKELY
from bayes_hawkes.correlograms.joint import joint_model
from bayes_hawkes.correlograms.lags import Lags, both_signs
from bayes_hawkes.correlograms.network import Details, Estimates
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.conversions import as_numbers
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.posterior import within_fdr


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pairwise(Result):
    """What `pairwise` returns: an approximation, in which each pair of nodes has a model of its own.

    It has the attributes of every result but `params`. Its `model` is `to_model()`, and has not been fitted.

    Attributes:
        twins: The pairs of names that look like one neuron. No edge is sought between them.

    Example:
        >>> list(bh.pairwise(spikes).edges().columns)[:7]
        ['source', 'target', 'weight', 'selected', 'probability', 'lower', 'upper']
    """

    twins: tuple[tuple[Any, Any], ...]
    _bins: Lags
    _estimates: Estimates
    _details: Details

    @property
    def approximate(self) -> bool:
        """Always true: the probabilities are not those of one model of all the events."""
        return True

    @property
    def params(self) -> NoReturn:
        """Refused, since no joint model was fitted."""
        self._refuse("parameters of a joint model")

    def edges(self, *, fdr: float | None = None, min_weight: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """One row per ordered pair of different nodes.

        Args:
            fdr: Select the most edges whose expected share of false ones stays within this. By
                default an edge is selected if its probability is over one half.
            min_weight: An edge is one whose weight exceeds this in size.
            level: The least mass of the interval, whether or not the edge is taken to exist.

        Returns:
            The columns of `Posterior.edges`. `weight` is the target's extra events per event of the source, and is
            negative for inhibition. It allows for the edge being absent. So does its interval, which also holds the
            weights that an unseen edge could have. `lag` is the kernel's mean, and `probability_error` is zero.

        Example:
            >>> bh.pairwise(spikes).edges(fdr=0.05).query("selected")["source"].tolist()
            ['cause']
        """
        targets, sources = np.nonzero(~np.eye(len(self.names), dtype=bool))
        present, share, mean, error, lag = (each[targets, sources].astype(float) for each in self._estimates)
        # Averaging over its absence would give a real edge that is too weak to be seen the interval [0, 0].
        ends = [_quantile(tail, chance, mean, error) for tail in _checks.tails(level) for chance in (present, 1.0)]
        lower, upper = np.min(ends, axis=0), np.max(ends, axis=0)
        positive, negative = present * share, present * (1 - share)
        if _checks.positive_number("min_weight", min_weight, allow_zero=True):
            beyond = (present * ndtr((sign * mean - min_weight) / np.maximum(error, 1e-30)) for sign in (1, -1))
            positive, negative = beyond
        probability, names = np.minimum(positive + negative, 1.0), pd.Index(self.names)
        selected = probability > 0.5 if fdr is None else within_fdr(probability, _checks.fraction("fdr", fdr))
        columns = {"source": names[sources], "target": names[targets], "weight": present * mean, "selected": selected}
        columns |= {"probability": probability, "lower": lower, "upper": upper}
        return pd.DataFrame(
            columns | {"positive": positive, "negative": negative, "lag": lag, "probability_error": 0.0}
        )

    def kernel_curve(self, source: Any, target: Any, lags: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The change in the target's rate after one event of the source, in events per unit of time.

        An edge whose probability is under 0.2 has no shape of its own, and takes that of the network's edges.

        Args:
            source: The name of the driving node.
            target: The name of the driven node.
            lags: (lag,), in units of time; None spans the kernel.
            level: The mass of the pointwise band.

        Returns:
            A frame with `lag`, `value`, `lower` and `upper`.

        Example:
            >>> bh.pairwise(spikes).kernel_curve("cause", "effect", [0.002, 0.003]).shape
            (2, 4)
        """
        j, i, bins = self._layout.index(source), self._layout.index(target), self._bins
        if i == j:
            self._refuse("edge from a node to itself")
        centres = bins.centres[: bins.n_near + 1]
        lags = np.linspace(0, centres[-1], 201) if lags is None else lags
        lags = np.atleast_1d(as_numbers(Clock.of(self._layout.clock), lags, "lags", length=True))
        place = self._place(i, j)
        if place is not None and self._details.masses[place].any():
            masses, errors = self._details.masses[place], self._details.errors[place]
        else:
            shape = np.abs(self._details.masses).sum(axis=(0, 1)) if len(self._details.pairs) else bins.widths
            shape = shape[: bins.n_near] / shape[: bins.n_near].sum()
            masses, errors = shape * self._estimates.weight[i, j], shape * self._estimates.error[i, j]
        widths = bins.widths[: bins.n_near] * np.where(centres[:-1] > 0, 1, 0.5)  # half of the first bin is negative
        mean, error = (np.interp(lags, centres, np.append(each / widths, 0), left=0) for each in (masses, errors))
        present = float(self._estimates.probability[i, j])
        lower, upper = (_quantile(tail, present, mean, error) for tail in _checks.tails(level))
        return pd.DataFrame({"lag": lags, "value": present * mean, "lower": lower, "upper": upper})

    def correlogram(self, source: Any, target: Any) -> pd.DataFrame:
        """The evidence for an edge. It is kept for the pairs with a probability over 0.2 in either direction.

        Returns:
            One row per bin: its middle `lag`, which is positive where the target's event is the later, its `width`,
            the `count` of pairs of events, the count that `independent` nodes would give, the fitted `background`
            without the pair's own edges, and whether the bin was `used`.

        Example:
            >>> bh.pairwise(spikes).correlogram("cause", "effect").columns.tolist()
            ['lag', 'width', 'count', 'independent', 'background', 'used']
        """
        if (place := self._place(self._layout.index(target), self._layout.index(source))) is None:
            raise ValueError(
                f"{source!r} and {target!r} have no likely edge, so their correlogram was not kept. Choose a pair "
                f"whose probability in edges() is over {LIKELY}."
            )
        details, (pair, side) = self._details, place
        columns = {"count": details.counts, "independent": details.independent, "background": details.background}
        columns = {name: each[pair, :: 1 - 2 * side] for name, each in (columns | {"used": details.seen}).items()}
        return pd.DataFrame({"lag": self._bins.signed, "width": both_signs(self._bins.widths)} | columns)

    def baseline_curve(
        self, target: Any, times: Any, *, trial_index: int = 0, level: float = 0.95, as_rate: bool = False
    ) -> NoReturn:
        """Refused, since correlograms say nothing of the time of day.

        Example:
            >>> joint = bh.fit(spikes, bh.pairwise(spikes).to_model())
            >>> joint.baseline_curve("cause", [0.0]).shape
            (1, 2)
        """
        self._refuse("baseline")

    def to_model(self, **selection: Any) -> Hawkes:
        """The joint model on the edges that `edges(**selection)` selects, for `sample`, forecasts and checks.

        Its kernel is linear splines with knots where these edges act. Each node may also act on itself, and a nuisance
        kernel on the sum of all nodes stands in for shared input. The link is linear, or the softplus if an edge
        inhibits, so that weights stay near those of `edges()`.

        Example:
            >>> bh.pairwise(spikes).to_model(fdr=0.05).mask.loc["effect", "cause"].item()
            True
        """
        selected = np.zeros((len(self.names),) * 2, bool)
        selected[~np.eye(len(selected), dtype=bool)] = self.edges(**selection)["selected"]
        pairs, names = self._details.pairs, list(self.names)
        masses = self._details.masses[selected[pairs, pairs[:, ::-1]]].astype(float)
        model = joint_model(selected, masses, self._coefficients[:, 0], self._bins)
        return dataclasses.replace(model, mask=pd.DataFrame(model.mask, names, names))

    def _place(self, target: int, source: int) -> tuple[int, int] | None:
        """The pair and the side of an edge among the details."""
        pairs = self._details.pairs
        places = np.argwhere((pairs == target) & (pairs[:, ::-1] == source))
        return (places[0, 0], places[0, 1]) if len(places) else None

    def _draws(self, target: int) -> NoReturn:
        self._refuse("coefficients to start from")

    def _refuse(self, what: str) -> NoReturn:
        raise TypeError(
            f"A result of pairwise has no {what}: it describes each pair by itself. Fit the joint model on its edges "
            "first, with sample(events, result.to_model())."
        )

    def _weight_meaning(self) -> str:
        return "An edge's weight is the target's extra events for each event of the source."

    def _facts(self) -> dict[str, str]:
        facts, bins = super()._facts(), self._bins
        shortest = bins.centres[bins.seen][0] - bins.step / 2
        return {
            "method": "pairwise: an APPROXIMATION, from each pair's correlogram",
            "lags": f"up to {self._clock.lag(bins.window, 3)}, from {self._clock.lag(shortest, 3)}",
            "data": facts["data"],
            "edges": facts["edges"],
        }


def _quantile(level: float, present: Any, mean: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Of a value that is normal with probability `present`, and else zero."""
    negative, chance = present * ndtr(-mean / np.maximum(error, 1e-30)), np.maximum(present, 1e-300)
    within = np.where(level < negative, level, level - (1 - present)) / chance
    value = mean + error * ndtri(np.clip(within, 1e-12, 1 - 1e-12))
    return np.where((level < negative) | (level > negative + 1 - present), value, 0.0)

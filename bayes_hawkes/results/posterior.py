"""A posterior over networks."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse

from bayes_hawkes import _checks
from bayes_hawkes._arrays import plain
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.floors import least_effect
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import offspring
from bayes_hawkes.model.hawkes import Hawkes, Params, shape_of, with_shapes
from bayes_hawkes.results.base import Result
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.export import (
    edge_variables,
    entry_labels,
    inference_data,
    network_variables,
    observation_groups,
)
from bayes_hawkes.results.monte_carlo import probability_errors
from bayes_hawkes.results.own_draws import own_fields
from bayes_hawkes.results.summary import summary_table

_THRESHOLD = 0.05  # of the weights' unit: what counts as an edge under a continuous prior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Result):
    """What `sample` returns. It has the attributes of every result, and `prior`.

    Attributes:
        prior: The prior, with typical values of what all targets share filled in. It can be passed back. It is None
            for draws of your own.
        plugged_in: The names of what was learned and then held fixed, such as a window's `width` or the `time_scales`
            that "auto" chose. Intervals leave their uncertainty out. "nuisance_ties" means that each target had a few
            candidate sources, and one set of nuisance weights for all others.

    Example:
        >>> posterior = bh.sample(events, model)
        >>> list(posterior.edges().columns)[:7]
        ['source', 'target', 'weight', 'selected', 'probability', 'lower', 'upper']
    """

    prior: Any
    plugged_in: tuple[str, ...] = ()
    _exact_zeros: bool
    _samples: tuple[scipy.sparse.csr_array, ...]  # per target, (chain · draw, column)
    _ties: np.ndarray | None = None  # (target, source): the source that holds its nuisance weights in the samples
    _stats: dict[str, np.ndarray]  # each (chain, draw, target)
    _hyperparameters: dict[str, np.ndarray]  # each (chain, draw, ...)
    _shape_draws: dict[str, np.ndarray]  # each (chain, draw, ...)
    _mixing: np.ndarray  # (target, 2): the worst R-hat and the least ESS
    # (chain · draw, weight): the events that a unit of each weight causes at the draw's shapes, over the layout's.
    _offspring: np.ndarray | None = None

    @classmethod
    def from_draws(
        cls,
        events: Events,
        model: Hawkes,
        *,
        baseline: Any,
        weights: Any,
        nuisance: Any = None,
        shapes: Mapping[str, Any] | None = None,
    ) -> Self:
        """A posterior from the draws of a model of your own, for edges, plots, forecasts, checks and the report.

        It checks that the draws have mixed. It does not know your prior, so it cannot be sampled again.

        Args:
            events: Those that the draws were conditioned on.
            model: The one that the `Likelihood` was called with. Shapes that were sampled may be left as None.
            baseline: (chain, draw, target[, basis]), as in `Params`.
            weights: (chain, draw, target, source[, channel][, basis]). An array of xarray's is matched to the nodes by
                the labels of its axes `target` and `source`.
            nuisance: (chain, draw, target, source or pool[, basis]), for a model with a nuisance kernel.
            shapes: Each sampled shape's draws (chain, draw, ...), by a name such as "decay" or "mark_coefficient".

        Example:
            >>> drawn = bh.sample(events, model).to_arviz().posterior
            >>> own = bh.Posterior.from_draws(events, model, baseline=drawn["baseline"], weights=drawn["weight"])
            >>> own.edges().query("selected")["source"].tolist()
            ['cause']
        """
        parts = {"baseline": baseline, "weights": weights, "nuisance": nuisance}
        with (workers := Workers()).context():
            problem, fields, failures = own_fields(events, model, parts, shapes or {})
            return announce(cls(**fields)._with_offspring(problem), problem, workers, failures)

    @property
    def approximate(self) -> bool:
        """Whether the draws come from a variational approximation and not from the posterior itself."""
        return self.settings["sampler"] == "svi"

    @property
    def approximation_error(self) -> float:
        """How far the Gibbs sampler's summary of any target's likelihood is from the full one, in nats.

        It is the standard deviation of their difference over the draws, and is zero if nothing was summarized. Under
        0.5 it is negligible, and over 1 the result has not converged.

        Example:
            >>> bh.sample(events, model).approximation_error
            0.0
        """
        return float(np.max(self._stats.get("approximation_error", 0.0)))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Per target: the worst `r_hat` and least `ess`, NUTS's `divergences`, and the `restarts` of stuck chains.

        They cover the baseline, and the whole weight of each selected edge and of each source's nuisance. Under Gibbs
        they leave out a dead time's depth, and cover the log-likelihood unless edges pick their time scales.
        """
        table = pd.DataFrame(self._mixing, pd.Index(self.names, name="target"), ["r_hat", "ess"])
        diverging, restarts = self._stats.get("diverging"), self._stats.get("restarts")
        return table.assign(
            divergences=0 if diverging is None else diverging.sum(axis=(0, 1)),
            restarts=0 if restarts is None else restarts[:, -1].sum(axis=0),
        )

    def edges(
        self, *, fdr: float | None = None, min_weight: float | None = None, level: float = 0.95, by_mark: bool = False
    ) -> pd.DataFrame:
        """One row per candidate edge.

        Args:
            fdr: Select the most edges whose expected share of false ones stays within this. By
                default an edge is selected if its probability is over one half.
            min_weight: An edge is one whose weight exceeds this in size. By default, under the
                spike-and-slab any weight but zero counts. Under a continuous prior no weight is
                zero, and the default is 0.05 offspring (under the exp link, a 5% change in rate). If the
                model has a `min_z`, the default is that many standard errors.
            level: The mass of the central interval.
            by_mark: Give a row per edge and mark channel, named in a column `mark`.

        Returns:
            `source`, `target`, the posterior mean `weight`, `selected`, the edge's `probability`,
            the interval's `lower` and `upper`, the probabilities of a `positive` and a `negative` edge, its
            typical `lag`, and `probability_error`, the Monte Carlo standard error of `probability`. The mean and the
            interval include the draws in which the edge is absent.

        Example:
            >>> bh.sample(events, model).edges(fdr=0.01, min_weight=0.2).query("selected")["source"].tolist()
            ['cause']
        """
        tails = _checks.tails(level)
        if _checks.positive_number("min_weight", min_weight, allow_zero=True) is None:
            min_weight = self._least_weight
        rows = [self._summary(target, by_mark, tails, min_weight) for target in range(len(self.names))]
        lower, upper, positive, negative, error = np.stack(rows, axis=1)
        probability = np.minimum(positive + negative, 1.0)
        table = self._table(
            by_mark,
            weight=self._weights(self._coefficients, by_mark),
            selected=probability > 0.5,
            probability=probability,
            lower=lower,
            upper=upper,
            positive=positive,
            negative=negative,
            lag=self._lags(by_mark),
            probability_error=error,
        )
        if fdr is not None:
            table["selected"] = within_fdr(table["probability"].to_numpy(), _checks.fraction("fdr", fdr))
        return table

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A paper's table: each `baseline`, selected edge's `weight` and sampled shape, and the `spectral_radius`.

        Args:
            level: The mass of the central interval.

        Returns:
            One row for each `name` and `entry` of it, with `mean`, `sd`, `lower`, `upper`, `r_hat` and the bulk `ess`.
            An entry is a tuple of labels along the axes that `to_arviz` gives, so a weight's is (target, source). From
            about 50 nodes on, the spectral radius is of fewer draws.

        Example:
            >>> bh.sample(events, model).summary()[["name", "entry"]].to_numpy().tolist()[1:]
            [['baseline', ('effect',)], ['weight', ('effect', 'cause')], ['spectral_radius', ()]]
        """
        return summary_table(self, level)

    def hyperparameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """What was sampled besides the baselines and weights: the prior's own values, and shapes such as the decay.

        Args:
            level: The mass of the central interval.

        Returns:
            One row for each `name` and `entry` of it, with `mean`, `lower` and `upper`. An entry is a tuple of labels,
            such as a node and a community, and is empty for a single number.

        Example:
            >>> bh.sample(events, model).hyperparameters()["name"].tolist()[:3]
            ['inclusion', 'self_inclusion', 'scale']
        """
        rows = []
        for name, values in (self._hyperparameters | self._shape_draws).items():
            flat = values.reshape(self._samples[0].shape[0], -1).astype(float)
            entries = itertools.product(*entry_labels(name, values, self._layout, self.model).values())
            summaries = flat.mean(axis=0), *np.quantile(flat, _checks.tails(level), axis=0)
            rows += [(name, *row) for row in zip(entries, *summaries, strict=True)]
        return pd.DataFrame(rows, columns=["name", "entry", "mean", "lower", "upper"])

    def draw(self, index: int) -> tuple[Hawkes, Params]:
        """One draw's model and coefficients, for `simulate` or `log_likelihood`. Chains are laid end to end.

        Example:
            >>> again = bh.simulate(*bh.sample(events, model).draw(0), end=100)
        """
        return self._model_at(index), self._layout.columns.unpack(self._coefficients_at(index))

    def spectral_radii(self, draws: int = 200) -> np.ndarray:
        """The spectral radius in each of at most `draws` evenly spaced draws.

        Example:
            >>> bh.sample(events, model).spectral_radii(50).shape
            (50,)
        """
        return self._radii(self._spaced(draws))

    def to_arviz(
        self,
        events: Events | None = None,
        *,
        blocks: int | str | None = None,
        edges: Any = None,
        predictive: bool = False,
    ) -> Any:
        """The draws as ArviZ wants them: an `InferenceData` under ArviZ 0.x, a `DataTree` from 1.0 on.

        The posterior has `weight` (chain, draw, target, source), `baseline`, and whatever else was
        sampled. The draws are made dense, which takes 8 · chains · draws · nodes² bytes, unless `edges` are given.

        Args:
            events: The fitted events. They add the group `log_likelihood` that `az.loo` and `az.compare`
                need: `events` (chain, draw, block, target), each given all earlier events.
            blocks: The number of equal parts of the observed time, 50 by default, or "trials".
            edges: Only these, for a large network: (source, target) pairs, or rows of `edges()`. The posterior then
                has `weight` (chain, draw, edge), and no weights by basis function or of the nuisance kernel.
            predictive: With `events`, add the groups `prior`, of 500 draws, and `prior_predictive` and
                `posterior_predictive`, with counts `events` (chain, draw, block, target). As an approximation, a
                count is Poisson about the compensator of the observed past. Also add `log_prior`, for power-scaling.
                It has only the prior's top level, up to constants: the baseline, each sampled hyperparameter, and what
                depends on none of those.

        Example:
            >>> bh.sample(events, model).to_arviz().posterior["weight"].dims
            ('chain', 'draw', 'target', 'source')
        """
        shape = (self.settings["chains"], self.settings["draws"])
        columns = self._layout.columns
        if edges is None:
            size = self._samples[0].dtype.itemsize * np.prod(shape) * columns.n_nodes * (columns.size + columns.n_nodes)
            require_memory(
                1.5 * size, "Every edge's draws", "Export some, as in edges=result.edges().query('selected')."
            )
            coefficients = np.zeros((np.prod(shape), columns.n_nodes, columns.size), self._samples[0].dtype)
            for target in range(columns.n_nodes):
                coefficients[:, target] = self._draws(target)
            variables = network_variables(self._layout, coefficients.reshape(*shape, *coefficients.shape[1:]))
        else:
            variables = edge_variables(self._layout, self._samples, shape, edges)
        return inference_data(
            self._layout,
            variables,
            self._hyperparameters | self._shape_draws,
            self._stats,
            self.model,
            {
                "sampler": self.settings["sampler"],
                "approximate": int(self.approximate),
                "converged": int(self.converged),
            },
            observation_groups(self, events, blocks, predictive, edges),
        )

    @property
    def _least_weight(self) -> float | None:
        """The default of `min_weight`, or None where the model's `min_z` decides."""
        if self._floors is not None:
            return None
        return 0.0 if self._exact_zeros else _THRESHOLD * self._layout.weight_unit

    def _summary(self, target: int, by_mark: bool, tails: list[float], min_weight: float | None) -> np.ndarray:
        """The interval, the chance of each sign and their sum's error (5, source, channel), from the sparse draws."""
        columns, samples = self._layout.columns, self._samples[target]
        width = columns.n_basis * (1 if by_mark else columns.n_channels)
        count = (columns.size - columns.n_always_on) // width
        adder = scipy.sparse.kron(scipy.sparse.eye_array(count), np.ones((width, 1)), format="csr")
        weights = (samples[:, columns.n_always_on :] @ adder).tocsc()
        summary = np.zeros((5, count))
        units, least = least_effect(None if self._floors is None else self._floors[target], min_weight)
        sizes = samples.multiply(1 / units).tocsr()[:, columns.n_always_on :] @ adder if np.ndim(units) else weights
        summary[2:4] = [(sign * sizes > least).sum(axis=0) / samples.shape[0] for sign in (1, -1)]
        summary[4] = probability_errors((abs(sizes) > least).tocsc(), self.settings["chains"])
        # An edge that is on in fewer draws than a tail holds has the interval from zero to zero.
        often = np.flatnonzero(np.diff(weights.indptr) >= tails[0] * (samples.shape[0] - 1))
        summary[:2, often] = np.quantile(weights[:, often].toarray(), tails, axis=0)
        return summary.reshape(5, columns.n_nodes, -1)

    def _draws(self, target: int) -> np.ndarray:
        draws = self._samples[target].toarray()
        return draws if self._ties is None else draws[:, self._layout.columns.held_in(self._ties[target])]

    def _radii(self, indices: np.ndarray) -> np.ndarray:
        ratios, size = self._offspring, self._layout.columns.n_baseline
        factors = np.ones((indices.size, 1)) if ratios is None else np.pad(ratios[indices], ((0, 0), (size, 0)))
        return np.array(
            [self._layout.spectral_radius(self._coefficients_at(k) * x) for k, x in zip(indices, factors, strict=True)]
        )

    def _with_offspring(self, problem: Problem) -> Self:
        """A weight is a number of offspring whatever the shapes, unless marks scale it or its kernel is unusual."""
        usual = all(x.marks is None and x.kernel.additive and not x.kernel.heavy_tailed for x in self.model.terms)
        if usual or not self._shape_draws:
            return self
        first, indices = self._layout.columns.n_baseline, np.arange(self._samples[0].shape[0])
        ratios = np.ones((indices.size, self._layout.columns.size - first), np.float32)
        typical = self._layout.offspring[0, first:]
        for model, own in self._shape_groups(indices):
            ratios[own] = offspring(problem.with_model(model))[0, first:] / np.where(typical > 0, typical, 1.0)
        return replace(self, _offspring=ratios)

    def _spaced(self, most: int) -> np.ndarray:
        total = self._samples[0].shape[0]
        return np.linspace(0, total - 1, min(_checks.whole("draws", most, 1), total)).round().astype(int)

    def _coefficients_at(self, index: int) -> np.ndarray:
        index = range(self._samples[0].shape[0])[index]
        coefficients = np.zeros_like(self._coefficients)
        for row, samples in zip(coefficients, self._samples, strict=True):
            stored = slice(*samples.indptr[index : index + 2])
            row[samples.indices[stored]] = samples.data[stored]
        if self._ties is None:
            return coefficients
        return np.take_along_axis(coefficients, self._layout.columns.held_in(self._ties), axis=1)

    def _model_at(self, index: int) -> Hawkes:
        shapes = {k: plain(v.reshape(-1, *v.shape[2:])[index]) for k, v in self._shape_draws.items()}
        return with_shapes(self.model, shapes)

    def _shape_groups(self, indices: np.ndarray) -> list[tuple[Hawkes, np.ndarray]]:
        if not self._shape_draws:
            return super()._shape_groups(indices)
        shapes = np.hstack([v.reshape(self._samples[0].shape[0], -1)[indices] for v in self._shape_draws.values()])
        _, firsts, group = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
        return [(self._model_at(indices[first]), np.flatnonzero(group == k)) for k, first in enumerate(firsts)]

    def _target_groups(self, indices: np.ndarray) -> list[tuple[Hawkes, list[np.ndarray]]]:
        """As `_shape_groups`, with the places for each target. Each one's own decays need far fewer models so."""
        if {shape_of(self.model, label)[1] for label in self._shape_draws} != {"target"}:
            return [(model, [own] * len(self.names)) for model, own in self._shape_groups(indices)]
        flat = {label: values.reshape(-1, *values.shape[2:])[indices] for label, values in self._shape_draws.items()}
        table, targets = np.dstack([x.reshape(*x.shape[:2], -1) for x in flat.values()]), range(len(self.names))
        ranks = [np.unique(table[:, target], axis=0, return_inverse=True)[1] for target in targets]
        places = [[np.flatnonzero(own == min(k, own.max())) for own in ranks] for k in range(np.max(ranks) + 1)]
        firsts = ([own[0] for own in each] for each in places)
        models = (with_shapes(self.model, {k: x[at, targets].astype(float) for k, x in flat.items()}) for at in firsts)
        return [*zip(models, places, strict=True)]

    def _curve(self, axis: str, points: np.ndarray, values: np.ndarray, level: float) -> pd.DataFrame:
        lower, upper = np.quantile(values, _checks.tails(level), axis=0)
        return super()._curve(axis, points, values, level).assign(lower=lower, upper=upper)

    def _facts(self) -> dict[str, str]:
        settings = self.settings
        name = "your own" if self.prior is None else settings["sampler"]
        sampler = f"{name}, {settings['chains']} chains of {settings['draws']} draws"
        facts = {
            "sampler": "svi: an APPROXIMATION, with intervals that are too narrow" if self.approximate else sampler
        }
        facts["prior"] = "your own" if self.prior is None else repr(self.prior)
        if self._exact_zeros and self._hyperparameters:
            facts["prior"] += ", typical of what was sampled"
        if "recordings" in settings:
            facts["prior"] = f"learned from {settings['recordings']} recordings, of which this is one"
        if self.plugged_in:
            facts["plugged in"] = ", ".join(self.plugged_in)
        facts |= super()._facts()
        if not self._exact_zeros:
            least = "the model's min_z standard errors" if self._least_weight is None else f"{self._least_weight:.2g}"
            facts["probability"] = f"that a weight exceeds {least} in size, since under this prior none is exactly zero"
        if self.approximation_error:
            facts["likelihood"] = f"approximated by summaries, to {max(self.approximation_error, 0.01):.2f} nats"
        elif "approximation_error" in self._stats and not self.quadrature_error:
            facts["likelihood"] = "exact"
        if len(self.names) <= 200:
            lower, upper = np.quantile(self.spectral_radii(100), _checks.tails(0.95))
            facts["spectral radius"] += f" (95% of draws from {lower:.3f} to {upper:.3f})"
        if not self.approximate:
            facts["mixing"] = f"R-hat up to {self._mixing[:, 0].max():.3f}, ESS down to {self._mixing[:, 1].min():.0f}"
        return facts


def within_fdr(probability: np.ndarray, fdr: float) -> np.ndarray:
    """The largest set above a cut-off whose mean chance of being false is within `fdr`. Ties stay together."""
    ranked = np.sort(probability)[::-1]
    passes = (np.cumsum(1 - ranked) <= fdr * np.arange(1, ranked.size + 1)) & (np.diff(ranked, append=0.0) < 0)
    return probability >= (ranked[passes].min() if passes.any() else np.inf)

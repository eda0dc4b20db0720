"""What every result has."""

import html
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.conversions import as_numbers
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.findings import Finding
from bayes_hawkes.data.labels import counted
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import memberships, offspring, weight_unit
from bayes_hawkes.model.baselines import Moments
from bayes_hawkes.model.hawkes import Hawkes, Params
from bayes_hawkes.results import storage


@dataclass(frozen=True, eq=False)
class Layout:
    """What a result keeps of its problem in order to read its coefficients."""

    names: tuple[Any, ...]
    channels: tuple[str, ...]
    columns: Columns
    counts: np.ndarray  # (node,)
    allowed: np.ndarray  # (target, source): the candidates whose nodes both have events
    offspring: np.ndarray  # (target, column): events caused per source event and unit of coefficient
    weight_unit: float
    pools: np.ndarray | None = None  # (pool, node)
    clock: tuple[Any, ...] | None = None  # of events that came with dates or durations
    # The next three tell the fitted events from others. Results that were saved in format 3 or before lack them.
    mean_times: np.ndarray | None = None  # (node,), since the trial's start
    windows: np.ndarray | None = None  # (trial, 2): each one's length and end
    trials: tuple[Any, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Layout":
        events, columns = problem.events, problem.columns
        return cls(
            events.names,
            problem.edges.channel_names(events, columns.n_channels),
            columns,
            events.counts,
            problem.allowed,
            offspring(problem),
            weight_unit(problem),
            memberships(problem),
            events._clock.described(),
            **signature(events),
        )

    def index(self, name: Any) -> int:
        labels = [str(label) for label in self.names]
        if str(name) not in labels:
            raise ValueError(f"There is no node {name!r}. The nodes are {self.listed(range(len(labels)))}.")
        return labels.index(str(name))

    def listed(self, nodes: Any, most: int = 8) -> str:
        """Node names for a message."""
        names = [repr(self.names[node]) for node in nodes]
        return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")

    def spectral_radius(self, coefficients: np.ndarray) -> float:
        """Of the matrix of excitation, for coefficients (target, column). Inhibition is left out."""
        return float(np.abs(np.linalg.eigvals(np.maximum(self.effects(coefficients), 0.0))).max())

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """The events that one of a source causes, through edges and always-on terms: (target, source)."""
        columns, effects = self.columns, coefficients * self.offspring
        matrix = columns.by_edge(effects).sum(axis=(2, 3))
        slow = columns.by_source(effects).sum(axis=2)
        return matrix + (slow if self.pools is None else slow @ self.pools)


def signature(events: Events) -> dict[str, Any]:
    """The fields of a `Layout` that identify its events."""
    means = np.bincount(events.nodes, events.elapsed, events.n_nodes) / np.maximum(events.counts, 1)
    return {
        "mean_times": means,
        "windows": np.column_stack([events.durations, events._ends]),
        "trials": events.trial_names,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """A fitted network.

    Attributes:
        model: The model, with its learned shapes filled in.
        converged: False if the solver or the chains failed their checks.
        warnings: The text of every warning that was issued.
        shapes: For each learned shape, "plugged in" or "sampled".
        quadrature_error: How far a finer quadrature moves any weight, in standard errors; zero if exact.
        settings: The arguments that the result was made with.
        choices: In sentences, what "auto" chose and why.
        findings: What was found in the events. Each has a `kind` ("clock", "repeats", "overlap", "waits",
            "placeholder" or "reading"), a `text`, and the `labels` and `values` that it concerns.
    """

    model: Hawkes
    converged: bool
    warnings: tuple[str, ...] = ()
    shapes: dict[str, str]
    quadrature_error: float
    settings: dict[str, Any]
    choices: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    _layout: Layout
    _coefficients: np.ndarray  # (target, column)
    _floors: np.ndarray | None = None  # (target, column): the weight that is the model's `min_z`
    _stand_ins: np.ndarray | None = None  # (target, source): the level that replaces a source while it is not watched

    @property
    def names(self) -> tuple[Any, ...]:
        """The nodes, in the order of the axes of `params`."""
        return self._layout.names

    @property
    def params(self) -> Params:
        """The estimated coefficients; for a posterior, their means."""
        return self._layout.columns.unpack(self._coefficients)

    @property
    def spectral_radius(self) -> float:
        """Of the estimated excitation. At one or more, a linear model explodes.

        A power law counts up to the observed horizon, the longest window: the events say nothing of its tail beyond.
        """
        return self._layout.spectral_radius(self._coefficients)

    @property
    def _clock(self) -> Clock:
        return Clock.of(self._layout.clock)

    @abstractmethod
    def edges(self) -> pd.DataFrame:
        """One row per candidate edge, with `source`, `target`, `weight` and `selected`."""

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one NetCDF file for `load`. An existing file is replaced whole or not at all.

        Example:
            >>> bh.fit(events, model).save("mle.nc")
        """
        storage.save(self, path)

    def to_networkx(self, **selection: Any) -> Any:
        """A `networkx.DiGraph` of all nodes and the edges that `edges(**selection)` selects, with its columns.

        Example:
            >>> graph = bh.sample(events, model).to_networkx(min_weight=0.2)
            >>> list(graph.edges)
            [('cause', 'effect')]
        """
        try:
            import networkx
        except ImportError:
            raise ImportError("to_networkx needs networkx: pip install networkx") from None
        edges = self.edges(**selection).query("selected").drop(columns="selected")
        graph = networkx.MultiDiGraph() if "mark" in edges else networkx.DiGraph()
        graph.add_nodes_from(self.names)
        graph.add_edges_from((row.pop("source"), row.pop("target"), row) for row in edges.to_dict("records"))
        return graph

    def kernel_curve(self, source: Any, target: Any, lags: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """One edge's effect on the target's predictor after a lone event whose mark factors are one.

        Args:
            source: The name of the driving node.
            target: The name of the driven node.
            lags: (lag,), in units of time; None spans the kernel, on a log scale if its time scales span decades.
            level: The mass of a posterior's pointwise band.

        Returns:
            A frame with `lag` and `value`, and for a posterior `lower` and `upper`.

        Example:
            >>> bh.fit(events, model).kernel_curve("cause", "effect", [0.0, 1.0, 2.0]).shape
            (3, 2)
        """
        j, i = self._layout.index(source), self._layout.index(target)
        if lags is None:
            lags = self.model.kernel.for_target(i).for_sources(j).lags_to_draw()
        lags = np.atleast_1d(as_numbers(self._clock, lags, "lags", length=True))
        weights = self._layout.columns.by_edge(self._draws(i))[:, j].sum(axis=1)
        groups = self._shape_groups(np.arange(len(weights)))
        values = [weights[own] @ model.kernel.for_target(i).for_sources(j).values(lags).T for model, own in groups]
        return self._curve("lag", lags, np.vstack(values), level)

    def baseline_curve(
        self, target: Any, times: Any, *, trial_index: int = 0, level: float = 0.95, as_rate: bool = False
    ) -> pd.DataFrame:
        """One node's baseline, before the link unless `as_rate`.

        Args:
            target: The node's name.
            times: (time,); with trials, counted from a trial's start.
            trial_index: The trial's position, for covariates that differ between trials.
            level: The mass of a posterior's pointwise band.
            as_rate: Give the rate with no earlier events, in events per unit of time.

        Returns:
            A frame with `time` and `value`, and for a posterior `lower` and `upper`.

        Example:
            >>> bh.fit(events, model).baseline_curve("cause", [0.0, 100.0]).columns.tolist()
            ['time', 'value']
        """
        times = np.atleast_1d(as_numbers(self._clock, times, "times"))
        basis = self.model.baseline.basis(Moments(np.full(times.size, trial_index), times))
        values = self._draws(self._layout.index(target))[:, : basis.shape[1]] @ basis.T
        return self._curve("time", times, self.model.link_function.intensity(values) if as_rate else values, level)

    def _draws(self, target: int) -> np.ndarray:
        """A target's coefficients (draw, column); a point estimate is one draw."""
        return self._coefficients[target][None]

    def _shape_groups(self, indices: np.ndarray) -> list[tuple[Hawkes, np.ndarray]]:
        """Each model that some of these draws go with, and their places among them."""
        return [(self.model, np.arange(indices.size))]

    def _curve(self, axis: str, points: np.ndarray, values: np.ndarray, level: float) -> pd.DataFrame:
        return pd.DataFrame({axis: points, "value": values.mean(axis=0)})

    def _weights(self, coefficients: np.ndarray, by_mark: bool) -> np.ndarray:
        """Sums over basis functions: (..., source, channel), with one channel unless `by_mark`."""
        sums = self._layout.columns.by_edge(coefficients).sum(axis=-1)
        return sums if by_mark else sums.sum(axis=-1, keepdims=True)

    def _table(self, by_mark: bool, **values: np.ndarray) -> pd.DataFrame:
        """The candidate edges' rows from arrays (target, source, channel)."""
        names = pd.Index(self.names)
        candidates = self.model.candidates(len(names))[:, :, None]
        index = np.nonzero(np.broadcast_to(candidates, values["weight"].shape))
        labels = {"source": names[index[1]], "target": names[index[0]]}
        if by_mark:
            labels["mark"] = pd.Index(self._layout.channels)[index[2]]
        return pd.DataFrame(labels | {name: value[index] for name, value in values.items()})

    def _lags(self, by_mark: bool) -> np.ndarray:
        """Each edge's typical lag (target, source, channel): the geometric mean over its basis functions, by weight.

        An edge without weight takes the mix of the whole network.
        """
        sizes = np.abs(self._layout.columns.by_edge(self._coefficients))
        sizes = sizes if by_mark else sizes.sum(axis=2, keepdims=True)
        overall = sizes.sum(axis=(0, 1, 2)) if sizes.any() else 1.0
        sizes = np.where(sizes.any(axis=-1, keepdims=True), sizes, overall)
        return np.exp((sizes * np.log(self._basis_lags)[:, :, None]).sum(axis=-1) / sizes.sum(axis=-1))

    @cached_property
    def _basis_lags(self) -> np.ndarray:
        windows = self._layout.windows
        return self.model.kernel.typical_lags(len(self.names), np.inf if windows is None else windows[:, 0].max())

    def _weight_meaning(self) -> str:
        """What a weight of `edges()` is, in a sentence or two."""
        model = self.model
        text = "An edge's weight is the number of target events that one source event causes"
        if not (model.link_function.is_identity and model.kernel.additive):
            text = f"A weight is the area under an edge's kernel, before the {model.link} link"
        if model.marks is not None:
            reference = getattr(model.marks, "reference", None)
            text += ", if its mark factors are one" if reference is None else f", if its mark is {reference:.3g}"
        sites = " It adds up the effects on one site at each number of hops." * bool(model.hops)
        return f"{text}.{sites}"

    def _facts(self) -> dict[str, str]:
        """The lines of the printed summary."""
        edges = self.edges()
        facts = {
            "model": repr(self.model),
            "data": f"{self._layout.counts.sum():,} events on {counted(len(self.names), 'node')}{self._clock.in_units}",
            "edges": f"{edges['selected'].sum():,} selected of {len(edges):,} candidates",
            "spectral radius": f"{self.spectral_radius:.3f}",
        }
        if self.shapes:
            facts["learned"] = ", ".join(f"{name} ({how})" for name, how in self.shapes.items())
        if self.quadrature_error:
            facts["quadrature"] = f"approximate, to {self.quadrature_error:.2f} standard errors"
        return facts

    def _lines(self) -> list[tuple[str, str]]:
        status = ("converged", "yes" if self.converged else "NO")
        return [
            *self._facts().items(),
            *(("found", each.text) for each in self.findings if not each.warns),
            *(("chosen", text) for text in self.choices),
            status,
            *(("warning", text) for text in self.warnings),
        ]

    def __repr__(self) -> str:
        return "\n".join([type(self).__name__, *(f"  {name:<16} {text}" for name, text in self._lines())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = "".join(f"<tr><th>{name}</th>{cell.format(html.escape(text))}</tr>" for name, text in self._lines())
        edges = self.edges().query("selected").drop(columns="selected")
        strongest = edges.sort_values("weight", key=abs, ascending=False).head(10)
        strongest = strongest.assign(lag=strongest["lag"].map(self._clock.lag))
        table = strongest.to_html(index=False, float_format="{:.3g}".format) if len(edges) else ""
        return f"<b>{type(self).__name__}</b><table>{rows}</table>{table}"

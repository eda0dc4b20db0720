"""A posterior over the networks of several recordings."""

import html
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Bool, Float

from bayes_hawkes import _checks
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.labels import counted, preview
from bayes_hawkes.results import storage
from bayes_hawkes.results.export import as_arviz, labelled
from bayes_hawkes.results.posterior import Posterior, within_fdr


def counts_as_edge(kernels: Float[np.ndarray, "... basis"], floors: np.ndarray | None) -> Bool[np.ndarray, "..."]:
    """As in a posterior's `edges()`, what is under the model's `min_z` is a leftover."""
    return kernels.sum(axis=-1) != 0 if floors is None else np.abs((kernels / floors).sum(axis=-1)) > 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Mapping[Any, Posterior]):
    """What `sample_across` returns. It maps each label to that recording's `Posterior`, on the recording's own nodes.

    Draws with the same index belong together, so differences between recordings can be taken draw by draw. A
    recording's `prior`, and its ArviZ group of that name, are those of `sample` and not the study's.

    Attributes:
        labels: The recordings, in order. A label that is neither a number nor text goes by its text.
        names: The nodes of all recordings.
        ordered: Whether the recordings were taken for stretches of time.
        converged: False if the chains failed their checks.
        warnings: The text of every warning that was issued.
        settings: The arguments that it was made with, and the `iterations` after burn-in.
        choices: In sentences, what "auto" chose for all recordings together.

    Example:
        >>> study[0].names
        ('cause', 'effect')
    """

    labels: tuple[Any, ...]
    names: tuple[Any, ...]
    ordered: bool
    converged: bool
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    choices: tuple[str, ...]
    _posteriors: tuple[Posterior, ...]
    _watched: np.ndarray  # (recording, 2): the first time and the last
    _typical: scipy.sparse.csr_array  # (chain · draw, target · source); zero if it is no edge of the population
    _prevalence: scipy.sparse.csr_array  # the same; zero where `own_inclusion` holds
    _changed: np.ndarray  # (target, source, recording)
    _ever_changed: np.ndarray  # (target, source)
    _hyperparameters: dict[str, np.ndarray]  # each (chain, draw)

    def __getitem__(self, label: Any) -> Posterior:
        if str(label) not in (known := [*map(str, self.labels)]):
            raise KeyError(f"There is no recording {label!r}. The labels are {preview(self.labels)}.")
        return self._posteriors[known.index(str(label))]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def edges(self, *, fdr: float | None = None, min_weight: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """One row per recording and candidate edge between nodes that it has.

        Args:
            fdr, min_weight, level: As in `Posterior.edges`. The share of false edges is that over all recordings.

        Returns:
            `recording`, and the columns of `Posterior.edges`. If the study is ordered, also `changed`: the probability
            that the weight differs from the recording before, or from the last that had both nodes. In the first it is
            zero. A change whose time is uncertain spreads its probability over neighbouring recordings.

        Example:
            >>> study.edges().columns[[0, 1, 2, 3, -1]].tolist()
            ['recording', 'source', 'target', 'weight', 'changed']
        """
        tables = [each.edges(min_weight=min_weight, level=level) for each in self._posteriors]
        places, table = np.repeat(np.arange(len(self)), [*map(len, tables)]), pd.concat(tables, ignore_index=True)
        table.insert(0, "recording", pd.Index(self.labels)[places])
        if fdr is not None:
            table["selected"] = within_fdr(table["probability"].to_numpy(), _checks.fraction("fdr", fdr))
        return table.assign(changed=self._changed[*self._ends(table), places]) if self.ordered else table

    def population(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per candidate edge between nodes that some recording has both of.

        Args:
            level: The mass of the central intervals.

        Returns:
            `source`, `target`, the typical `weight` in recordings that have the edge, `selected`, the `probability`
            that it is an edge of the population and not just of a few subjects, and the weight's `lower` and `upper`.
            The weight and its interval include the draws in which it is not, as zeros. Then `prevalence`, the chance
            that a new subject has it, with `prevalence_lower` and `prevalence_upper`, and the number of `recordings`
            with both nodes.

            If the study is ordered, `probability` is that of an edge at any time, `weight` its mean while it is there,
            and `prevalence` the share of recordings with it. `changed` is the probability of any change.

        Example:
            >>> study.population().query("selected")[["source", "target", "recordings"]].to_numpy().tolist()
            [['cause', 'effect', 2]]
        """
        tails, size, names = _checks.tails(level), len(self.names), pd.Index(self.names)
        counts, rows = np.zeros((size, size), int), []
        for each in self._posteriors:
            counts[np.ix_(self._nodes(each), self._nodes(each))] += each.model.candidates(len(each.names))
        for target in range(size):
            weights, shares = self._population_draws(target)
            summaries = [(each.mean(axis=0), *np.quantile(each, tails, axis=0)) for each in (weights, shares)]
            rows.append([(weights != 0).mean(axis=0), *summaries[0], *summaries[1]])
        at = np.nonzero(counts)
        probability, weight, *others = np.stack(rows, axis=1)[:, at[0], at[1]]
        table = pd.DataFrame({"source": names[at[1]], "target": names[at[0]], "weight": weight})
        columns = dict(
            zip(("lower", "upper", "prevalence", "prevalence_lower", "prevalence_upper"), others, strict=True)
        )
        table = table.assign(selected=probability > 0.5, probability=probability, **columns, recordings=counts[at])
        return table.assign(changed=self._ever_changed[at]) if self.ordered else table

    def hyperparameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """How alike the recordings were learned to be.

        Args:
            level: The mass of the central interval.

        Returns:
            One row for each `name`, with `mean`, `lower` and `upper`. `inclusion` is the chance of an edge in the
            population or the first recording, and `scale` a typical weight. Subjects have the `mean_prevalence` of
            those edges, the chance `own_inclusion` of any other, and the `spread` of an edge's log weight. From one
            stretch to the next, an edge `begins`, `ends` or `resizes` with those chances. Self-edges have their own.

        Example:
            >>> study.hyperparameters()["name"].tolist()[:3]
            ['inclusion', 'self_inclusion', 'begins']
        """
        tails = _checks.tails(level)
        rows = [(name, values.mean(), *np.quantile(values, tails)) for name, values in self._hyperparameters.items()]
        return pd.DataFrame(rows, columns=["name", "mean", "lower", "upper"])

    def to_arviz(self) -> Any:
        """The draws as ArviZ wants them: an `InferenceData` under ArviZ 0.x, a `DataTree` from 1.0 on.

        The posterior has `weight` (chain, draw, recording, target, source), which is NaN where a recording lacks a
        node, `typical_weight` and `prevalence` (chain, draw, target, source), and the hyperparameters.
        Baselines and log-likelihoods are in each recording's own `to_arviz`.

        Example:
            >>> study.to_arviz().posterior["weight"].dims
            ('chain', 'draw', 'recording', 'target', 'source')
        """
        shape, size = (self.settings["chains"], self.settings["draws"]), len(self.names)
        need = 6 * np.prod(shape) * (len(self) + 4) * size**2
        require_memory(need, "Every edge's draws", "Export some of one recording, with study[label].to_arviz(edges=).")
        weights = np.full((np.prod(shape), len(self), size, size), np.nan, self._typical.dtype)
        for k, each in enumerate(self._posteriors):
            for own, target in enumerate(nodes := self._nodes(each)):
                weights[:, k, target, nodes] = each._weights(each._draws(own), False)[..., 0]
        typical, shares = np.stack([*map(self._population_draws, range(size))], axis=2).reshape(2, *shape, size, size)
        axes = ("chain", "draw", "target", "source")
        variables: dict[str, Any] = {
            "weight": ((*axes[:2], "recording", *axes[2:]), weights.reshape(*shape, *weights.shape[1:])),
            "typical_weight": (axes, typical),
            "prevalence": (axes, shares),
        }
        variables |= {name: (axes[:2], values) for name, values in self._hyperparameters.items()}
        labels = {"recording": list(self.labels), "target": list(self.names), "source": list(self.names)}
        attributes = {"sampler": "gibbs", "ordered": int(self.ordered), "converged": int(self.converged)}
        return as_arviz({"posterior": labelled(variables, labels, attributes)})

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one NetCDF file for `load`. An existing file is replaced whole or not at all.

        Example:
            >>> study.save("study.nc")
        """
        storage.save(self, path)

    def _nodes(self, posterior: Posterior) -> np.ndarray:
        return pd.Index(self.names).get_indexer(pd.Index(posterior.names))

    def _ends(self, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        return tuple(pd.Index(self.names).get_indexer(pd.Index(table[end])) for end in ("target", "source"))

    def _population_draws(self, target: int) -> Float[np.ndarray, "2 draw source"]:
        """The typical weights and the prevalences."""
        size = len(self.names)
        weights, shares = (
            x[:, target * size : (target + 1) * size].toarray() for x in (self._typical, self._prevalence)
        )
        for prefix, kind in (("", np.arange(size) != target), ("self_", np.arange(size) == target)):
            if (chance := self._hyperparameters.get(f"{prefix}own_inclusion")) is not None:
                shares = np.where(kind & (shares == 0), chance.reshape(-1, 1), shares)
        return np.array([weights, shares], float)

    def _notable(self, most: int, edges: Any = None) -> tuple[pd.DataFrame, int]:
        """Rows of `edges()` for these pairs, or for those that changed or are selected most, and how many such are.

        `row` numbers the pairs, and `place` the recordings. Self-edges come last.
        """
        table, size = self.edges(), len(self.names)
        table["row"] = np.ravel_multi_index(self._ends(table), (size, size))
        table["place"] = pd.Index(self.labels).get_indexer(pd.Index(table["recording"]))
        if edges is None:
            pairs = table.assign(own=table["source"] == table["target"], size=table["weight"].abs()).groupby("row")
            ranks = pairs[["own", "selected", "size"]].mean()
            ranks = ranks.assign(moved=self._ever_changed.ravel()[ranks.index] > 0.5).query("selected > 0 or moved")
            order = ranks.sort_values(["moved", "own", "selected", "size"], ascending=[False, True, False, False]).index
        else:
            codes = {str(name): code for code, name in enumerate(self.names)}
            wanted = edges[["source", "target"]].to_numpy() if isinstance(edges, pd.DataFrame) else edges
            if not len(wanted) or any(np.ndim(pair) != 1 or len(pair) != 2 for pair in wanted):
                raise ValueError("edges must hold (source, target) pairs, or rows of edges(), and one at least.")
            if unknown := [name for pair in wanted for name in pair if str(name) not in codes]:
                raise ValueError(f"There is no node {unknown[0]!r}. The nodes are {preview(self.names)}.")
            order = pd.Index([codes[str(target)] * size + codes[str(source)] for source, target in wanted]).unique()
            if not order.isin(table["row"]).all():
                raise ValueError(
                    "One of these edges is ruled out, or no recording has both of its nodes. Leave it out."
                )
        table["row"] = order[: most if edges is None else None].get_indexer(pd.Index(table["row"]))
        return table[table["row"] >= 0].sort_values(["row", "place"]), len(order)

    def _bounds(self) -> np.ndarray | None:
        """When each recording begins and ends (recording, 2), if they follow each other closely on one clock."""
        gaps, lengths = self._watched[1:, 0] - self._watched[:-1, 1], np.diff(self._watched)
        return self._watched if gaps.min() >= -1e-6 * lengths.min() and gaps.sum() <= lengths.sum() else None

    def _lines(self) -> list[tuple[str, str]]:
        edges, population, first = self.edges(), self.population(), self._posteriors[0]
        found = edges.groupby("recording")["selected"].sum()
        worst = np.vstack([each._mixing for each in self._posteriors])
        together = f"{population['selected'].sum():,} in the population"
        if self.ordered:
            together = f"{counted(int((population['changed'] > 0.5).sum()), 'edge')} changed"
        same = all(repr(each.model) == repr(first.model) for each in self._posteriors)
        lines = [
            (
                "recordings",
                f"{len(self)}{' in order' * self.ordered} [{preview(self.labels, 6)}], on {len(self.names)} nodes",
            ),
            ("model" if same else "first model", repr(first.model)),
            ("edges", f"{found.min():,} to {found.max():,} selected in a recording; {together}"),
            *([("learned", ", ".join(f"{name} (plugged in)" for name in first.shapes))] * bool(first.shapes)),
            ("mixing", f"R-hat up to {worst[:, 0].max():.3f}, ESS down to {worst[:, 1].min():.0f}"),
            *(("chosen", text) for text in self.choices),
        ]
        return [*lines, ("converged", "yes" if self.converged else "NO"), *(("warning", x) for x in self.warnings)]

    def __repr__(self) -> str:
        return "\n".join(["Study", *(f"  {name:<16} {text}" for name, text in self._lines())])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

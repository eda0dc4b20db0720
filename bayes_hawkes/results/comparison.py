"""Where results agree with each other, and with the truth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.labelled import in_node_order
from bayes_hawkes.model.hawkes import Params
from bayes_hawkes.results.base import Result

_KEYS = ["source", "target"]
_CARRIED = ["weight", "selected", "probability", "p_value", "q_value"]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare_edges` returns.

    Attributes:
        edges: One row per edge, with `<name>_weight`, `<name>_selected` and any probability or
            p-value of each result, whether all `agree`, and the `truth` if it was given.
        summary: One row per result: how many edges it `selected`, how many of them `alone`, and
            with a truth its `precision`, `recall`, `f1` and `mcc`.
        overlap: For each pair of results, the number of edges that both selected.

    Example:
        >>> bh.compare_edges(mle=bh.fit(events, model)).summary.index.tolist()
        ['mle']
    """

    edges: pd.DataFrame
    summary: pd.DataFrame
    overlap: pd.DataFrame

    def _headline(self) -> str:
        return f"The results agree on {self.edges['agree'].sum():,} of {len(self.edges):,} candidate edges."

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary.to_string(float_format='{:.3f}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.summary.to_html(float_format='{:.3f}'.format)}"


def compare_edges(*, truth: Any = None, self_edges: bool = True, **results: Result | pd.DataFrame) -> Comparison:
    """Compare named results edge by edge. Nodes are matched by name.

    Args:
        truth: The true edges: `Params`, a (target, source) matrix with labels or in the first result's node order,
            a frame with `source` and `target`, or (source, target) pairs of names.
        self_edges: Whether to include the edges from a node to itself.
        **results: Results, or tables from their `edges(...)` for another selection.

    Example:
        >>> lasso = bh.fit(events, model, penalty=bh.penalties.Lasso())
        >>> bh.compare_edges(lasso=lasso, truth=[("cause", "effect")]).summary.loc["lasso", "recall"].item()
        1.0
    """
    if not results:
        raise ValueError("Name at least one result, as in compare_edges(posterior=posterior, lasso=lasso).")
    tables = {name: _table(name, result) for name, result in results.items()}
    names = node_names(next(iter(results.values())))
    for name, result in results.items():
        if odd := set(map(str, names)) ^ set(map(str, node_names(result))):
            raise ValueError(f"{name} has other nodes than the first result, such as {min(odd)!r}. Fit the same nodes.")
    return _compared(names, tables, truth, self_edges)


def compare_tables(names: list[Any], tables: dict[str, pd.DataFrame], truth: Any, self_edges: bool) -> Comparison:
    """`compare_edges` on these nodes in this order, which a table with ruled-out edges does not tell."""
    return _compared(names, {name: _table(name, table) for name, table in tables.items()}, truth, self_edges)


def _compared(names: list[Any], tables: dict[str, pd.DataFrame], truth: Any, self_edges: bool) -> Comparison:
    labels = pd.Index(names).astype(str)
    index = pd.MultiIndex.from_product([labels, labels], names=["target", "source"]).swaplevel()
    edges = pd.DataFrame({"source": np.tile(pd.Index(names), len(names)), "target": pd.Index(names).repeat(len(names))})
    listed = np.zeros(len(index), bool)
    for name, table in tables.items():
        listed |= index.isin(table.index)
        for column in table:  # an edge that a model rules out is absent, with no p-value
            absent = {"selected": False, "weight": 0.0, "probability": 0.0}.get(str(column), np.nan)
            edges[f"{name}_{column}"] = table[column].reindex(index, fill_value=absent).to_numpy()
    if truth is not None:
        edges["truth"] = true_matrix(truth, names).ravel()
        listed |= edges["truth"].to_numpy()
    edges = edges[listed & (self_edges | (edges["source"] != edges["target"]))].reset_index(drop=True)

    chosen = pd.DataFrame({name: edges[f"{name}_selected"] for name in tables}).astype(int)
    votes = chosen.sum(axis=1)
    edges["agree"] = votes.isin([0, len(tables)])
    summary = pd.DataFrame({"selected": chosen.sum(), "alone": chosen[votes == 1].sum()})
    if truth is not None:
        summary = summary.join(chosen.apply(lambda selected: _scores(selected == 1, edges["truth"])).T)
    return Comparison(edges, summary, chosen.T @ chosen)


def true_matrix(truth: Any, names: list[Any]) -> np.ndarray:
    """Booleans (target, source) from any form of the truth."""
    size, truth = (
        len(names),
        truth.for_nodes(names).weights if isinstance(truth, Params) else getattr(truth, "weights", truth),
    )
    if isinstance(truth, pd.DataFrame) and truth.shape == (size, size) and not set(_KEYS) <= set(truth):
        truth = in_node_order(truth, names, "truth")
    if isinstance(truth, pd.DataFrame):
        if not set(_KEYS) <= set(truth):
            raise ValueError(f"truth needs the columns 'source' and 'target', but has {list(truth)}.")
        truth = list(zip(truth["source"], truth["target"], strict=True))
    if not (isinstance(truth, list | set | tuple) and all(isinstance(pair, tuple) for pair in truth)):
        matrix = np.asarray(truth)
        if matrix.shape[:2] != (size, size):
            raise ValueError(
                f"truth has shape {matrix.shape}. Give a {size} by {size} matrix, or a list of (source, target) tuples."
            )
        return (matrix != 0).reshape(size, size, -1).any(axis=2)
    matrix, codes = np.zeros((size, size), bool), {str(name): code for code, name in enumerate(names)}
    for source, target in truth:
        if unknown := {str(source), str(target)} - codes.keys():
            raise ValueError(f"truth names the node {min(unknown)!r}, which the results lack. Add it with names=.")
        matrix[codes[str(target)], codes[str(source)]] = True
    return matrix


def node_names(result: Result | pd.DataFrame) -> list[Any]:
    if isinstance(result, pd.DataFrame):
        return pd.concat([result["target"], result["source"]]).unique().tolist()
    return list(result.names)


def _table(name: str, result: Any) -> pd.DataFrame:
    table = result.edges() if isinstance(result, Result) else result
    if not isinstance(table, pd.DataFrame) or not {*_KEYS, "selected"} <= set(table) or "mark" in table:
        raise TypeError(f"{name} must be a result, or its edges() table with one row per edge.")
    return table.astype(dict.fromkeys(_KEYS, str)).set_index(_KEYS).filter(_CARRIED)


def _scores(selected: pd.Series, truth: pd.Series) -> pd.Series:
    hits, false, missed, rest = (float((a & b).sum()) for a in (selected, ~selected) for b in (truth, ~truth))
    spread = np.sqrt((hits + false) * (hits + missed) * (rest + false) * (rest + missed))
    ratios = {
        "precision": (hits, hits + false),
        "recall": (hits, hits + missed),
        "f1": (2 * hits, 2 * hits + false + missed),
    }
    scores = {name: top / bottom if bottom else np.nan for name, (top, bottom) in ratios.items()}
    return pd.Series(scores | {"mcc": (hits * rest - false * missed) / spread if spread else 0.0})

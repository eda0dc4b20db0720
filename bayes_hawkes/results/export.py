"""Draws with named axes, for both lines of ArviZ."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from bayes_hawkes.data.events import Events
from bayes_hawkes.likelihood.pointwise import TimeBlocks
from bayes_hawkes.likelihood.problem import Problem, warn_of_ticks
from bayes_hawkes.model.hawkes import Hawkes, shape_of
from bayes_hawkes.model.part import NODE_AXES
from bayes_hawkes.results.base import Layout, Result
from bayes_hawkes.results.matching import fitted_events
from bayes_hawkes.results.predictive_groups import from_prior, log_prior, posterior_counts
from bayes_hawkes.results.scoring import log_likelihoods
from bayes_hawkes.results.stand_ins import with_stand_ins

_DRAW = ("chain", "draw")
_BLOCKS = 50
_AXES = {
    "basis_inclusion": ("kind", "basis"),
    "nuisance_mean": ("nuisance_kind", "nuisance_basis"),
    "nuisance_scale": ("nuisance_kind", "nuisance_basis"),
    "membership": ("node", "community"),
    "community_inclusion": ("target_community", "source_community"),
}


def network_variables(layout: Layout, coefficients: np.ndarray) -> dict[str, Any]:
    """From coefficients (chain, draw, target, column)."""
    columns = layout.columns
    parts, edge = columns.split(coefficients), (*_DRAW, "target", "source")
    variables: dict[str, Any] = {
        "weight": (edge, columns.by_edge(coefficients).sum(axis=(-2, -1))),
        "baseline": ((*_DRAW, "target", "baseline_basis")[: parts["baseline"].ndim], parts["baseline"]),
    }
    axes = ("mark",) * (columns.n_channels > 1) + ("basis",) * (columns.n_basis > 1)
    if axes:
        variables["basis_weight"] = ((*edge, *axes), parts["weights"])
    if "nuisance" in parts:
        sources = "pool" if columns.n_pools else "source"
        variables["nuisance"] = (
            (*_DRAW, "target", sources, "nuisance_basis")[: parts["nuisance"].ndim],
            parts["nuisance"],
        )
    return variables


def edge_pairs(edges: Any, name: str) -> list[Any]:
    """(source, target) names, from a user's pairs or rows of `edges()`."""
    pairs = list(zip(edges["source"], edges["target"], strict=True)) if isinstance(edges, pd.DataFrame) else list(edges)
    if any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"{name} must hold (source, target) pairs, as in [('a', 'b')], or rows of edges().")
    return pairs


def edge_variables(layout: Layout, samples: Sequence[Any], shape: tuple[int, int], edges: Any) -> dict[str, Any]:
    """The baselines, and only these edges' weights, from each target's sparse draws."""
    if not (pairs := edge_pairs(edges, "edges")):
        raise ValueError("edges must hold (source, target) pairs, or rows of edges(), and one at least.")
    columns, labels = layout.columns, np.array([f"{source} → {target}" for source, target in pairs])
    places = columns.by_edge(np.arange(columns.size)).reshape(columns.n_nodes, -1)
    weights = [samples[layout.index(target)][:, places[layout.index(source)]].sum(axis=1) for source, target in pairs]
    levels = np.stack([own[:, : columns.n_baseline].toarray() for own in samples], axis=1).reshape(
        *shape, len(samples), -1
    )
    levels = levels[..., 0] if columns.n_baseline == 1 else levels
    return {
        "weight": xr.DataArray(np.stack(weights, axis=-1).reshape(*shape, -1), {"edge": labels}, (*_DRAW, "edge")),
        "baseline": ((*_DRAW, "target", "baseline_basis")[: levels.ndim], levels),
    }


def inference_data(
    layout: Layout,
    variables: dict[str, Any],
    others: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    model: Hawkes,
    attributes: dict[str, Any],
    observations: dict[str, dict[str, Any]] | None = None,
) -> Any:
    """From the network's variables, other sampled variables and per-target statistics."""
    labels = {"target": list(layout.names), "source": list(layout.names), "mark": list(layout.channels)}
    for name, values in others.items():
        axes_labels = entry_labels(name, values, layout, model)
        variables[name], labels = ((*_DRAW, *axes_labels), values), labels | axes_labels

    summaries: dict[str, Any] = {f"{name}_by_target": ((*_DRAW, "target"), values) for name, values in stats.items()}
    if "diverging" in stats:  # ArviZ's plots expect one flag per draw
        summaries["diverging"] = (_DRAW, stats["diverging"].any(axis=-1))
    if "energy" in stats:
        # Targets are sampled apart, and a sum would hide a bad one. So this is the target of least BFMI.
        energy = stats["energy"]
        bfmi = (np.diff(energy, axis=1) ** 2).sum(axis=1) / np.maximum(energy.var(axis=1), 1e-30)
        summaries["energy"] = (_DRAW, energy[..., bfmi.min(axis=0).argmin()])
    if "acceptance_rate" in stats:
        summaries["acceptance_rate"] = (
            _DRAW,
            np.ma.masked_invalid(stats["acceptance_rate"]).mean(axis=-1).filled(np.nan),
        )
    groups = {"posterior": variables, "sample_stats": summaries, **(observations or {})}
    return as_arviz({name: labelled(group, labels, attributes) for name, group in groups.items() if group})


def observation_groups(
    posterior: Result, events: Events | None, blocks: int | str | None, predictive: bool = False, edges: Any = None
) -> dict[str, dict[str, Any]]:
    """The variables of the groups `log_likelihood` and `observed_data`, and of the `predictive` ones."""
    if events is None:
        if predictive:
            raise ValueError("Predictions are held against the events. Pass them: to_arviz(events, predictive=True).")
        if blocks is not None:
            raise ValueError("blocks= divides the events. Pass them too, as in to_arviz(events, blocks=50).")
        return {}
    if predictive and posterior.settings["prior"] is None:
        raise ValueError("The prior of your own draws is not known here. Use NumPyro's Predictive on your model.")
    events = fitted_events(posterior, events)
    warn_of_ticks(events)
    layout, posterior = posterior._layout, with_stand_ins(posterior, events)
    problem = Problem(events, posterior.model, allow_empty=True)
    tiling = TimeBlocks.of(problem.timeline, _BLOCKS if blocks is None else blocks)
    values = log_likelihoods(posterior, problem, tiling)
    counts = np.zeros(values.shape[1:], int)
    np.add.at(counts, (tiling.of_events, problem.events.nodes), ~problem.events.given)
    # Where a node was not watched, every draw has a log-likelihood of zero, and ArviZ can fit no Pareto tail to that.
    # An even spread of a billionth of a nat gives it a light tail, and changes no score.
    values = values + ~values.any(axis=0) * np.linspace(-1e-9, 1e-9, len(values))[:, None, None]
    values = values.reshape(posterior.settings["chains"], -1, *counts.shape)
    axes = (*_DRAW, "block", "target")
    groups: dict[str, Any] = {"log_likelihood": {"events": (axes, values)}}
    groups["observed_data"] = {"events": (axes[2:], counts)}
    if not predictive:
        return groups
    points, others, expected = from_prior(posterior, problem, tiling)
    # Levels that stand in for unwatched sources come last in the baseline, and are not reported.
    points = np.delete(points, slice(layout.columns.n_baseline, problem.columns.n_baseline), axis=2)
    if edges is None:
        prior = network_variables(layout, points[None])
    else:
        prior = edge_variables(layout, [*map(scipy.sparse.csr_array, points.swapaxes(0, 1))], (1, len(points)), edges)
    for name, own in others.items():
        prior[name] = (*_DRAW, *entry_labels(name, own[None], layout, posterior.model)), own[None]
    learned, by_target = log_prior(posterior, problem)
    densities = {
        name: ((*_DRAW, *entry_labels(name, own, layout, posterior.model)), own) for name, own in learned.items()
    }
    densities |= {name: ((*_DRAW, "target"), own.reshape(*values.shape[:2], -1)) for name, own in by_target.items()}
    predicted: Any = posterior_counts(posterior, problem, tiling).reshape(values.shape)
    if _arviz().__version__.startswith("0."):
        # It smooths whole numbers across nodes, and leaves ties. Noise of a millionth breaks them at random instead.
        rng = np.random.default_rng([posterior.settings["seed"], 3])
        counts, predicted = (each + 1e-6 * rng.random(each.shape) for each in (counts, predicted))
    return groups | {
        "log_prior": densities,
        "observed_data": {"events": (axes[2:], counts)},
        "posterior_predictive": {"events": (axes, predicted)},
        "prior": prior,
        "prior_predictive": {"events": (axes, expected[None])},
    }


def labelled(variables: dict[str, Any], labels: dict[str, list], attributes: dict[str, Any]) -> xr.Dataset:
    dataset = xr.Dataset(variables, attrs={"inference_library": "bayes_hawkes", **attributes})
    bare = {axis: size for axis, size in dataset.sizes.items() if axis not in dataset.coords}
    return dataset.assign_coords({axis: labels.get(str(axis), np.arange(size)) for axis, size in bare.items()})


def as_arviz(groups: dict[str, Any]) -> Any:
    az = _arviz()
    return az.InferenceData(**groups) if az.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def pareto_smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """ArviZ's log weights (draw,) and their Pareto k. That is zero if all are equal, and infinite without a tail."""
    az, tail = _arviz(), np.sort(log_ratios)[-int(min(log_ratios.size / 5, 3 * log_ratios.size**0.5)) :]
    if not np.isfinite(tail).all() or log_ratios.size < 25 or not np.ptp(tail):
        return log_ratios, 0.0 if np.isfinite(log_ratios).all() and not np.ptp(log_ratios) else np.inf
    with np.errstate(all="ignore"):
        if az.__version__.startswith("0."):
            weights, shape = az.psislw(log_ratios.copy())
        else:  # which takes log-likelihoods
            weights, shape = xr.DataArray(-log_ratios, dims="draw").azstats.psislw(dim="draw")
    return np.asarray(weights), float(shape)


def _arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import; the export works with both.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def entry_labels(name: str, draws: np.ndarray, layout: Layout, model: Hawkes) -> dict[str, list]:
    """The labels along each further axis of a hyperparameter's or a shape's draws (chain, draw, ...)."""
    known = dict.fromkeys(("target", "source", "node"), layout.names)
    known |= dict.fromkeys(("kind", "nuisance_kind"), ("others", "self"))
    sizes = zip(_AXES.get(name) or _axes(name, model), draws.shape[2:], strict=False)
    return {axis: list(known.get(axis, range(size)))[:size] for axis, size in sizes}


def _axes(name: str, model: Hawkes) -> tuple[str, ...]:
    """The axes of a hyperparameter or a shape; the caller keeps as many as it has."""
    if not name.endswith("decay"):
        return ("target",)
    share = shape_of(model, name)[1]
    return (*("target", "source")[: NODE_AXES[share]], name.replace("decay", "basis"))

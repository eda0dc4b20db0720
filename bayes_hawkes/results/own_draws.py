"""The draws of a user's own model, checked and put into the fields of a `Posterior`."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from bayes_hawkes._arrays import plain
from bayes_hawkes.data.events import Events
from bayes_hawkes.data.labelled import labels_of, positions
from bayes_hawkes.likelihood.columns import checked_coefficients
from bayes_hawkes.likelihood.problem import Problem, warn_of_ticks
from bayes_hawkes.likelihood.reshaping import require_shapes
from bayes_hawkes.model.hawkes import Hawkes, Params, require_concrete, shape_label, with_shapes
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.diagnostics import mixing, target_mixing


def own_fields(
    events: Events, model: Hawkes, parts: Mapping[str, Any], shapes: Mapping[str, Any]
) -> tuple[Problem, dict[str, Any], list[str]]:
    """The problem at the median shapes, the fields, and any failure to mix. `parts` are named as in `Params`."""
    require_concrete(model)
    first = Problem(events, model)
    warn_of_ticks(events)
    given = {
        name: _in_order(name, each, events) for name, each in (*parts.items(), *shapes.items()) if each is not None
    }
    lead = given["baseline"].shape[:2]
    for name, values in given.items():
        if (
            values.ndim < {"baseline": 3, "weights": 4, "nuisance": 4}.get(name, 2)
            or values.shape[:2] != lead
            or 0 in lead
        ):
            raise ValueError(
                f"{name} has shape {values.shape}, and baseline {given['baseline'].shape}. All draws must be led by "
                "the same (chain, draw), as those of mcmc.get_samples(group_by_chain=True) are."
            )
    drawn = {name: given.pop(name) for name in shapes}
    problem = first.with_model(_at_medians(first, drawn))
    columns = problem.columns
    each = (Params(**{name: values[at] for name, values in given.items()}) for at in np.ndindex(lead))
    points = np.array([checked_coefficients(problem.model, columns, own) for own in each])
    on = columns.by_edge(points).any(axis=(3, 4))
    found = [target_mixing(columns, own.reshape(*lead, -1)) for own in points.swapaxes(0, 1)]
    fields = {
        "model": problem.model,
        "converged": True,
        "shapes": dict.fromkeys(drawn, "sampled"),
        "quadrature_error": 0.0,
        "settings": {"sampler": "own", "prior": None, "chains": lead[0], "draws": lead[1], "seed": 0},
        "prior": None,
        "_layout": Layout.of(problem),
        "_coefficients": points.mean(axis=0),
        "_exact_zeros": bool((on.any(axis=0) & ~on.all(axis=0)).any()),  # some edge comes and goes
        "_samples": tuple(map(scipy.sparse.csr_array, points.swapaxes(0, 1))),
        "_stats": {},
        "_hyperparameters": {},
        "_shape_draws": drawn,
        "_mixing": np.array(found),
    }
    labels = [f"the target {name!r}" for name in events.names]
    of_shapes = {name: mixing(values.reshape(*lead, -1)) for name, values in drawn.items() if np.ptp(values)}
    return problem, fields, [*_failures(dict(zip(labels, found, strict=True)) | of_shapes)]


def _in_order(name: str, values: Any, events: Events) -> np.ndarray:
    """Plain numbers. An array of xarray's is matched to the nodes by the labels of its `target` and `source`."""
    if isinstance(values, xr.DataArray):
        values = values.transpose("chain", "draw", "target", "source", ..., missing_dims="ignore")
        for axis in {"target", "source"} & set(values.indexes):
            if labels := labels_of(values.indexes[axis]):
                values = values.isel({axis: positions(labels, events.names, name)})
    if not np.isfinite(values := np.asarray(values, float)).all():
        raise ValueError(f"The draws of {name} hold {values[~np.isfinite(values)][0]}. Give finite numbers.")
    return values


def _at_medians(problem: Problem, drawn: dict[str, np.ndarray]) -> Hawkes:
    model = problem.model
    bounds = {shape_label(role, k): x for role, part in model._shaped.items() for k, x in part.smooth_shapes.items()}
    for name, values in drawn.items():
        if name not in bounds:
            raise ValueError(f"The model has no shape {name!r} to take draws of. Its shapes are {sorted(bounds)}.")
        if values.min() <= bounds[name]:
            raise ValueError(f"A draw of {name} is {values.min():g}, and each must be over {bounds[name]:g}.")
    model = with_shapes(model, {name: plain(np.median(values, axis=(0, 1))) for name, values in drawn.items()})
    require_shapes(model.unknowns(problem.timeline))
    return model


def _failures(found: dict[str, Any]) -> Iterator[str]:
    if failed := {name: each for name, each in found.items() if each.failed}:
        r_hat, ess = np.array([*failed.values()]).T
        yield (
            f"The draws have not mixed for {', '.join([*failed][:8])} (R-hat up to {r_hat.max():.2f}, ESS down to "
            f"{ess.min():.0f}). Run your sampler for longer."
        )

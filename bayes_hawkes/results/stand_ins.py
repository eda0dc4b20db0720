"""Taking the levels that stood in for unwatched sources out of a result, which then describes the whole network."""

import dataclasses
from typing import Any

import numpy as np


def without_stand_ins(result: Any) -> Any:
    baseline, layout = result.model.baseline, result._layout
    if not baseline.stand_ins:
        return result
    columns = layout.columns._replace(n_baseline=baseline.inner.n_basis)
    kept = np.delete(np.arange(layout.columns.size), np.arange(columns.n_baseline, baseline.n_basis))
    changes = {
        "model": result.model._with(baseline=baseline.inner),
        "_layout": dataclasses.replace(layout, columns=columns, offspring=layout.offspring[:, kept]),
        "_coefficients": result._coefficients[:, kept],
        "_floors": None if result._floors is None else result._floors[:, kept],
    }
    if hasattr(result, "_samples"):
        changes["_samples"] = tuple(samples[:, kept] for samples in result._samples)
    if errors := getattr(result, "standard_errors", None):
        own = errors["baseline"][:, : columns.n_baseline]
        changes["standard_errors"] = errors | {"baseline": own[:, 0] if columns.n_baseline == 1 else own}
    return dataclasses.replace(result, **changes)

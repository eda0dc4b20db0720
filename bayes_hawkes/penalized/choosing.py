"""The papers' rules for the parts of a model that are picked from a list."""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes import _checks
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model import kernels
from bayes_hawkes.model.hawkes import Hawkes, require_concrete
from bayes_hawkes.model.part import Part
from bayes_hawkes.penalized.fitting import fit
from bayes_hawkes.penalized.penalties import GroupLasso, Lasso
from bayes_hawkes.penalized.task import Estimator, Task
from bayes_hawkes.results.fit import Fit


def choose_window(events: Events, model: Hawkes, *, ratio: float = 0.7, steps: int = 8, **options: Any) -> Fit:
    """Gao, Zhang and Zhou's rule: narrow the window until the penalized fit's likelihood falls.

    Args:
        events: The observed events.
        model: With a `kernels.Window`, whose width is the widest to try.
        ratio: Of each width to the one before.
        steps: The most times to narrow it.
        **options: For `fit`. The penalty is by default `Lasso()`.

    Returns:
        The fit at the chosen width. Its `search` has each `width` tried and its `log_likelihood`.

    Example:
        >>> fit = bh.choose_window(events, bh.presets.gao(width=3.0))
        >>> fit.search.columns.tolist()
        ['width', 'log_likelihood']
    """
    require_concrete(model, "presets.gao(width=3.0)")
    if not isinstance(model.kernel, kernels.Window) or model.kernel.width is None:
        raise ValueError(f"The kernel must be a Window of the widest width to try, got {model.kernel!r}.")
    widths = model.kernel.width * _checks.fraction("ratio", ratio) ** np.arange(_checks.whole("steps", steps, 1) + 1)
    options = options if "prior" in options else {"penalty": Lasso()} | options
    _refuse_checkpoint(options)
    fits: list[Fit] = []
    for width in widths:
        kernel = dataclasses.replace(model.kernel, width=width)
        fits.append(fit(events, dataclasses.replace(model, kernel=kernel), **options))
        if len(fits) > 1 and fits[-1].log_likelihood < fits[-2].log_likelihood:
            break
    search = pd.DataFrame({"width": widths[: len(fits)], "log_likelihood": [f.log_likelihood for f in fits]})
    return dataclasses.replace(max(reversed(fits), key=lambda each: each.log_likelihood), search=search)


def choose_basis_sizes(
    events: Events,
    model: Hawkes,
    *,
    baseline: Sequence[int] | None = None,
    kernel: Sequence[int] | None = None,
    **options: Any,
) -> Fit:
    """Cai, Zhang and Guan's rule for the numbers of splines, by BIC on a first selection of edges.

    Edges are selected once, at the largest sizes. Each pair of sizes is then fitted on those edges
    without a penalty, and scored by the BIC summed over the targets. Its sample size is a target's
    number of events, or under `select="cai"` the observed time, as in the paper.

    Args:
        events: The observed events.
        model: With splines for the parts to be sized; their own sizes are ignored.
        baseline: The sizes to try for a `baselines.BSpline` or `Periodic`; None keeps the baseline.
        kernel: The sizes to try for a `kernels.BSpline`; None keeps the kernel.
        **options: For `fit`; by default least squares with `GroupLasso()` and `select="gic"`.

    Returns:
        The fit at the chosen sizes. Its `search` has the `baseline` and `kernel` sizes and their `bic`.

    Example:
        >>> steps = bh.Hawkes(bh.kernels.BSpline(4.0, 2, degree=0))
        >>> bh.choose_basis_sizes(events, steps, kernel=[1, 2]).model.kernel.size
        2
    """
    require_concrete(model, "presets.cai(support=0.01)")
    if baseline is None and kernel is None:
        raise ValueError("Give the sizes to try, as in baseline=[4, 6, 8] or kernel=[4, 5, 6].")
    pairs = itertools.product(_resized("baseline", model.baseline, baseline), _resized("kernel", model.kernel, kernel))
    models = [dataclasses.replace(model, baseline=first, kernel=second) for first, second in pairs]
    defaults: dict[str, Any] = {"penalty": GroupLasso(), "loss": "least_squares", "select": "gic"}
    options = options if "prior" in options else defaults | options
    _refuse_checkpoint(options)
    largest = fit(events, models[-1], **options)
    edges = largest._layout.columns.by_edge(largest._coefficients).any(axis=(2, 3))
    # Shapes that were learned on the way, such as a decay, are kept for the comparison.
    known = {role: part for role, part in largest.model._shaped.items() if role != "kernel" or kernel is None}
    workers = Workers.choose(options.get("precision"), options.get("devices"), options.get("progress", True))
    score = partial(_bic, loss=largest.settings["loss"], by_time=options.get("select") == "cai")
    scores = [sum(workers.map(score, Problem(events, dataclasses.replace(m, **known, mask=edges)))) for m in models]
    best = int(np.argmin(scores))
    sizes = {"baseline": [m.baseline.n_basis for m in models], "kernel": [m.kernel.n_basis for m in models]}
    chosen = largest if best == len(models) - 1 else fit(events, models[best], **options)
    return dataclasses.replace(chosen, search=pd.DataFrame(sizes | {"bic": scores}))


def _refuse_checkpoint(options: dict[str, Any]) -> None:
    if options.get("checkpoint") is not None:
        raise ValueError("A checkpoint folder holds one fit, and this search makes several. Leave it out.")


def _bic(problem: Problem, index: int, loss: str, by_time: bool) -> float:
    solution = Task(problem, index, Estimator(loss)).target.solve(within=1e-2)
    size = problem.durations[index] if by_time else max(problem.counts[index], 3)
    return 2 * float(solution.loss) + np.count_nonzero(solution.coefficients) * np.log(size)


def _resized(name: str, part: Part, sizes: Sequence[int] | None) -> list[Any]:
    """The part at each size, in increasing order."""
    if sizes is None:
        return [part]
    if np.ndim(sizes) != 1 or not len(sizes):
        raise ValueError(f"{name} must list the sizes to try, such as [4, 6, 8], got {sizes!r}.")
    parts = [part.resized(size) for size in sorted({_checks.whole(f"Each size in {name}", size, 1) for size in sizes})]
    if parts[0] is None:
        raise ValueError(f"{part!r} has no size to choose. Use {name}s.BSpline.")
    return parts

"""The decorrelated score test of Wang, Kolar and Shojaie, in continuous time."""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.optimize.stepwise import sparse_fit
from bayes_hawkes.penalized.fitting import fit
from bayes_hawkes.penalized.penalties import Lasso
from bayes_hawkes.penalized.selection import CRITERIA
from bayes_hawkes.preparation.entry import placeholder, prepared
from bayes_hawkes.results.base import Layout
from bayes_hawkes.results.cautions import announce
from bayes_hawkes.results.edge_tests import EdgeTests, JointTest, chi_squared_tail
from bayes_hawkes.shapes.search import learn_shapes
from bayes_hawkes.significance.decorrelation import kernel_spans, lasso_neighbours
from bayes_hawkes.significance.incoming import Incoming, assess_incoming

_ENOUGH_SPANS = 50  # a self-edge is biased by about 1 / √spans standard errors for each regressor


def score_test(
    events: Events,
    model: Hawkes | str | None = None,
    *,
    edges: Sequence[tuple[Any, Any]] | None = None,
    select: str = "bic",
    precision: str | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    client: Any = None,
    checkpoint: str | os.PathLike | None = None,
) -> EdgeTests:
    """A p-value and a confidence interval for every edge, allowing for all the other edges.

    Both are large-sample approximations, for a sparse network, and take any learned shapes as known.
    An edge with several basis functions is tested as a whole.

    Args:
        events: The observed events.
        model: A `Hawkes`, or "auto" to choose one from the events, which suits real recordings. By default it is
            the linear model with an exponential kernel whose decay is learned.
        edges: (source, target) pairs of names, chosen before seeing the data. Only these are tested,
            one by one and jointly. The other edges stay in the model.
        select: How the first fit, a lasso, picks its strength: "bic", "ebic", "gic", or "cv" for
            sequential cross-validation. Under a `Multiscale` kernel the first fit is a stepwise search instead.
            "wang" cross-validates the decorrelating lassos too, as the paper does, and is several times slower.
        precision: "float64" or "float32"; by default float64 on a CPU and float32 elsewhere.
        devices: JAX devices to spread the targets over.
        progress: Show bars for steps that take over a second.
        client: A Dask `distributed.Client` to run the targets on. The result is the same.
        checkpoint: A folder that keeps finished targets, so that the same call resumes a broken run.

    Example:
        >>> tests = bh.score_test(events, model)
        >>> tests.edges(fdr=0.01).query("selected")[["source", "target"]].values.tolist()
        [['cause', 'effect']]
        >>> bh.score_test(events, model, edges=[("cause", "effect"), ("effect", "cause")]).joint.df
        2
    """
    problem = Problem(events, placeholder(model))
    _checks.one_of("select", select, (*CRITERIA, "cv", "wang"))
    tested = problem.model.candidates(events.n_nodes)
    pairs = None if edges is None else _locate(edges, events.names, tested)
    if pairs is not None:
        tested = np.zeros_like(tested)
        tested[*pairs.T] = True

    identity = ("score_test", events, model, pairs, select)
    workers = Workers.choose(precision, devices, progress, client, checkpoint, identity)
    problem, choices, cautions = prepared(events, problem, model, workers)
    learned = learn_shapes(problem, workers, sparse=True)
    problem = learned.problem
    rule = "cv" if select == "wang" else select
    first = _stepwise(problem, workers) if problem.columns.selects_basis else _lasso(problem, rule, workers)
    with workers.context():
        layout = Layout.of(problem)
    groupings = [_groupings(problem.columns, sources, joint=pairs is not None) for sources in tested]
    assess = partial(assess_incoming, neighbours=partial(lasso_neighbours, cross_validate=select == "wang"))
    outcomes = workers.map(assess, problem, list(first.coefficients), groupings, label="Testing")

    by_edge, n_channels = _gather(outcomes, tested, "edges", 1), problem.columns.n_channels
    result = EdgeTests(
        model=problem.model,
        converged=True,
        shapes=dict.fromkeys(learned.shapes, "plugged in"),
        quadrature_error=max(first.quadrature_error, *(outcome.quadrature_error for outcome in outcomes)),
        settings={
            "method": f"{'cross-validated ' * (select == 'wang')}decorrelated score tests after {first.method}",
            "select": select,
            "precision": workers.precision,
        },
        choices=choices,
        _layout=layout,
        _coefficients=np.array([outcome.coefficients for outcome in outcomes]),
        joint=None if pairs is None else _join(outcomes, pairs),
        _tested=tested,
        _by_edge=by_edge,
        _by_mark=_gather(outcomes, tested, "marks", n_channels) if n_channels > 1 else by_edge,
    )
    failures = [*learned.failures(), *_failures(result, outcomes, first.converged)]
    return announce(result, problem, workers, failures, [*cautions, *learned.doubts(), *_doubts(result, problem)])


class _FirstFit(NamedTuple):
    method: str
    coefficients: np.ndarray  # (target, column)
    converged: bool = True
    quadrature_error: float = 0.0


def _stepwise(problem: Problem, workers: Workers) -> _FirstFit:
    """A lasso on many time scales gives nearly every pair one of them, which leaves too little to test."""
    return _FirstFit("a stepwise search", sparse_fit(problem, workers))


def _lasso(problem: Problem, select: str, workers: Workers) -> _FirstFit:
    """The lasso, silenced: whatever applies to the tests is announced with them."""
    where: dict[str, Any] = {"precision": workers.precision, "devices": workers.devices}
    if workers.client is not None:
        where["client"] = workers.client
    if workers.checkpoint is not None:
        where["checkpoint"] = workers.checkpoint.folder / "lasso"
    with warnings.catch_warnings():
        for category in (AccuracyWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        lasso = fit(problem.events, problem.model, penalty=Lasso(), select=select, progress=workers.progress, **where)
    # Its result has left out any levels that stand in for unwatched sources.
    levels = [lasso._layout.columns.n_baseline] * problem.model.baseline.stand_ins
    coefficients = np.insert(lasso._coefficients, levels, 0.0, axis=1)
    return _FirstFit(f"a lasso by {select.upper()}", coefficients, lasso.converged, lasso.quadrature_error)


def _locate(edges: Any, names: Sequence[Any], candidates: np.ndarray) -> np.ndarray:
    """The positions (edge, [target, source]) of a user's (source, target) pairs."""
    listed = list(edges) if np.iterable(edges) else []
    if not listed or not all(isinstance(p, tuple | list | np.ndarray) and len(p) == 2 for p in listed):
        raise ValueError(f"edges must be a list of (source, target) pairs such as [(0, 1)], got {edges!r}.")
    codes = {str(name): code for code, name in enumerate(names)}
    pairs: list[tuple[int, int]] = []
    for source, target in listed:
        if unknown := {str(source), str(target)} - codes.keys():
            raise ValueError(f"edges names the node {min(unknown)!r}, which is not among events.names.")
        pair = codes[str(target)], codes[str(source)]
        if not candidates[pair]:
            raise ValueError(
                f"The model's mask or self_edges=False rules out the edge from {source!r} to {target!r}. "
                "Allow it, or take it out of edges."
            )
        if pair in pairs:
            raise ValueError(f"edges lists the edge from {source!r} to {target!r} twice. List it once.")
        pairs.append(pair)
    return np.array(pairs)


def _groupings(columns: Columns, sources: np.ndarray, *, joint: bool) -> dict[str, np.ndarray]:
    """The blocks (group, edge, block) of one target's tests."""
    blocks = np.arange(columns.n_blocks).reshape(columns.n_nodes, -1)[sources]
    groupings = {"edges": blocks[:, None]}
    if columns.n_channels > 1:
        groupings["marks"] = blocks.reshape(-1, 1, 1)
    if joint:
        groupings["joint"] = blocks[None]
    return groupings


def _gather(outcomes: Sequence[Incoming], tested: np.ndarray, name: str, width: int) -> dict[str, np.ndarray]:
    """One grouping's tests as arrays (target, source, channel)."""
    kinds = {"weight": float, "standard_error": float, "statistic": float, "df": int, "few_events": bool}
    arrays: dict[str, np.ndarray] = {k: np.zeros((*tested.shape, width), kind) for k, kind in kinds.items()}
    for target in np.flatnonzero(tested.any(axis=1)).tolist():
        tests = outcomes[target].tests[name]
        error = np.sqrt(np.where(tests.identified, tests.covariance[:, 0], np.inf))
        found = (tests.weights, error, tests.statistic, tests.df, tests.few_events)
        for array, values in zip(arrays.values(), found, strict=True):
            array[target, tested[target]] = values.reshape(-1, width)
    return arrays


def _join(outcomes: Sequence[Incoming], pairs: np.ndarray) -> JointTest:
    """No two targets share an event, so their scores are uncorrelated and their statistics add."""
    weights, covariance = np.zeros(len(pairs)), np.zeros((len(pairs), len(pairs)))
    statistic, df, few_events = 0.0, 0, False
    for target in np.unique(pairs[:, 0]):
        tests, own = outcomes[target].tests["joint"], np.flatnonzero(pairs[:, 0] == target)
        own = own[np.argsort(pairs[own, 1])]
        weights[own], covariance[np.ix_(own, own)] = tests.weights[0], tests.covariance[0]
        statistic, df = statistic + float(tests.statistic[0]), df + int(tests.df[0])
        few_events |= bool(tests.few_events[0])
    return JointTest(statistic, df, float(chi_squared_tail(statistic, df)), few_events, weights, covariance)


def _failures(result: EdgeTests, outcomes: Sequence[Incoming], lasso_converged: bool) -> Iterator[str]:
    remedy = "Use fewer basis functions, or precision='float64'."
    if not lasso_converged:
        yield f"The lasso that the tests start from did not converge. {remedy}"
    if stuck := [target for target, outcome in enumerate(outcomes) if not outcome.converged]:
        yield (
            f"A refit did not converge for the targets {result._layout.listed(stuck)}, so their p-values "
            f"may be wrong. {remedy}"
        )


def _doubts(result: EdgeTests, problem: Problem) -> Iterator[str]:
    table = result.edges(fdr=0.001, correction="holm")
    if flagged := table["few_events"].sum():
        yield (
            f"{flagged:,} of {len(table):,} edges have too few events to trust their p-values and intervals; "
            "edges() marks them in few_events. Use a longer record, fewer basis functions, or sample()."
        )
    if (spans := min(kernel_spans(problem, target) for target in range(len(result.names)))) < _ENOUGH_SPANS:
        yield (
            f"The record is only {spans:.0f} times as long as the kernel's memory, so self-edges are biased down and "
            "p-values may be too small. Give the kernel a shorter time scale, or use a longer record."
        )
    if result.joint is not None and result.joint.few_events:
        yield "The joint test has too few events to trust its p-value and region. Test fewer edges at once."
    if not problem.link.signed and (negative := (table["selected"] & (table["upper"] < 0)).sum()):
        yield (
            f"{negative:,} of the edges are clearly negative, which the linear link cannot fit, so the other "
            "tests of their targets may be off. For inhibition use link='relu', 'softplus' or 'exp'."
        )

"""The stages of a point estimate: shapes, coefficients, and the refit on what was selected."""

import itertools
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from bayes_hawkes.data.labels import preview
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.gram import moment
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.optimize.proximal import Term
from bayes_hawkes.penalized.acyclic import remove_cycles
from bayes_hawkes.penalized.amplitudes import amplitudes
from bayes_hawkes.penalized.nuclear import fit_nuclear
from bayes_hawkes.penalized.options import Options
from bayes_hawkes.penalized.palm.settings import PALM
from bayes_hawkes.penalized.palm.solver import Penalized, fit_palm, starting_shapes
from bayes_hawkes.penalized.penalties import PO, Nuclear
from bayes_hawkes.penalized.task import FOLD_ENDS, Estimator, Outcome, Task, fit_targets
from bayes_hawkes.shapes.packing import Shapes
from bayes_hawkes.shapes.search import Learned, learn_shapes


class Estimate(NamedTuple):
    learned: Learned
    outcomes: list[Outcome]
    doubts: tuple[str, ...] = ()
    history: np.ndarray | None = None

    @property
    def coefficients(self) -> np.ndarray:
        return np.array([outcome.coefficients for outcome in self.outcomes], dtype=float)

    @property
    def support(self) -> np.ndarray:
        return self.learned.problem.columns.blocks(self.coefficients) != 0


def estimate(problem: Problem, options: Options, workers: Workers) -> Estimate:
    estimator, solver = options.estimator, options.solver
    if estimator.penalty and estimator.penalty.cuts:
        return _three_steps(problem, options, cast(PO, estimator.penalty), workers)
    first = _stage(problem, estimator, solver, workers, acyclic=options.acyclic)
    return _refit(problem, first, first.support, options, workers) if options.refit else first


def _stage(
    problem: Problem,
    estimator: Estimator,
    solver: PALM | None,
    workers: Workers,
    *,
    acyclic: bool = False,
    start: Shapes | None = None,
) -> Estimate:
    # A strength or weights that come from the data are settled by Newton before PALM starts.
    adapts = estimator.searches or (estimator.penalty and estimator.penalty.adapts)
    if solver is not None and not adapts and estimator.loss == "likelihood":
        learned, outcomes, history = fit_palm(
            problem, starting_shapes(problem, solver, workers), estimator, None, solver, workers
        )
        return Estimate(learned, outcomes, history=history)
    sparse = estimator.penalty is not None and estimator.penalty.selects
    start = estimator.earlier.shapes if start is None and estimator.earlier else start
    learned = learn_shapes(problem, workers, sparse=sparse, support=estimator.support, start=start)
    found = _at_shapes(learned, estimator, workers, acyclic)
    return found if solver is None else _again_by_palm(problem, found, estimator, solver, workers)


def _at_shapes(learned: Learned, estimator: Estimator, workers: Workers, acyclic: bool) -> Estimate:
    problem, doubts = learned.problem, []
    if estimator.searches and estimator.criterion is None:
        estimator = estimator._replace(prefixes=[problem.prefix(fraction) for fraction in FOLD_ENDS])
        early, whole = (np.asarray(each.totals_recipe(0).baseline) for each in (estimator.prefixes[0], problem))
        if not np.all(early[whole != 0]):
            doubts.append(
                "Cross-validation trains on the past, which says nothing of this baseline's later values, so "
                "the strengths may be badly chosen. Use select='ebic' or 'gic'."
            )
    if estimator.loss == "least_squares" and workers.client is None:
        # On all cores, before the Gram matrix asks for them one by one.
        pairs = itertools.product((problem, *estimator.prefixes), range(problem.events.n_nodes))
        workers.run([partial(moment, *pair) for pair in pairs], label="Summing features")
    if estimator.penalty and estimator.penalty.ties_targets:
        return Estimate(
            learned, fit_nuclear(problem, estimator, cast(Nuclear, estimator.penalty), workers), tuple(doubts)
        )
    outcomes = workers.map(partial(fit_targets, estimator=estimator), problem, label="Fitting", in_batches=True)
    short = [name for name, own in zip(problem.events.names, outcomes, strict=True) if own.path and own.path.cut_short]
    if short and estimator.fractions is None:
        doubts.append(
            f"For the targets {preview(short)} the weakest strength on the path was chosen, and it may shrink too "
            "much. Among bursts a path starts very high. Fit with path=np.geomspace(1, 1e-10, 100)."
        )
    if acyclic:
        outcomes, complete = remove_cycles(problem, estimator, workers, outcomes)
        if not complete:
            doubts.append(
                "There were too many cycles to search in full. The network is acyclic, but may not be the "
                "best such. A stronger penalty leaves fewer cycles."
            )
    return Estimate(learned, outcomes, tuple(doubts))


def _again_by_palm(problem: Problem, found: Estimate, estimator: Estimator, solver: PALM, workers: Workers) -> Estimate:
    terms = workers.map(partial(_term, estimator=estimator), found.learned.problem)
    penalized = Penalized(terms, [outcome.strength for outcome in found.outcomes])
    start = starting_shapes(problem, solver, workers) if estimator.loss == "likelihood" else found.learned
    learned, outcomes, history = fit_palm(problem, start, estimator, penalized, solver, workers)
    outcomes = [new._replace(path=old.path) for new, old in zip(outcomes, found.outcomes, strict=True)]
    return Estimate(learned, outcomes, found.doubts, history)


def _term(problem: Problem, index: int, estimator: Estimator) -> Term:
    return Task(problem, index, estimator).term


def _three_steps(problem: Problem, options: Options, penalty: PO, workers: Workers) -> Estimate:
    estimator, first = Estimator(options.estimator.loss), None
    if penalty.first is None:
        first = _stage(problem, estimator, options.solver, workers)
        kernel, coefficients = first.learned.problem.model.kernel, first.coefficients
    else:
        kernel, coefficients = penalty.first.model.kernel, penalty.first._coefficients
    columns = problem.columns if penalty.first is None else penalty.first._layout.columns
    with workers.context():
        support = penalty.kept(amplitudes(kernel, columns, coefficients), problem.duration)
    if options.acyclic:
        first = _stage(problem, estimator._replace(support=support), None, workers, acyclic=True)
        support = first.support
    final = _refit(problem, first, support, options, workers)
    strengths = penalty.strengths(problem.events.n_nodes, problem.duration)
    outcomes = [new._replace(strength=value) for new, value in zip(final.outcomes, strengths, strict=True)]
    return final._replace(outcomes=outcomes)


def _refit(
    problem: Problem, first: Estimate | None, support: np.ndarray, options: Options, workers: Workers
) -> Estimate:
    """Without the penalty, shapes included. It has converged only if the first stage had."""
    estimator = Estimator(options.estimator.loss, support=support)
    if first is None:
        return _stage(problem, estimator, options.solver, workers)
    start = {label: first.learned.unknowns[label].for_all(value) for label, value in first.learned.shapes.items()}
    final = _stage(problem, estimator, options.solver, workers, start=start)
    outcomes = [
        new._replace(
            strength=old.strength,
            path=old.path,
            converged=new.converged and old.converged,
            residual=new.residual if old.converged else old.residual,
        )
        for new, old in zip(final.outcomes, first.outcomes, strict=True)
    ]
    learned = final.learned._replace(converged=final.learned.converged and first.learned.converged)
    return Estimate(learned, outcomes, first.doubts, final.history)

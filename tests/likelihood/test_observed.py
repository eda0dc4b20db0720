"""Gaps, windows per node and given events, against the double loop."""

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.gram import gram_matrix, moment
from bayes_hawkes.likelihood.problem import Problem
from tests.likelihood.test_against_double_loop import possible_params
from tests.reference import LINKS, MARKS, Case, awkward_events

# By node and trial. Some edges fall on events, and node 2 is never watched in trial 0.
SPANS = {
    (0, 0): [(0, 6)],
    (0, 1): [(0, 2.0), (3.15, 6)],
    (1, 0): [(0.75, 2.45), (4.05, 5.55)],
    (1, 1): [(0, 6)],
    (2, 1): [(2.0, 4.45)],
}


def partly_watched(rng, mark_columns=2):
    whole = awkward_events(rng, mark_columns)
    rows = [(*key, *span) for key, spans in SPANS.items() for span in spans] + [(2, 0, 0, 0)]
    observed, given = pd.DataFrame(rows, columns=["node", "trial", "start", "end"]), np.arange(len(whole)) % 5 == 1
    arguments = {"trials": whole.trials, "marks": whole.marks, "start": 0, "end": 6, "names": [0, 1, 2]}
    events = bh.Events(whole.times, whole.nodes, **arguments, observed=observed, given=given)
    inside = [
        any(a <= t <= b for a, b in SPANS.get(key, []))
        for t, *key in zip(whole.times, whole.nodes, whole.trials, strict=True)
        for key in [tuple(key)]
    ]
    return events, inside & ~given


def watched_mass(case, events, params, node, trial, until=6):
    ends = [(min(a, until), min(b, until)) for a, b in SPANS.get((node, trial), [])]
    return sum(
        sign * case.compensator(events, params, trial, t)[node]
        for span in ends
        for sign, t in zip((-1, 1), span, strict=True)
        if t
    )


CASES = [
    *(Case("exponential", link) for link in LINKS),
    *(Case(kernel) for kernel in ("per-edge", "cut-power-law", "oscillating", "window")),
    Case("latest"),
    pytest.param(Case("multiscale", baseline="sum", nuisance="sum", pooled="pooled"), marks=pytest.mark.slow),
    Case("spline", baseline="covariates", marks="topics"),
    Case("steps", "exp"),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_likelihood_matches_the_double_loop(case):
    rng = np.random.default_rng(0)
    events, explained = partly_watched(rng, MARKS[case.marks][1])
    assert 4 < explained.sum() < 12
    params = possible_params(case, events, rng)
    rows = zip(events.trials[explained], events.elapsed[explained], events.nodes[explained], strict=True)
    expected = sum(np.log(case.intensity(events, params, trial, t)[node]) for trial, t, node in rows)
    expected -= sum(watched_mass(case, events, params, *key) for key in SPANS)
    assert bh.log_likelihood(events, case.model, params) == pytest.approx(expected, rel=1e-5)

    with Workers().context():  # what fits and samplers read
        problem = Problem(events, case.model)
        found = sum(design_log_likelihood(problem.design(k), row) for k, row in enumerate(problem.columns.pack(params)))
    assert found == pytest.approx(expected, rel=1e-5)
    so_far = [watched_mass(case, events, params, node, 1, 3.5) for node in range(3)]
    np.testing.assert_allclose(bh.compensator(events, case.model, params, [3.5], trial=1)[0], so_far, rtol=1e-5)


def test_least_squares_sees_only_what_was_watched():
    events, explained = partly_watched(np.random.default_rng(0))
    case, params = Case(), bh.Params([0.3, 0.4, 0.5], np.arange(9).reshape(3, 3) / 20)
    own = np.flatnonzero(explained & (events.nodes == 1))
    squares = 0.0
    for trial in 0, 1:
        for start, end in SPANS[1, trial]:
            middles = np.arange(start + 0.005, end, 0.01)  # events and edges are on this grid's borders
            squares += 0.01 * sum(case.intensity(events, params, trial, t)[1] ** 2 for t in middles)
    with Workers().context():
        problem = Problem(events, case.model)
        point = problem.columns.pack(params)[1]
        assert point @ gram_matrix(problem, 1) @ point == pytest.approx(squares, rel=1e-4)
        summed = sum(case.intensity(events, params, events.trials[k], events.elapsed[k])[1] for k in own)
        assert point @ moment(problem, 1) == pytest.approx(summed)

"""Each move alone keeps the posterior. In a whole run, the other moves could hide an error in one."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes.gibbs.groups import Group, Member
from bayes_hawkes.bayes.gibbs.review import Request, review
from bayes_hawkes.bayes.summaries.reduction import Limits
from bayes_hawkes.likelihood.poisson_rows import PoissonRows
from bayes_hawkes.likelihood.problem import Problem
from tests.bayes import test_time_scales as time_scales
from tests.bayes.helpers import pilot_of, switch_prior

CHAINS = 8000
KERNELS = {"time scales": time_scales.MODEL.kernel, "blocks": bh.kernels.Exponential([2.0, 0.5])}
PRIORS = {"time scales": time_scales.PRIOR, "blocks": bh.priors.SpikeSlab(0.4, 0.5, concentration=1, baseline_scale=1)}


def exact_draws(problem, kernel, rng, size=400_000):
    """Of target 1's posterior, by resampling draws from the prior."""
    if kernel == "time scales":
        points = time_scales.from_prior(rng, size)
    else:
        on = (rng.random((size, 2)) < 0.4).repeat(2, axis=1)
        points = np.abs(np.column_stack([rng.normal(size=size), on * rng.normal(0, 0.5, (size, 4))]))
    points = points * rng.choice([-1, 1], points.shape) if problem.link.signed else points
    rows, rate = PoissonRows.of(problem, 1), (lambda x: np.log1p(np.exp(x))) if problem.link.signed else np.abs

    def log_likelihood(part):
        rates = rate(part.astype(np.float32) @ rows.features)
        return np.log(rates[:, rows.counts > 0]).sum(axis=1) - rates @ rows.exposures - part @ rows.totals

    weights = special.softmax(np.concatenate([*map(log_likelihood, np.split(points, 200))]))
    assert 1 / (weights**2).sum() > 2 * CHAINS  # so that their own error is the smaller
    return points[rng.choice(size, CHAINS, p=weights)]


@pytest.fixture(scope="module")
def few_events(model):
    return bh.simulate(model, bh.Params([0.5, 0.3], [[0.0, 0.0], [0.4, 0.15]]), end=15)


@pytest.mark.parametrize(
    ("link", "kernel"),
    [
        pytest.param(*each, marks=[] if each == ("linear", "time scales") else [pytest.mark.slow, pytest.mark.sampler])
        for each in itertools.product(["linear", "softplus"], KERNELS)
    ],
)
def test_exact_draws_stay_exact(few_events, link, kernel):
    model = bh.Hawkes(KERNELS[kernel], link=link, knee=1.0 if link == "softplus" else None)
    problem, rng = Problem(few_events, model), np.random.default_rng(0)
    starts, prior = exact_draws(problem, kernel, rng), switch_prior(problem, PRIORS[kernel], 1, CHAINS)
    request = Request(prior.typical(0), pilot_of(starts[:128]), None, Limits(512, 512), starts[:4], None, rng)
    tuning = review(problem, 1, request, None)[1]
    assert tuning.error < 2 / np.sqrt(CHAINS)  # so that it moves no mean by more than a third of the limit below

    def moved(move):
        """The jumps of single switches are never accepted if the uniform number that decides is infinite."""
        proposals = tuning.proposals if move == "patterns" else tuning.proposals._replace(patterns=None)
        member = Member.of(problem.columns, tuning._replace(proposals=proposals), starts, 0.5, 1.0, False)
        member = member._replace(moves=(5, 0, 4) if move == "leaps" else (2, 8, 0))
        group = Group(problem.link, problem.columns, member.wishes, 1, {0: member})
        draw = group.noise.draw
        if move == "patterns":
            group.noise.draw = lambda *given: np.where(np.arange(7) == 3, np.inf, draw(*given))
        return group.advance(prior, np.ones((1, CHAINS, 1)), np.array([0.5]), rng).dense(5)[0]

    for move in ["leaps", "jumps", *["patterns"] * (tuning.proposals.patterns is not None)]:
        ends = moved(move)
        assert (np.abs(ends - starts).max(axis=1) > 0.01).mean() > 0.4, move
        change = np.hstack([1.0 * (ends != 0) - (starts != 0), ends - starts, ends**2 - starts**2])
        # The starts' own error adds up to half of the variance. One in a thousand runs of all the cases would fail.
        limit = stats.norm.isf(0.001 / 2 / 135) * change.std(axis=0) * np.sqrt(1.5 / CHAINS)
        assert (np.abs(change.mean(axis=0)) <= limit).all(), (move, change.mean(axis=0), limit)

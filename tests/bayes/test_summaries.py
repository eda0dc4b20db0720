"""A summary against the likelihood that it stands for."""

import numpy as np
import pytest

import bayes_hawkes as bh
from bayes_hawkes.bayes.runs import Schedule
from bayes_hawkes.bayes.summaries.reduction import NEGLIGIBLE, Limits, reduced
from bayes_hawkes.bayes.summaries.rows import first_draws
from bayes_hawkes.likelihood.evaluate import design_log_likelihood
from bayes_hawkes.likelihood.poisson_rows import PoissonRows, log_terms
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.scales import target_scales
from tests.bayes.helpers import reading_of, switch_prior

PRIOR = bh.priors.SpikeSlab(0.3, 0.3)
LINKS = ["linear", "softplus", *(pytest.param(link, marks=pytest.mark.slow) for link in ("exp", "relu"))]


@pytest.fixture(scope="module")
def many_events(model):
    return bh.simulate(model, bh.Params([0.5, 0.2], [[0.0, 0.0], [0.6, 0.0]]), end=12_000)


def by_summary(link, summary, points):
    """The log-likelihood of each point, up to a constant, as the format of a summary defines it."""
    rows, weights = np.array([*map(summary.predictor, points)], float), points[:, summary.always_on.shape[1] :]
    exact = np.asarray(log_terms(link, summary.counts, summary.exposures, rows[:, : summary.counts.size]), float)
    squares = (rows[:, summary.normal] ** 2).sum(axis=1) + weights**2 @ summary.residual[0, :-1, 0, 0]
    return exact.sum(axis=1) - squares / 2 + rows[:, -1]


@pytest.mark.parametrize("link", LINKS)
def test_a_summary_follows_the_full_likelihood_at_new_draws(many_events, model, link):
    problem = Problem(many_events, bh.Hawkes(model.kernel, link=link)).pointwise()
    draws, new = (first_draws(problem, 1, Schedule(4, 0, 0, seed)) for seed in (0, 1))
    reading, unit = reading_of(problem, PRIOR, 1, draws), target_scales(problem, 1).unit
    summary, expected = reduced(problem.columns, reading, unit, Limits(most=256))
    assert summary.counts.size <= 256 < reading.rows.counts.size / 4 and expected > 0

    new = draws.mean(axis=0) + (new - draws.mean(axis=0)) * (3.3 if problem.link.signed else 1)  # the posterior's width
    full = np.array([float(design_log_likelihood(problem.design(1), point)) for point in new])
    fits = by_summary(problem.link, summary, new)
    assert full.std() > NEGLIGIBLE > 2 * (full - fits).std()
    error, constant = reading_of(problem, PRIOR, 1, new).parabolas.error(fits)
    # Float32 sums of thousands of rows are good to about a hundredth.
    assert (error, constant) == pytest.approx(((full - fits).std(), np.median(full - fits)), abs=0.01)

    # Neither padding nor a change of coordinates alters it.
    prior = switch_prior(problem, PRIOR, 1).typical(0)
    for same in summary.padded(512, 64), summary.decorrelated(draws.mean(axis=0), prior.precision, prior.free):
        np.testing.assert_allclose(by_summary(problem.link, same, new), fits, atol=0.01)


def test_rows_that_a_parabola_cannot_fit_are_kept(model):
    """Node 1 has a tiny baseline, so its few events without a cause are far from quadratic in it."""
    events = bh.simulate(model, bh.Params([0.1, 0.001], [[0.0, 0.0], [3.0, 0.0]]), end=5000)
    problem = Problem(events, model)
    reading = reading_of(problem, PRIOR, 1, first_draws(problem, 1, Schedule(4, 0, 0, 0)))
    summary = reduced(problem.columns, reading, target_scales(problem, 1).unit, Limits(most=64))[0]
    lonely = np.sort(PoissonRows.of(problem, 1).features[1])[:3]
    assert summary.counts.size == 64 and lonely.max() < 0.01
    assert np.isin(lonely, summary.switched[0, 0, 0, :64]).all()


def test_few_events_are_exact_and_many_report_their_error(posterior, many_events, model, tmp_path):
    assert posterior.approximation_error == 0 and "exact" in repr(posterior)
    bh.sample(many_events, model).save(tmp_path / "many.nc")
    summarized = bh.load(tmp_path / "many.nc")
    assert summarized.converged and 0 < summarized.approximation_error < NEGLIGIBLE
    assert "approximated by summaries" in repr(summarized)
    # The log-likelihood that is recorded is the full one's, to within that error for each of the two targets.
    recorded = summarized._stats["log_likelihood"].sum(axis=-1).ravel()[:40]
    full = [bh.log_likelihood(many_events, *summarized.draw(index)) for index in range(40)]
    assert np.sqrt(np.mean((recorded - full) ** 2)) < 2 * summarized.approximation_error + 0.01


@pytest.mark.slow
@pytest.mark.sampler
def test_summaries_give_the_posterior_of_all_rows(model, monkeypatch):
    """On weak edges, whose probabilities are the most easily moved."""
    events = bh.simulate(model, bh.Params(np.full(5, 0.5), 0.04 * np.tri(5, k=-1)), end=3000)
    prior = bh.priors.SpikeSlab(0.3, 0.05)
    exact = bh.sample(events, model, prior=prior, draws=2000)
    monkeypatch.setattr(Limits, "first", lambda *_: Limits(0, 64))
    summarized = bh.sample(events, model, prior=prior, draws=2000, seed=1)
    assert exact.approximation_error == 0 < summarized.approximation_error
    first, second = exact.edges(), summarized.edges()
    doubtful = first["probability"].between(0.05, 0.95)
    scores = (first["probability"] - second["probability"]) / np.hypot(
        *(k["probability_error"] for k in (first, second))
    )
    assert doubtful.sum() >= 10 and np.abs(scores[doubtful]).max() < 4

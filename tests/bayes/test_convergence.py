"""What `converged` promises."""

import arviz as az
import numpy as np
import pytest
from bayes_hawkes.bayes.gibbs.blocks import Landmarks
from bayes_hawkes.bayes.gibbs.odds import exact_odds, screen
from bayes_hawkes.bayes.gibbs.restarts import restart_from
from scipy import special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes import failures, progress
from bayes_hawkes.bayes.diagnostics import Mixing, hyperparameter_mixing, reported_mixing
from bayes_hawkes.bayes.gibbs import chains, sampler, stopping
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from tests.bayes.helpers import block_prior

PRIOR = bh.priors.SpikeSlab(0.001, 0.3, self_inclusion=0.5)


@pytest.fixture(scope="module")
def alarms():
    """Bursts, of which six begin just after an event of "rare". Between bursts the intensity is tiny.

    The edge's z-score is then at most √6, though each of those coincidences is worth five nats.
    """
    rng, starts = np.random.default_rng(0), 5000.0 * np.arange(1, 19)
    bursts = (starts[:, None] + np.cumsum(rng.exponential(0.5, (18, 12)), axis=1)).ravel()
    causes = np.r_[bursts[:72:12] - 0.3, starts[:6] + 2000]
    return bh.Events.from_lists({"rare": np.sort(causes), "bursts": bursts}, start=0, end=100_000)


def test_exact_odds_find_what_the_quadratic_misses(alarms, model):
    problem, z = Problem(alarms, model), np.array([2e-4, 0.0, 0.9])
    design, prior = problem.design(1), block_prior(problem, PRIOR, 1)
    lags = alarms.times[alarms.nodes == 1, None] - alarms.times
    cause, own = ((np.exp(-np.abs(lags)) * (lags > 0))[:, alarms.nodes == node].sum(axis=1) for node in (0, 1))
    sizes = np.arange(0.0005, 2, 0.001)
    gains = np.log1p(sizes[:, None] * cause / (z[0] + z[2] * own)).sum(axis=1) - 12 * sizes
    expected = special.logsumexp(gains + stats.halfnorm.logpdf(sizes, scale=0.3), b=0.001) + special.logit(0.001)
    found = exact_odds(problem.columns, design, 0.1, prior, z)[0]
    assert 30 < 0.9 * expected < found[0] < expected  # a lower bound, from a coarse grid
    assert found[1] == -np.inf
    assert screen(problem.columns, design, 0.1, prior, Landmarks.at(problem.columns, z))[0] < 0.01


@pytest.fixture
def asleep(monkeypatch):
    """Every chain starts without the edge, and never visits it until a tuning says so."""
    start = sampler.start_chains

    def without(*arguments, **keywords):
        begun = start(*arguments, **keywords)
        return begun._replace(points=begun.points * [1, 0, 1], rates=begun.rates._replace(wake=np.array([1, 1e-9, 1])))

    monkeypatch.setattr(sampler, "start_chains", without)
    monkeypatch.setattr("bayes_hawkes.bayes.gibbs.tuning._SPARE_BLOCKS", 1e-9)


def test_an_edge_that_all_chains_lack_is_taken_up(alarms, model, asleep):
    posterior = bh.sample(alarms, model, prior=PRIOR)
    assert posterior.converged
    assert posterior.edges().query("source == 'rare' and target == 'bursts'")["probability"].item() == 1


def test_an_edge_that_they_still_lack_is_named(alarms, model, asleep, monkeypatch):
    tune = chains.tune
    monkeypatch.setattr(chains, "tune", lambda *given: (tune(*given)[0], given[2]))
    with pytest.warns(bh.ConvergenceWarning, match="exact Bayes factors call for in the edges 'rare' → 'bursts'"):
        assert not bh.sample(alarms, model, prior=PRIOR).converged


@pytest.mark.parametrize(("ess", "thinning"), [(20, 16), (5, 9)])
@pytest.mark.filterwarnings("ignore::bayes_hawkes.AccuracyWarning")
def test_a_run_grows_to_the_greatest_length_unless_that_cannot_be_enough(alarms, model, monkeypatch, ess, thinning):
    monkeypatch.setattr(stopping, "reported_mixing", lambda *_: (Mixing(1.0, ess), 0.0, ()))
    with pytest.warns(bh.ConvergenceWarning, match="too few effective draws"):
        posterior = bh.sample(alarms, model, prior=PRIOR, draws=100)
    assert not posterior.converged and posterior._stats["thinning"].max() == thinning


def test_only_a_chain_in_a_far_worse_mode_restarts():
    """The first two explain the events equally well, by different sources."""
    draws = np.repeat(np.array([[0.2, 0.6, 0], [0.2, 0, 0.6], [0.5, 0, 0], [0.2, 9.0, 0]])[:, None], 6, axis=1)
    fits = np.tile(np.array([-500.0, -503.0, -700.0, -3000.0])[:, None], 6)
    assert restart_from(draws, fits).tolist() == [0, 1, 0, 0]
    assert restart_from(draws[[0, 3]], fits[[0, 3]]).tolist() == [0, 0]  # in a tail, with the same edges


def test_a_restart_is_recorded(events, model, posterior, monkeypatch):
    firsts = iter([np.array([0, 0, 2, 3])])
    monkeypatch.setattr(chains, "restart_from", lambda *_: next(firsts, np.arange(4)))
    assert bh.sample(events, model).diagnostics["restarts"].sum() == 1
    assert posterior.diagnostics["restarts"].sum() == 0


def test_chains_that_disagree_on_a_reported_probability_or_on_the_nuisance_fail():
    """Each chain has the edge on throughout, but only two have it over the floor."""
    columns, draws = Columns(1, 1, 1, 1, 1), np.random.default_rng(0).normal(1.0, 0.01, (4, 500, 3))
    found, error, in_doubt = reported_mixing(columns, draws, np.full(3, 0.5))
    assert not found.failed and error < 0.001 and not in_doubt
    assert reported_mixing(columns, draws + np.array([0, 0, 1, 1])[:, None, None] * [0, 0.1, 0])[0].failed
    _, error, in_doubt = reported_mixing(columns, draws * np.array([[1, 1, 1]] * 2 + [[1, 1, 0.1]] * 2)[:, None], 0.5)
    assert error > 0.1 and in_doubt == (0,)


def test_the_split_between_time_scales_has_a_wider_limit():
    rng = np.random.default_rng(0)
    apart = (
        stats.zscore(rng.normal(size=(4, 500)), axis=1) + 0.37 * np.array([-1, -1, 1, 1])[:, None]
    )  # R-hat √(1 + 8/7 · 0.37²) = 1.075
    scales = {"basis_inclusion": rng.random((4, 500, 2, 3))}
    assert [name for name, _, fails in hyperparameter_mixing({"scale": apart}) if fails.failed] == ["scale"]
    found = hyperparameter_mixing(scales | {"scale": apart, "inclusion": apart, "self_scale": apart + 3 * np.eye(4, 1)})
    assert [name for name, _, judged in found if judged.r_hat > 1.05] == ["inclusion", "self_scale"]


def test_the_diagnostics_are_arvizs_on_the_exported_draws(posterior):
    data = posterior.to_arviz()
    for name, found, _ in hyperparameter_mixing(posterior._hyperparameters):
        assert float(az.rhat(data, var_names=[name])[name]) == pytest.approx(found.r_hat, abs=1e-3)
        assert float(az.ess(data, var_names=[name])[name]) == pytest.approx(found.ess, rel=0.1)
    assert len(posterior._hyperparameters) == 6


def test_a_rough_quadrature_counts_against_convergence(events, model, monkeypatch):
    settle = chains.settle
    monkeypatch.setattr(chains, "settle", lambda *given: settle(*given)._replace(error=0.9))
    with pytest.warns(bh.ConvergenceWarning, match="quadrature is too rough"), pytest.warns(bh.AccuracyWarning):
        assert not bh.sample(events, model).converged


@pytest.mark.slow
def test_the_stated_error_is_the_scatter_between_seeds(model):
    events = bh.simulate(model, bh.Params(np.full(4, 0.4), 0.15 * np.eye(4, k=-1) + 0.1), end=150)
    tables = [bh.sample(events, model, seed=seed).edges() for seed in range(12)]
    chances, errors = (np.array([each[name] for each in tables]) for name in ("probability", "probability_error"))
    doubtful = np.abs(chances.mean(axis=0) - 0.5) < 0.45
    ratio = chances[:, doubtful].var(axis=0, ddof=1).sum() / (errors[:, doubtful] ** 2).mean(axis=0).sum()
    # Edges that share hyperparameters err together, so only the seeds count as degrees of freedom, three times over.
    assert doubtful.sum() >= 6 and stats.chi2.ppf(0.001, 33) < 33 * ratio < stats.chi2.isf(0.001, 33)


def test_what_is_plugged_in_is_named_and_must_have_settled(events, model, monkeypatch):
    monkeypatch.setattr(sampler, "_together", lambda *_: [1])
    posterior = bh.sample(events, model)
    assert posterior.converged and "inclusion" in posterior.plugged_in and posterior.hyperparameters().empty
    assert posterior.edges()["selected"].tolist() == [False, False, True, False]
    monkeypatch.setattr(failures, "_UNSETTLED", 0.9)
    with pytest.warns(bh.ConvergenceWarning, match="plugged in had not settled"):
        assert not bh.sample(events, model).converged


def test_a_long_job_says_so_once(events, model, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_LONG", 0.0)
    bh.sample(events, model)
    assert capsys.readouterr().err.count("Quicker routes") == 1
    bh.sample_across(events.windows(2), model, ordered=True, warmup=40, draws=200)
    assert capsys.readouterr().err.count("Quicker routes") == 1

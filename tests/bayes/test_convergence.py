"""What `converged` promises."""

import arviz as az
import numpy as np
import pytest
from scipy import sparse, special, stats

import bayes_hawkes as bh
from bayes_hawkes.bayes import progress
from bayes_hawkes.bayes.gibbs import chains, review, sampler
from bayes_hawkes.bayes.gibbs.sampler import restart_from
from bayes_hawkes.bayes.summaries.parabolas import Parabolas
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.diagnostics import Mixing, hyperparameter_mixing, reported_mixing
from examples.validation.calibration import exact_rows
from tests.bayes.helpers import reading_of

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
    lags = alarms.times[alarms.nodes == 1, None] - alarms.times
    cause, own = ((np.exp(-np.abs(lags)) * (lags > 0))[:, alarms.nodes == node].sum(axis=1) for node in (0, 1))
    sizes = np.arange(0.0005, 2, 0.001)
    gains = np.log1p(sizes[:, None] * cause / (z[0] + z[2] * own)).sum(axis=1) - 12 * sizes
    expected = special.logsumexp(gains + stats.halfnorm.logpdf(sizes, scale=0.3), b=0.001) + special.logit(0.001)
    # With a shape of k, Laplace's method on the log of a gamma variable is out by 1 / 12k. Newton's stops within 0.15.
    assert reading_of(problem, PRIOR, 1, np.tile(z, (128, 1))).log_odds[0] == pytest.approx(expected, abs=0.2)
    assert expected > 30


def blind(proposals):
    """No jump proposes the first switch."""
    neighbours = np.where(proposals.neighbours == 0, 2, proposals.neighbours).astype(np.int32)
    return proposals._replace(births=proposals.births * np.float32([[0], [1], [1]]), neighbours=neighbours)


@pytest.fixture
def asleep(monkeypatch):
    """Every chain starts without the edge, and is not offered it until a review says so."""
    start = sampler.started

    def without(*arguments, **keywords):
        tuning, points = start(*arguments, **keywords)
        return tuning._replace(proposals=blind(tuning.proposals)), points * [1, 0, 1]

    monkeypatch.setattr(sampler, "started", without)


def test_an_edge_that_all_chains_lack_is_taken_up(alarms, model, asleep):
    posterior = bh.sample(alarms, model, prior=PRIOR)
    assert posterior.converged
    assert posterior.edges().query("source == 'rare' and target == 'bursts'")["probability"].item() == 1


def test_an_edge_that_they_still_lack_is_named(alarms, model, asleep, monkeypatch):
    make = review.make_proposals
    monkeypatch.setattr(review, "make_proposals", lambda *given: blind(make(*given)))
    with pytest.warns(bh.ConvergenceWarning, match="exact Bayes factors call for in the edges 'rare' → 'bursts'"):
        assert not bh.sample(alarms, model, prior=PRIOR).converged


def lagging(monkeypatch, ess):
    """Target 1 never has more than so many effective draws. Returns a list that gets each run's length and efforts."""
    mixing, run, runs = chains.Chains.mixing, chains.Chains.run, []

    def recorded(self, length, *others):
        runs.append((length, *self.efforts))
        return run(self, length, *others)

    slow = Mixing(1.0, ess), 0.0, (0,)
    monkeypatch.setattr(chains.Chains, "mixing", lambda *given: slow if given[-1] == 1 else mixing(*given))
    monkeypatch.setattr(chains.Chains, "run", recorded)
    return runs


def test_effort_goes_to_the_target_that_lags(events, model, monkeypatch):
    runs = lagging(monkeypatch, 60)
    with pytest.warns(bh.ConvergenceWarning, match="too few effective draws"):
        bh.sample(events, model, prior=PRIOR, draws=200)
    lengths, easy, hard = np.transpose(runs)
    assert hard.max() > 4 and easy.max() < 2 and lengths.sum() <= 120 + 8 * 200


def test_a_hopeless_run_gives_up_early_and_names_the_edge(events, model, monkeypatch):
    runs = lagging(monkeypatch, 2)
    with pytest.warns(bh.ConvergenceWarning) as caught:
        assert not bh.sample(events, model, prior=PRIOR, draws=200).converged
    said = " ".join(str(each.message) for each in caught)
    assert "gave up" in said and "'cause' → 'effect'" in said and "Raise draws" not in said
    assert np.sum(runs, axis=0)[0] <= 120 + 2 * 200


def test_a_summary_that_stays_poor_counts_against_convergence(events, model, monkeypatch):
    monkeypatch.setattr(Parabolas, "error", lambda *_: (1.5, 0.0))
    with exact_rows(64), pytest.warns(bh.ConvergenceWarning, match="out by up to 1.5 nats"):
        posterior = bh.sample(events, model, draws=200)
    assert not posterior.converged and posterior.approximation_error == 1.5


def test_only_a_chain_in_a_far_worse_mode_restarts():
    """The first two explain the events equally well. A chain that is simpler by as much as it fits worse stays."""
    assert restart_from(np.array([-500.0, -503, -700, -3000]), np.array([2, 2, 1, 2])).tolist() == [0, 1, 0, 0]
    assert restart_from(np.array([-500.0, -540]), np.array([5, 2])).tolist() == [0, 1]


def test_a_restart_is_recorded(events, model, posterior, monkeypatch):
    firsts = iter([np.array([0, 0, 2, 3])])
    monkeypatch.setattr(sampler, "restart_from", lambda *_: next(firsts, np.arange(4)))
    assert bh.sample(events, model).diagnostics["restarts"].sum() == 1
    assert posterior.diagnostics["restarts"].sum() == 0


def test_chains_that_disagree_on_a_reported_probability_or_on_the_nuisance_fail():
    """Each chain has the edge on throughout, but only two have it over the floor."""
    columns, draws = Columns(1, 1, 1, 1, 1), np.random.default_rng(0).normal(1.0, 0.01, (4, 500, 3))

    def watched(draws, *others, **keywords):
        return reported_mixing(columns, sparse.csr_array(draws.reshape(-1, 3)), 4, *others, **keywords)

    found, error, in_doubt = watched(draws, np.full(3, 0.5))
    assert not found.failed and error < 0.001 and not in_doubt
    apart = draws + np.array([0, 0, 1, 1])[:, None, None] * [0, 0.1, 0]
    assert watched(apart)[0].failed
    assert not watched(apart, dead_time=np.array([True]))[0].failed  # no edge reports its depth
    _, error, in_doubt = watched(draws * np.array([[1, 1, 1]] * 2 + [[1, 1, 0.1]] * 2)[:, None], np.full(3, 0.5))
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
    monkeypatch.setattr(chains.Chains, "quadrature_error", lambda self: 0.9)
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


def test_a_long_job_says_so_once(events, model, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_LONG", 0.0)
    bh.sample(events, model)
    assert capsys.readouterr().err.count("Quicker routes") == 1
    bh.sample_across(events.windows(2), model, ordered=True, warmup=40, draws=200)
    assert capsys.readouterr().err.count("Quicker routes") == 1

"""Sampled shapes: their cells, the interpolation of features between knots, and their posterior."""

import numpy as np
import pytest
from scipy import special

import bayes_hawkes as bh
from bayes_hawkes.bayes.shared.shapes import ShapeGrid, Space
from bayes_hawkes.bayes.summaries.knots import Knots
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import COARSE
from bayes_hawkes.model.part import Unknown
from bayes_hawkes.results.monte_carlo import effective_size, split

WIDE = Unknown(1e-6, 1e6, (1.0,))


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_cells_integrate_a_normal_law_that_is_off_their_centre(size):
    names = "abc"[:size]
    space, centre = Space.of(dict.fromkeys(names, 1.0), dict.fromkeys(names, WIDE))
    covariance = 0.2 * np.eye(size) + 0.8
    grid = ShapeGrid.around(space, centre, covariance[None])
    shifted = grid.positions[0] - 0.5
    masses = special.softmax(grid.log_masses[0] - (shifted @ np.linalg.inv(covariance) * shifted).sum(axis=1) / 2)
    # They must do better than the 200 effective draws that a run aims at.
    np.testing.assert_allclose(masses @ shifted, 0, atol=1 / np.sqrt(200))
    np.testing.assert_allclose(masses @ shifted**2, 1, atol=2 * np.sqrt(2 / 200))


def test_the_terms_of_a_sum_keep_their_order():
    space, centre = Space.of({"decay": np.array([1.1, 1.0])}, {"decay": WIDE})
    positions = ShapeGrid.around(space, centre, np.eye(2)[None]).positions[0]
    assert (positions[:, 0] > positions[:, 1]).all()


def test_the_knots_give_the_likelihood_in_every_cell(events, model):
    problem, points = Problem(events, model), np.array([[0.5, 0.0, 0.0], [0.2, 0.6, 0.0]])
    space, centre = Space.of({"decay": 1.0}, {"decay": WIDE})
    grid = ShapeGrid.around(space, centre, np.full((1, 1, 1), 0.2**2))
    knots = Knots.of(problem, grid, points[:, None], Workers("float32"))
    assert knots.cells.size < 10 and knots.errors < 0.1
    rows = [knots.rows(problem, target, COARSE) for target in range(2)]
    for cell in 0, 10, 20:
        weights = np.einsum("k,tc->tkc", knots.shares[0, cell], points).reshape(2, -1)
        found = sum(np.log(x @ own.features).sum() - x @ own.totals for x, own in zip(weights, rows, strict=True))
        shaped = bh.Hawkes(bh.kernels.Exponential(np.exp(grid.positions[0, cell, 0])))
        assert found == pytest.approx(
            bh.log_likelihood(events, shaped, bh.Params(points[:, 0], points[:, 1:])), abs=0.3
        )


@pytest.mark.slow
def test_cells_that_miss_the_posterior_are_moved_and_otherwise_warn(events, monkeypatch):
    around, decays = ShapeGrid.around, []
    for stuck in False, True:
        made = []

        def first_astray(space, centre, *spread, made=made):
            made.append(centre)
            return around(space, centre + (len(made) == 1), *spread)

        monkeypatch.setattr(ShapeGrid, "around", staticmethod(first_astray))
        if stuck:
            monkeypatch.setattr(ShapeGrid, "refitted", lambda grid, cells: grid)
            with pytest.warns(bh.ConvergenceWarning, match="crowd into a few of their cells"):
                assert not bh.sample(events).converged
        else:
            decays = bh.sample(events).summary().query("name == 'decay'").iloc[0]
    assert decays["lower"] < 1 < decays["upper"] < 2


@pytest.mark.slow
@pytest.mark.sampler
@pytest.mark.parametrize(("link", "share"), [("linear", "all"), ("linear", "target"), ("exp", "all")])
def test_the_decay_has_the_posterior_of_numerical_integration(link, share):
    """Node 0 causes node 1 for certain, so the posterior is one of a baseline, a weight and the decay."""
    truth = bh.Params([0.5, 0.2] if link == "linear" else [-0.7, -1.5], [[0, 0], [0.6, 0]])
    events = bh.simulate(bh.Hawkes(bh.kernels.Exponential(1.0), link=link), truth, end=3000 if link == "exp" else 300)
    mask, prior = [[0, 0], [1, 0]], bh.priors.SpikeSlab(np.ones((2, 2)), 1.0, baseline_scale=2.0)
    posterior = bh.sample(
        events, bh.Hawkes(bh.kernels.Exponential(share=share), link=link, mask=mask), prior=prior, draws=1500
    )
    data = posterior.to_arviz().posterior
    decay = data["decay"].to_numpy()[..., *[1] * (share == "target")]
    drawn = np.stack([np.log(decay), data["baseline"][..., 1], data["weight"][..., 1, 0]], axis=-1).astype(float)

    axes = [np.linspace(-6, 6, 41) * x.std() + x.mean() for x in drawn.T]
    causes, effects = (events.times[events.nodes == node] for node in (0, 1))
    # Each gap between causes has a Gauss rule.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    gaps = np.diff(causes, append=events.end)
    grid, widths = (causes[:, None] + gaps[:, None] * (nodes + 1) / 2).ravel(), np.outer(gaps, weights / 2).ravel()
    rate, logs = (np.exp if link == "exp" else lambda x: np.maximum(x, 1e-300)), []
    for each in np.exp(axes[0]):
        sums = np.logaddexp.accumulate(each * causes)
        at_events, at_grid = (
            np.where(
                x > causes[0], each * np.exp(sums[np.searchsorted(causes, x) - 1] - each * np.maximum(x, causes[0])), 0
            )
            for x in (effects, grid)
        )
        for level in axes[1]:
            fits = np.log(rate(level + axes[2][:, None] * at_events)).sum(axis=1) - rate(level) * causes[0]
            logs.append(
                fits - rate(level + axes[2][:, None] * at_grid) @ widths - (level / 2) ** 2 / 2 - axes[2] ** 2 / 2
            )
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    masses = special.softmax(np.where(link == "exp" or (points[:, 1:] > 0).all(axis=1), np.ravel(logs), -np.inf))
    mean = masses @ points
    scores = (drawn - mean) / np.sqrt(masses @ (points - mean) ** 2)
    moments = np.dstack([scores, scores**2 - 1])
    errors = moments.std(axis=(0, 1)) / np.sqrt(effective_size(split(moments)))
    assert posterior.converged
    # A quadrature may move a mean by its own stated error.
    assert (np.abs(moments.mean(axis=(0, 1))) < 4 * errors + posterior.quadrature_error).all(), moments.mean(
        axis=(0, 1)
    )


@pytest.mark.slow
def test_each_draw_is_scored_and_counted_under_its_own_shapes(events):
    marked = bh.Events(events.times, events.nodes, marks=np.random.default_rng(0).random(len(events)))
    for model in bh.Hawkes(bh.kernels.Exponential(share="target")), bh.Hawkes(marks=bh.marks.Exponential()):
        posterior = bh.sample(marked, model)
        scores = posterior.to_arviz(marked).log_likelihood["events"].sum(["block", "target"]).to_numpy().ravel()
        for index in 0, 777, -1:
            assert scores[index] == pytest.approx(bh.log_likelihood(marked, *posterior.draw(index)), rel=1e-5)
    shaped, params = posterior.draw(0)
    factors = [
        np.exp(shaped.marks.coefficient * (marked.marks[marked.nodes == k] - shaped.marks.reference)).mean()
        for k in (0, 1)
    ]
    assert posterior.spectral_radii(1)[0] == pytest.approx(
        np.abs(np.linalg.eigvals(params.weights * factors)).max(), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.sampler
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_edge_has_its_probability_over_all_decays(model, seed):
    """No first fit has the edge, and the decay's posterior is nearly its prior."""
    events = bh.simulate(model, bh.Params([0.5, 0.4], [[0, 0], [0.15, 0]]), end=300, seed=seed)
    prior = bh.priors.SpikeSlab(0.5, 0.3, baseline_scale=1.0)
    posterior = bh.sample(events, bh.Hawkes(mask=[[0, 0], [1, 0]]), prior=prior, draws=1500)
    causes, effects = (events.times[events.nodes == node] for node in (0, 1))
    bounds, lags = bh.Hawkes().unknowns(Problem(events, None).timeline)["decay"][:2], effects[:, None] - causes
    levels, weights = np.linspace(0.1, 0.9, 80)[:, None], (np.arange(200) + 0.5) / 200

    def evidence(drive, total):
        """The weight's half-normal prior has all but a thousandth of its mass under one."""
        logs = np.log(levels[..., None] + weights[:, None] * drive).sum(axis=2) - 300 * levels - total * weights
        return special.logsumexp(logs - levels**2 / 2 - (weights / 0.3) ** 2 / 2)

    on = [
        evidence(x * np.exp(-x * np.where(lags > 0, lags, np.inf)).sum(axis=1), -np.expm1(x * (causes - 300)).sum())
        for x in np.geomspace(*bounds, 201)[1::2]
    ]
    expected = special.expit(special.logsumexp(on) - np.log(len(on)) - evidence(0 * effects, 0.0))
    [(probability, error)] = posterior.edges()[["probability", "probability_error"]].to_numpy()
    assert abs(probability - expected) < 4 * error + 1e-3, (probability, expected)


@pytest.mark.slow
def test_nuts_samples_the_decay_beside_a_node_with_few_events(model):
    events = bh.simulate(model, bh.Params([0.5, 0.2, 0.02], np.diag([0.6, 0], -1)), end=300)
    decay = bh.sample(events, sampler="nuts", chains=2).summary().query("name == 'decay'").iloc[0]
    assert events.counts[2] < 16 and decay["lower"] < 1 < decay["upper"] < 3

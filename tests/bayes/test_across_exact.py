"""The sampler against numerical integration: draws from the prior, weighted by a likelihood that is written here.

There is one candidate edge, with a kernel of steps, and three short recordings.
"""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import truncnorm

import bayes_hawkes as bh
from bayes_hawkes.results.monte_carlo import effective_size, split

END, DRAWS = 30, 400_000
pytestmark = [pytest.mark.slow, pytest.mark.sampler]


def recording(rng, weight):
    """The cause's times are whole, so that every feature is constant within each half of a unit of time."""
    causes = np.sort(rng.choice(END - 1, 12, replace=False))
    parents = causes.repeat(rng.poisson(weight, causes.size))
    return causes, np.append(parents + rng.random(parents.size), rng.uniform(0, END, 7))


def log_evidence(causes, effects, weights, link):
    """For weights (..., basis) of steps that fill one unit of time, with the baseline integrated out."""
    size, rate = weights.shape[-1], effects.size / END
    seen = [np.isin(np.floor(effects * size), causes * size + k).sum() for k in range(size)]
    counts, times = np.r_[seen, effects.size - sum(seen)], np.r_[[causes.size / size] * size, END - causes.size]
    inputs = np.concatenate([size * weights, 0 * weights[..., :1]], axis=-1)
    terms = []
    for level in np.linspace(0.002, 6, 150) * rate if link == "linear" else np.log(rate) + np.linspace(-9, 3, 150):
        rates = level + inputs if link == "linear" else np.exp(level + inputs)
        prior = level / (5 * rate) if link == "linear" else (level - np.log(rate)) / 5
        terms.append(np.log(rates) @ counts - rates @ times - prior**2 / 2)
    return logsumexp(terms, axis=0)


def kernels(rng, size, signed):
    """With their log importance weights: signed ones are drawn larger than the prior has them, as the data ask."""
    shift = 1.5 * signed
    scores = rng.normal(shift, size=(DRAWS, 1))
    scale = 0.3 / np.sqrt(size) / size**signed * np.exp(scores)
    concentration = np.exp(truncnorm(0, np.log(20) / 1.5, 0, 1.5).ppf(rng.random((DRAWS, 1))))
    normals = rng.normal(size=(DRAWS, size))
    squares = rng.gamma(concentration * size / 2, 2 / concentration)
    weights = scale * normals * np.sqrt(squares / (normals**2).sum(axis=1, keepdims=True))
    return weights if signed else np.abs(weights), shift * (shift / 2 - scores[:, 0])


def sizes(rng, count, spread, signed):
    flipped = rng.random((DRAWS, count)) < signed * rng.beta(0.5, 4.5, (DRAWS, 1))
    return np.exp(
        spread * ndtri(ndtr(-2.5 / spread) + rng.random((DRAWS, count)) * (2 * ndtr(2.5 / spread) - 1))
    ) * np.where(flipped, -1, 1)


def subjects(rng, signed):
    shared = rng.random(DRAWS) < rng.beta(1, 2, DRAWS)
    prevalence = np.where(shared, rng.beta(1 + rng.lognormal(np.log(5), 1.2, DRAWS), 1), rng.beta(1, 4, DRAWS))
    on = rng.random((DRAWS, 3)) < prevalence[:, None]
    return on * sizes(rng, 3, rng.lognormal(np.log(0.3), 0.7, (DRAWS, 1)), signed), shared & on.any(axis=1)


def epochs(rng, signed):
    fresh = sizes(rng, 3, 0.5, signed).T
    path = [(rng.random(DRAWS) < rng.beta(1, 2, DRAWS)) * fresh[0]]
    begins, (ends, _, resizes) = rng.beta(0.5, 12, DRAWS), rng.dirichlet([0.5, 6, 0.5], DRAWS).T
    for size in fresh[1:]:
        chance, last = rng.random(DRAWS), path[-1]
        held = np.where(chance < ends, 0, np.where(chance < ends + resizes, size, last))
        path.append(np.where(last != 0, held, (chance < begins) * size))
    factors = np.transpose(path)
    return factors, factors.any(axis=1)


def summaries(weights, in_population):
    """(draw, quantity), from weights (draw, recording, basis)."""
    flat, changed = weights.reshape(len(weights), -1), np.diff(weights, axis=1).any(axis=2)
    resized = changed & weights[:, 1:].any(axis=2) & weights[:, :-1].any(axis=2)
    return np.column_stack([np.tanh(flat), flat != 0, flat < 0, changed, resized, in_population])


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(("link", "size"), [("linear", 1), ("linear", 2), ("exp", 2)])
def test_the_posterior_is_that_of_numerical_integration(ordered, link, size):
    rng, signed = np.random.default_rng(0), link == "exp"
    data = [recording(rng, weight) for weight in (0.1, 0.5, 1.2)]
    grid = np.sinh(np.linspace(-4.5 * signed, 4.5, 121)) / 10
    nodes = np.stack(np.meshgrid(*[grid] * size, indexing="ij"), axis=-1)
    tables = [RegularGridInterpolator([grid] * size, log_evidence(*each, nodes, link)) for each in data]

    def batch():
        factors, in_population = (epochs if ordered else subjects)(rng, signed)
        on = factors.any(axis=1)  # the others have odds of one
        drawn, importance = kernels(rng, size, signed)
        weights = (factors[:, :, None] * drawn[:, None])[on]
        logs = importance[on] + sum(table(weights[:, k].clip(grid[0], grid[-1])) for k, table in enumerate(tables))
        odds = np.exp(logs - sum(table(np.zeros(size)).item() for table in tables))
        values = summaries(weights, in_population[on])
        return odds.sum() + (~on).sum(), odds @ values

    # A flipped sign is rare in the prior and likely in the data, so the signed reference needs more draws.
    masses, sums = map(np.array, zip(*(batch() for _ in range(64 if signed else 16)), strict=True))
    expected = sums.sum(axis=0) / masses.sum()
    variances = (sums - masses[:, None] * expected).var(axis=0, ddof=1) * masses.size / masses.sum() ** 2

    model = bh.Hawkes(bh.kernels.BSpline(1.0, size, degree=0), link=link, mask=[[0, 0], [1, 0]])
    recordings = {k: bh.Events.from_lists(list(each), start=0, end=END) for k, each in enumerate(data)}
    draws = 800 if signed else 400
    study = bh.sample_across(recordings, model, ordered=ordered, chains=32, warmup=100, draws=draws, progress=False)
    drawn = np.stack([each._draws(1)[:, 1 : 1 + size] for each in study.values()], axis=1)
    found = summaries(drawn, study._population_draws(1)[0, :, 0] != 0)
    # The draws cannot estimate the variance of an outcome that they hardly contain, but its true chance gives it.
    spreads = np.where(np.isin(found, (0, 1)).all(axis=0), np.abs(expected * (1 - expected)), found.var(axis=0))
    errors = spreads / np.clip(effective_size(split(found.reshape(32, draws, -1))), 1, len(found))
    errors = np.sqrt(errors + variances)
    assert errors.max() < 0.02
    np.testing.assert_array_less(np.abs(found.mean(axis=0) - expected), 4 * errors + 1e-9)

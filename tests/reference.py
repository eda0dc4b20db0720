"""A slow and obvious likelihood, written from the formulas and sharing no code with the package."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate, interpolate, optimize

import bayes_hawkes as bh

LINKS = {
    "linear": lambda x: x,
    "relu": lambda x: np.maximum(x, 0),
    "softplus": lambda x: np.log1p(np.exp(x)),
    "exp": np.exp,
}


class Hump(bh.kernels.CompactKernel):
    """A kernel defined outside the package."""

    support: float

    def basis(self, lag):
        return (jnp.pi / (2 * self.support) * jnp.sin(jnp.pi * lag / self.support))[..., None]

    def cumulative(self, lag):
        return ((1 - jnp.cos(jnp.pi * lag / self.support)) / 2)[..., None]


@dataclass
class Filter:
    """`shape(lags, target, source)` is (lag, basis); `squash` acts on the sum over events."""

    part: Any
    shape: Any
    kinks: Any = ()
    squash: Any = field(default=lambda total: total)
    cut_off: Any = False  # for each basis function, whether only the latest events count


def normalized(functions, reach):
    areas = [integrate.quad(f, 0, reach, epsabs=1e-13, epsrel=1e-13, limit=400)[0] for f in functions]
    return lambda t, *_: np.stack([f(t) * (t <= reach) / a for f, a in zip(functions, areas, strict=True)], -1)


def spline(knots, degree):
    clamped = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    size = len(clamped) - degree - 1
    curve = interpolate.BSpline(clamped, np.eye(size), degree, extrapolate=False)
    areas = curve.integrate(knots[0], knots[-1])
    return lambda t, *_: np.nan_to_num(curve(t)) / areas


def decaying(rates):
    return lambda t, i, j: np.atleast_1d(rates(i, j)) * np.exp(-np.atleast_1d(rates(i, j)) * t[:, None])


def in_window(width):
    return lambda t, *_: (t <= width)[:, None] / width


def wave(power, phase):
    return lambda t: t**power * np.exp(-1.5 * t) * (1 + np.cos(4 * t - 2 * math.pi * phase / 3))


EDGE_DECAYS = np.array([[1.0, 2.0, 0.7], [3.0, 1.5, 0.9], [0.6, 4.0, 2.5]])
ALPHA = normalized([lambda t: t * np.exp(-t / 0.21)], 1.68)
K = bh.kernels
KERNELS = {
    "exponential": Filter(K.Exponential(1.3), decaying(lambda i, j: 1.3)),
    "sum": Filter(K.Exponential([0.7, 5.0]), decaying(lambda i, j: [0.7, 5.0])),
    "per-target": Filter(K.Exponential(EDGE_DECAYS[1], "target"), decaying(lambda i, j: EDGE_DECAYS[1, i])),
    "per-edge": Filter(K.Exponential(EDGE_DECAYS, "edge"), decaying(lambda i, j: EDGE_DECAYS[i, j])),
    "power-law": Filter(K.PowerLaw(1.8, 0.3), lambda t, *_: (0.8 * 0.3**0.8 * (t + 0.3) ** -1.8)[:, None]),
    "cut-power-law": Filter(K.PowerLaw(1.0, 0.2, 2.13), normalized([lambda t: 1 / (t + 0.2)], 2.13), [2.13]),
    "power-laws": Filter(
        K.PowerLaw([1.3, 2.5], 0.4),
        lambda t, *_: np.column_stack([(p - 1) * 0.4 ** (p - 1) * (t + 0.4) ** -p for p in (1.3, 2.5)]),
    ),
    "polynomial": Filter(
        K.ExpPolynomial(2, 2.0), normalized([lambda t, p=p: t**p * np.exp(-2 * t) for p in range(3)], 40)
    ),
    "oscillating": Filter(
        K.ExpPolynomial(1, 1.5, 4.0), normalized([wave(p, k) for p in range(2) for k in range(3)], 40)
    ),
    "multiscale": Filter(
        K.Multiscale([0.4, 2.0], [1.1]),
        lambda t, *_: np.column_stack(
            [
                (k / mean) ** k * t ** (k - 1) * np.exp(-k * t / mean) / math.gamma(k)
                for k, mean in ((1, 0.4), (1, 2.0), (6, 1.1))
            ]
        ),
    ),
    "latest": Filter(
        K.Multiscale([0.4], latest=[0.3, 2.0]), decaying(lambda i, j: [2.5, 1 / 0.3, 0.5]), cut_off=[0, 1, 1]
    ),
    "spline": Filter(K.BSpline(1.77, 5), spline(np.linspace(0, 1.77, 3), 3), [0.885, 1.77]),
    "delayed-spline": Filter(
        K.BSpline(knots=[0.23, 0.51, 1.37], degree=1), spline([0.23, 0.51, 1.37], 1), [0.23, 0.51, 1.37]
    ),
    "alpha": Filter(
        K.Alpha(0.21, [0.0, 0.37], blend=0.6),
        lambda t, *_: (
            np.column_stack([ALPHA(t - delay)[:, 0] * (t > delay) for delay in (0.0, 0.37)])
            @ [[0.75, 0.25], [0.25, 0.75]]
        ),
        [0.37, 1.68, 2.05],
    ),
    "steps": Filter(K.BSpline(1.23, 3, 0), spline(np.linspace(0, 1.23, 4), 0), [0.41, 0.82, 1.23]),
    "window": Filter(K.Window(0.93, cap=2.0), in_window(0.93), [0.93], lambda x: np.log1p(np.minimum(x, 2.0))),
    "linear-window": Filter(K.Window(0.93, "linear", None), in_window(0.93), [0.93]),
    "user": Filter(Hump(1.41), normalized([lambda t: np.sin(np.pi * t / 1.41)], 1.41), [1.41]),
}


def periodic(t, *_):
    bump = interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    return np.array([np.nansum(bump(t % 2.5 / 0.5 - k + 5 * np.arange(-1, 2))) for k in range(5)])


def latest_mark(t, trial, past_times, past_marks):
    return past_marks[past_times == past_times.max()].mean(axis=0) if past_times.size else np.array([0.3, 0.7])


STIMULUS = np.arange(12).reshape(2, 3, 2) % 5 / 4
B = bh.baselines
BASELINES = {
    "constant": Filter(B.Constant(), lambda t, *_: np.ones(1)),
    "spline": Filter(
        B.BSpline(5, span=(0, 6)), lambda t, *_: interpolate.BSpline([0] * 4 + [3] + [6] * 4, np.eye(5), 3)(t), [3]
    ),
    "periodic": Filter(B.Periodic(2.5, 5), periodic, np.arange(12) / 2),
    "covariates": Filter(
        B.Covariates([0, 1.55, 4.05], STIMULUS),
        lambda t, trial, *_: np.r_[1, STIMULUS[trial, int(t >= 1.55) + int(t >= 4.05)]],
        [1.55, 4.05],
    ),
    "latest-mark": Filter(B.LatestMark([0.3, 0.7]), latest_mark),
}
BASELINES["sum"] = Filter(
    B.Sum([BASELINES["spline"].part, BASELINES["periodic"].part]),
    lambda t, *_: np.r_[BASELINES["spline"].shape(t), periodic(t)],
    np.arange(12) / 2,
)
POOLS = np.array([[1.0, 1.0, 1.0], [0.0, 2.0, 0.5]])

# Each with its number of mark columns and its factors.
MARKS = {
    "none": (None, 2, lambda marks: np.ones((len(marks), 1))),
    "topics": (bh.marks.Linear(), 2, lambda marks: marks),
    "magnitude": (bh.marks.Exponential(1.2, 0.5), 1, lambda marks: np.exp(1.2 * (marks - 0.5))),
    "squares": (bh.marks.Quadratic(), 2, lambda marks: np.array([[1, x * x, y * y] for x, y in marks]).reshape(-1, 3)),
    "user": (bh.marks.Function(lambda marks: marks.max(axis=1)), 2, lambda marks: marks.max(axis=1)[:, None]),
}


@dataclass
class Case:
    """A model described twice: for the package and for the double loop."""

    kernel: str = "exponential"
    link: str = "linear"
    baseline: str = "constant"
    marks: str = "none"
    nuisance: str | None = None
    pooled: str | None = None
    knee: str | None = None

    def __str__(self):
        return "-".join(filter(None, vars(self).values()))

    @property
    def model(self):
        nuisance = self.nuisance and KERNELS[self.nuisance].part
        parts = KERNELS[self.kernel].part, BASELINES[self.baseline].part, self.link
        return bh.Hawkes(
            *parts,
            nuisance=nuisance,
            marks=MARKS[self.marks][0],
            pools=self.pooled and POOLS,
            knee=self.knee and float(self.knee),
        )

    def draw_marks(self, rng):
        return rng.uniform(0.1, 1.0, MARKS[self.marks][1])

    def params(self, rng, n_nodes=3):
        """Asymmetric coefficients; under a signed link some are negative enough to reach the ReLU's corner."""
        model, low = self.model, 0.0 if self.link == "linear" else -0.25
        channels = MARKS[self.marks][2](np.ones((1, MARKS[self.marks][1]))).shape[1]
        basis = model.kernel.n_basis
        weights = rng.uniform(low, 0.3, (n_nodes, n_nodes, channels, basis)) / (basis * channels)
        slow = (
            self.nuisance
            and rng.uniform(low, 0.2, (n_nodes, len(POOLS) if self.pooled else n_nodes, model.nuisance.n_basis)) / 6
        )
        scale = 0.6 if self.link != "exp" else -0.6
        return bh.Params(scale * rng.uniform(0.7, 1.3, (n_nodes, model.baseline.n_basis)), weights, slow)

    def predictor(self, events, params, trial, t):
        """Every target's linear predictor at time `t` since the trial's start."""
        past = (events.trials == trial) & (events.elapsed < t)
        times, nodes = events.elapsed[past], events.nodes[past]
        marks = np.ones((times.size, 1)) if events.marks is None else events.marks[past]
        size = events.n_nodes
        total = params.baseline.reshape(size, -1) @ BASELINES[self.baseline].shape(t, trial, times, marks)
        terms = [(KERNELS[self.kernel], params.weights, MARKS[self.marks][2](marks))]
        if self.nuisance:
            slow = np.einsum("ipm,pj->ijm", params.nuisance, POOLS) if self.pooled else params.nuisance
            terms.append((KERNELS[self.nuisance], slow, np.ones((times.size, 1))))
        for (kernel, weights, factors), i, j in itertools.product(terms, range(size), range(size)):
            over = np.outer(times[nodes == j] < times.max(initial=0), kernel.cut_off)
            features = kernel.squash(factors[nodes == j].T @ (kernel.shape(t - times[nodes == j], i, j) * (1 - over)))
            total[i] += features.ravel() @ np.ravel(weights[i, j])
        return total

    def intensity(self, events, params, trial, t):
        knee = float(self.knee or 1)
        return knee * LINKS[self.link](self.predictor(events, params, trial, t) / knee)

    def compensator(self, events, params, trial, until):
        times = events.elapsed[events.trials == trial]
        lags = [0, *KERNELS[self.kernel].kinks, *(KERNELS[self.nuisance].kinks if self.nuisance else ())]
        cuts = np.r_[0, until, np.add.outer(times, lags).ravel(), BASELINES[self.baseline].kinks]
        cuts = np.unique(cuts[cuts <= until].round(12))
        if self.link == "relu":
            cuts = np.union1d(cuts, self._corners(events, params, trial, cuts))
        points, weights = np.polynomial.legendre.leggauss(12)
        return sum(
            w * (b - a) / 2 * self.intensity(events, params, trial, a + (b - a) * (x + 1) / 2)
            for a, b in itertools.pairwise(cuts)
            for x, w in zip(points, weights, strict=True)
        )

    def _corners(self, events, params, trial, cuts):
        corners = []
        for a, b in itertools.pairwise(cuts):
            grid = np.linspace(a + 1e-11, b - 1e-11, 8)
            signs = np.sign([self.predictor(events, params, trial, t) for t in grid])
            for k, i in np.argwhere(signs[1:] != signs[:-1]):
                root = optimize.brentq(lambda t, i=i: self.predictor(events, params, trial, t)[i], *grid[k : k + 2])
                corners.append(root)
        return corners

    def log_likelihood(self, events, params):
        rows = zip(events.trials, events.elapsed, events.nodes, strict=True)
        logs = sum(np.log(self.intensity(events, params, trial, t)[node]) for trial, t, node in rows)
        return logs - sum(self.compensator(events, params, *end).sum() for end in enumerate(events.durations))


def awkward_events(rng, mark_columns=2):
    """Three nodes and two trials, with ties within and across nodes and an event at the very start."""
    times = np.r_[rng.integers(1, 60, 14) / 10, 0.0, 2.0, 2.0, 2.0]
    nodes = np.r_[rng.integers(0, 3, 14), 1, 0, 0, 2]
    trials = np.r_[rng.integers(0, 2, 14), 0, 1, 1, 1]
    marks = rng.uniform(0.1, 1.0, (18, mark_columns))
    return bh.Events(times, nodes, trials=trials, marks=marks, start=0, end=6, names=[0, 1, 2])


CASES = [
    *(Case(kernel, link) for kernel in KERNELS for link in LINKS),
    *(Case("exponential", link, baseline) for baseline in list(BASELINES)[1:] for link in LINKS),
    *(Case("sum", link, marks=marks) for marks in list(MARKS)[1:] for link in LINKS),
    Case("window", "linear", "latest-mark", "topics"),
    Case("window", "exp", "covariates", "magnitude"),
    Case("spline", "linear", "spline", "topics", nuisance="exponential"),
    Case("per-edge", "softplus", "periodic", "user", nuisance="spline"),
    Case("multiscale", "linear", "sum", nuisance="sum", pooled="pooled"),
    Case("exponential", "softplus", nuisance="sum", pooled="pooled", knee="0.3"),
]

"""The prior of the edges' kernels and sizes. Most values are learned twice: the *kinds* are other nodes, and self.

A kernel uses each basis function with a chance of its own, given that it uses one at least. The weight of one that is
used is log-normal, and under a signed link may be negative. A size is log-normal about one, and may flip the sign.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes.bayes.shared.base import Named
from bayes_hawkes.bayes.shared.slab import lattice_step

SPREAD, SPREAD_DOUBT = 0.3, 0.7  # the median of the sizes' spread on the log scale, and the spread of its own log
_WIDTH, _WIDTH_COUNT = 0.45, 4.0  # of the kernels' log weights: a guess, and how many weights it counts for
_FLIPS = (0.5, 4.5)  # the beta prior of the chance that a size is negative

Kinds = Int[np.ndarray, "chain ..."]
Kernels = Float[np.ndarray, "chain ... basis"]
Sizes = Float[np.ndarray, "chain ... size"]


@dataclass
class EdgePrior:
    signed: bool
    guess: float  # of a weight. The log of the typical one has a standard normal prior about its log
    floor: float  # of the typical weight
    centre: Float[np.ndarray, "chain kind"]  # the mean and the spread of the log weights
    width: Float[np.ndarray, "chain kind"]
    used: Float[np.ndarray, "chain kind basis"]
    positive: Float[np.ndarray, "chain kind basis"]
    spread: Float[np.ndarray, " chain"]
    flips: Float[np.ndarray, " chain"]

    @classmethod
    def start(cls, chains: int, n_basis: int, signed: bool, guess: float, floor: float, spread: float) -> "EdgePrior":
        kinds, bases, each = np.ones((chains, 2)), np.ones((chains, 2, n_basis)), np.ones(chains)
        centre, positive, flips = np.log(max(guess, 1.01 * floor)), 1 - signed / 2, signed * _FLIPS[0] / sum(_FLIPS)
        chances = bases / (1 + n_basis), positive * bases
        return cls(signed, guess, floor, centre * kinds, _WIDTH * kinds, *chances, spread * each, flips * each)

    def draw_weights(self, kinds: Kinds, rng: np.random.Generator) -> Kernels:
        """As if every basis function were used."""
        centre, width, positive = (of_kinds(each, kinds) for each in (self.centre, self.width, self.positive))
        logs = centre[..., None] + width[..., None] * rng.standard_normal(positive.shape)
        return np.exp(logs) * np.where(rng.random(positive.shape) < positive, 1.0, -1.0)

    def draw_kernels(self, kinds: Kinds, rng: np.random.Generator) -> Kernels:
        """First the earliest basis function that is used, and then the later ones independently."""
        chances = of_kinds(self.used, kinds)
        some = 1 - np.cumprod(1 - chances, axis=-1)
        first = (some < rng.random((*kinds.shape, 1)) * some[..., -1:]).sum(axis=-1, keepdims=True)
        places = np.arange(chances.shape[-1])
        used = (places == first) | ((places > first) & (rng.random(chances.shape) < chances))
        return self.draw_weights(kinds, rng) * used

    def log_weights(self, kernels: Kernels, kinds: Kinds) -> Kernels:
        """The log density of each weight given that it is used, or zero."""
        centre, width, positive = (of_kinds(each, kinds) for each in (self.centre, self.width, self.positive))
        return _log_normal(kernels, centre[..., None], width[..., None], positive)

    def log_kernels(self, kernels: Kernels, kinds: Kinds) -> Float[np.ndarray, "chain ..."]:
        """Up to a constant, with respect to volume in the weights that are used."""
        chances = of_kinds(self.used, kinds)
        terms = self.log_weights(kernels, kinds) + (kernels != 0) * np.log(chances / (1 - chances))
        return np.where(kernels.any(axis=-1), terms.sum(axis=-1), -np.inf)

    def draw_sizes(self, shape: tuple[int, ...], rng: np.random.Generator) -> Sizes:
        spread, flips = (led(each, len(shape)) for each in (self.spread, self.flips))
        return np.exp(spread * rng.standard_normal(shape)) * np.where(rng.random(shape) < flips, -1.0, 1.0)

    def log_sizes(self, sizes: Sizes) -> Sizes:
        return _log_normal(sizes, 0.0, led(self.spread, sizes.ndim), 1 - led(self.flips, sizes.ndim))

    def learn(
        self, kernels: Kernels, sizes: Sizes, members: Bool[np.ndarray, "edge kind"], rng: np.random.Generator
    ) -> None:
        """From kernels (chain, edge, basis) and sizes (chain, size), of which those that are not in use are zero."""
        on, kinds = kernels != 0, 1.0 * members.T
        logs = np.log(np.abs(kernels / self.guess), out=np.zeros(on.shape), where=on)
        uses, edges = kinds @ on, kinds @ on.any(axis=2, keepdims=True)
        count, total, squares = uses.sum(axis=2), *((kinds @ logs**power).sum(axis=2) for power in (1, 2))
        precision, pull = 1 + count / self.width**2, total / self.width**2
        bounds = max(self.floor / self.guess, 1e-30), 1e30
        centre = self.centre - np.log(self.guess)
        centre = lattice_step(centre, lambda at: at * (pull - precision * at / 2), precision, bounds, rng)
        squares = _WIDTH_COUNT * _WIDTH**2 + squares - centre * (2 * total - count * centre)
        self.centre, self.width = centre + np.log(self.guess), np.sqrt(squares / rng.chisquare(_WIDTH_COUNT + count))
        if (n_basis := on.shape[2]) > 1:  # conjugate, once the kernels that came out empty are filled in
            some = 1 - np.prod(1 - self.used, axis=2, keepdims=True)
            tries = edges + rng.poisson(rng.gamma(edges) * (1 - some) / some)
            self.used = inside(rng.beta(0.5 + uses, n_basis / 2 + tries - uses))
        if self.signed:
            positive = kinds @ (kernels > 0)
            self.positive = inside(rng.beta(1 + positive, 1 + uses - positive))
            self.flips = inside(rng.beta(_FLIPS[0] + (sizes < 0).sum(axis=1), _FLIPS[1] + (sizes > 0).sum(axis=1)))

    def learn_spread(self, sizes: Float[np.ndarray, "chain size"], rng: np.random.Generator) -> None:
        count = (sizes != 0).sum(axis=1, keepdims=True)
        squares = (np.log(np.abs(sizes), out=np.zeros(sizes.shape), where=sizes != 0) ** 2).sum(axis=1, keepdims=True)

        def log_density(at: np.ndarray) -> np.ndarray:
            return log_spread(at) - count * at - squares * np.exp(-2 * at) / 2

        self.spread = np.exp(lattice_step(np.log(self.spread)[:, None], log_density, 2 + 2 * count, (1e-9, 1e9), rng))[
            :, 0
        ]

    def variables(self) -> Named:
        """Those that end in the kinds' axis."""
        return {"scale": np.exp(self.centre)}


def log_spread(logs: np.ndarray) -> np.ndarray:
    """The log prior of the log of the sizes' spread."""
    return -(((logs - np.log(SPREAD)) / SPREAD_DOUBT) ** 2) / 2


def of_kinds(values: Float[np.ndarray, "chain kind ..."], kinds: Kinds) -> np.ndarray:
    return values[led(np.arange(len(values)), kinds.ndim), kinds]


def led(values: Float[np.ndarray, " chain"], ndim: int) -> np.ndarray:
    return values.reshape(-1, *[1] * (ndim - 1))


def inside(chances: np.ndarray) -> np.ndarray:
    return np.clip(chances, 1e-9, 1 - 1e-9)


def _log_normal(values: np.ndarray, centre: np.ndarray | float, width: np.ndarray, positive: np.ndarray) -> np.ndarray:
    logs = np.log(np.abs(values), out=np.zeros(values.shape), where=values != 0)
    with np.errstate(divide="ignore"):
        heights = np.log(np.where(values < 0, 1 - positive, positive) / (width * np.sqrt(2 * np.pi)))
    return np.where(values != 0, heights - logs - ((logs - centre) / width) ** 2 / 2, 0.0)

"""The lasso, and its adaptive and grouped forms."""

from dataclasses import field

import numpy as np

from bayes_hawkes import _checks
from bayes_hawkes.likelihood.gram import gram_matrix
from bayes_hawkes.optimize.descent import Descent
from bayes_hawkes.optimize.proximal import Grouped, Term
from bayes_hawkes.optimize.target import Batch, Target
from bayes_hawkes.penalized.penalties.base import Penalty, separable


class Lasso(Penalty):
    """`Σ |weight|`, over every edge and basis function.

    With one basis function it equals a Laplace prior of scale 1 / strength. With several, that prior
    is `GroupLasso(standardize=False)`.

    Example:
        >>> Lasso(strength=20.0)
        Lasso(strength=20)
    """

    def term(self, target: Target) -> Term:
        return separable(target, 1.0, 0.0)


class AdaptiveLasso(Penalty):
    """`Σ |weight| / |unpenalized weight| ** exponent`, which shrinks strong edges less.

    The first fit has a faint ridge, so that it exists even with more weights than events.

    Example:
        >>> AdaptiveLasso(exponent=1.0)
        AdaptiveLasso(exponent=1)
    """

    exponent: float = field(default=2.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(exponent=_checks.positive_number("exponent", self.exponent))

    @property
    def depth(self) -> float:
        return 1e-8

    @property
    def adapts(self) -> bool:
        return True

    def term(self, target: Target) -> Term:
        [pilot] = Descent(Batch.of([target])).solve(1e-3, precision=[target.scales.ridge])
        first = np.abs(target.problem.columns.blocks(pilot.coefficients))
        return separable(target, np.maximum(first, 1e-6 * target.scales.weight) ** -self.exponent, 0.0)


class GroupLasso(Penalty):
    """Σ over edges of a norm of the edge's weights, so that whole edges are kept or dropped.

    Args:
        strength: None chooses it.
        standardize: True takes the root mean square over time of the edge's drive (Cai, Zhang and
            Guan); False takes the Euclidean norm of its weights.

    Example:
        >>> GroupLasso(standardize=False)
        GroupLasso(standardize=False)
    """

    standardize: bool = field(default=True, kw_only=True)

    @property
    def adapts(self) -> bool:
        return True

    def term(self, target: Target) -> Term:
        problem, columns = target.problem, target.problem.columns
        identity = np.tile(np.eye(columns.n_basis), (columns.n_blocks, 1, 1))
        if not self.standardize:
            return Grouped(identity)
        index = columns.blocks(np.arange(columns.size))
        grams = gram_matrix(problem, target.node)[index[:, :, None], index[:, None, :]] / problem.durations[target.node]
        size = np.trace(grams, axis1=1, axis2=2)[:, None, None]
        return Grouped(grams + identity * np.where(size > 0, 1e-6 * size, 1.0))

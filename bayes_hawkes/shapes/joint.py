"""A target's loss as a function of the shapes as well as the coefficients."""

from typing import NamedTuple

import numpy as np

from bayes_hawkes._arrays import Array, Index, Point, Scalar
from bayes_hawkes.likelihood.features import Blueprint, Common
from bayes_hawkes.likelihood.losses import LikelihoodLoss
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.likelihood.quadrature import Level


class OpenLikelihood(NamedTuple):
    """One target's likelihood with the shapes left open."""

    node: Index
    blueprint: Blueprint
    rest: Point
    rounding: Scalar  # of the ReLU's corner

    @classmethod
    def of(cls, problem: Problem, index: int, level: Level, rest: np.ndarray) -> "OpenLikelihood":
        return cls(np.int32(index), problem.blueprint(index, level), rest, 0.01 * problem.rates[index])

    def at(self, common: Common, shapes: dict[str, Array]) -> LikelihoodLoss:
        design = common.at(shapes, self.node).design(self.blueprint)
        return LikelihoodLoss(design.rounded(self.rounding), self.rest)

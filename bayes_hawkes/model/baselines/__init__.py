"""Baselines: the part of the predictor that no event causes."""

from bayes_hawkes.model.baselines.base import Baseline as Baseline
from bayes_hawkes.model.baselines.base import Constant
from bayes_hawkes.model.baselines.base import Moments as Moments
from bayes_hawkes.model.baselines.base import clock_end as clock_end
from bayes_hawkes.model.baselines.base import clock_origin as clock_origin
from bayes_hawkes.model.baselines.measured import Covariates, LatestMark
from bayes_hawkes.model.baselines.per_trial import PerTrial
from bayes_hawkes.model.baselines.smooth import BSpline, Periodic
from bayes_hawkes.model.baselines.sums import Sum

__all__ = ["BSpline", "Constant", "Covariates", "LatestMark", "PerTrial", "Periodic", "Sum"]

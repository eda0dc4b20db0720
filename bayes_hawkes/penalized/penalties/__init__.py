"""Penalties on the edges' weights. Baselines and the nuisance kernel are never penalized.

`fit` minimizes loss + strength · penalty, where the loss is minus the log-likelihood of all the
events. A `strength` of None follows a path for each target and picks from it by `select`.
"""

from bayes_hawkes.penalized.penalties.lasso import AdaptiveLasso, GroupLasso, Lasso
from bayes_hawkes.penalized.penalties.low_rank import Nuclear
from bayes_hawkes.penalized.penalties.po import PO
from bayes_hawkes.penalized.penalties.ridge import ElasticNet, Ridge

__all__ = ["PO", "AdaptiveLasso", "ElasticNet", "GroupLasso", "Lasso", "Nuclear", "Ridge"]

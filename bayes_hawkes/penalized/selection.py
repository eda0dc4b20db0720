"""Information criteria: lower is better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    """One target's fit at one strength, as a selection rule sees it."""

    loss: float  # in nats, up to a constant
    df: float  # the number of non-zero weights; under a ridge, the effective number
    n_edges: int
    n_events: int  # of the target
    n_candidates: int  # the edges that the target could have
    n_nodes: int
    duration: float  # of all trials together


Criterion = Callable[[Step], float]


def bic(step: Step) -> float:
    """The sample size is the number of events, which unlike the duration has no unit."""
    return 2 * step.loss + step.df * np.log(max(step.n_events, 3))


def ebic(step: Step) -> float:
    """Chen and Chen's extended BIC with gamma = 1/2, which also pays for the search among edges."""
    return bic(step) + step.n_edges * np.log(max(step.n_candidates, 1))


def gic(step: Step) -> float:
    """Cai, Zhang and Guan's (9), with a price per edge that has no unit of time.

    Their (log p)² log T / 2 with the events for T is so high that it misses whole networks.
    """
    return 2 * step.loss + step.n_edges * (np.log(step.n_nodes) ** 2 + np.log(max(step.n_events, 3)))


def gao(step: Step) -> float:
    """Gao, Zhang and Zhou's BIC (appendix A-B) times the duration, which is its sample size."""
    return 2 * step.loss + step.df * np.log(step.duration)


def gao_gic(step: Step) -> float:
    """The GIC of Gao, Zhang and Zhou's recording, whose price V log T is their BIC's times the number of nodes."""
    return 2 * step.loss + step.df * step.n_nodes * np.log(step.duration)


def cai(step: Step) -> float:
    """Cai, Zhang and Guan's (9) times the duration, with the constant of their simulations."""
    return 2 * step.loss + step.n_edges * np.log(step.n_nodes) ** 2 * np.log(step.duration) / 2


CRITERIA: dict[str, Criterion] = {"bic": bic, "ebic": ebic, "gic": gic, "gao": gao, "gao-gic": gao_gic, "cai": cai}
PATHS = dict.fromkeys(("gao", "gao-gic"), 0.7 ** np.arange(13))  # the rules that come with strengths of their own

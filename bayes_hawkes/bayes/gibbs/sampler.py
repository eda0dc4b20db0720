"""The sampler's outer loop: warm-up in rounds, with the shared quantities updated between them, and then the draws."""

from functools import partial

from bayes_hawkes.bayes.gibbs.blocks import BlockPrior
from bayes_hawkes.bayes.gibbs.chains import ROUNDS, Chains, draw_target, rehearse, start_chains, warm_chains
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Sampled, Schedule
from bayes_hawkes.bayes.shared import QUANTITIES
from bayes_hawkes.bayes.shared.base import Settled, Shared, target_prior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.shapes.search import Learned

_MOST_LEADERS = 100  # targets that settle the shared quantities: a few hundred edges fix them to some percent


def run_gibbs(problem: Problem, prior: SpikeSlab, schedule: Schedule, workers: Workers) -> tuple[Learned, Sampled]:
    settled, priors, warmed = warm_up(problem, prior, schedule, workers)
    task = partial(draw_target, schedule=schedule)
    targets, errors = zip(*workers.map(task, settled.problem, warmed, priors, label="Sampling"), strict=True)
    return settled.learned, Sampled(list(targets), settled.prior, max(errors))


def warm_up(
    problem: Problem, prior: SpikeSlab, schedule: Schedule, workers: Workers
) -> tuple[Settled, dict[int, BlockPrior], list[Chains | None]]:
    """What was learned, every target's prior under it, and the chains of the targets that led."""
    leaders, everyone = problem.spread_targets(_MOST_LEADERS), list(range(problem.events.n_nodes))
    with workers.meanwhile(partial(rehearse, problem, schedule)), workers.context():
        settled, quantities = start_shared(problem, prior, workers)
        task = partial(start_chains, schedule=schedule)
        chains = dict(zip(leaders, workers.map(task, settled.problem, targets=leaders, label="Starting"), strict=True))
        for stage in workers.bar(range(ROUNDS), "Warming up", "round"):
            warm = partial(warm_chains, schedule=schedule, stage=stage, rounds=ROUNDS)
            priors = block_priors(settled, quantities, leaders)
            outcomes = zip(*workers.map(warm, settled.problem, chains, priors, targets=leaders), strict=True)
            chains, draws = (dict(zip(leaders, values, strict=True)) for values in outcomes)
            if stage < ROUNDS - 1:  # the last round only tunes, to the values that are kept
                quantities = [quantity.update(settled.problem, draws, workers) for quantity in quantities]
                for quantity in quantities:
                    settled = quantity.record(settled)
        return settled, block_priors(settled, quantities, everyone), [chains.get(target) for target in everyone]


def start_shared(problem: Problem, prior: SpikeSlab, workers: Workers) -> tuple[Settled, list[Shared]]:
    settled, quantities = Settled(Learned(problem, {}, {}, True), prior), []
    for kind in QUANTITIES:
        quantities.append(kind.start(settled._replace(prior=prior), workers))
        settled = quantities[-1].record(settled)
    return settled, quantities


def block_priors(settled: Settled, quantities: list[Shared], targets: list[int]) -> dict[int, BlockPrior]:
    columns, signed = settled.problem.columns, settled.problem.link.signed
    return {target: BlockPrior.of(columns, target_prior(settled, quantities, target), signed) for target in targets}

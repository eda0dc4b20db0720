"""The sampler's outer loop: warm-up in rounds, each target's draws, and then those of the shared quantities."""

from collections.abc import Sequence
from functools import partial

from bayes_hawkes.bayes.gibbs.chains import ROUNDS, Chains, draw_target, rehearse, start_chains, warm_chains
from bayes_hawkes.bayes.gibbs.settings import block_priors, recorded, start_shared
from bayes_hawkes.bayes.gibbs.widening import widenings
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Sampled, Schedule, TargetDraws
from bayes_hawkes.bayes.shared import quantities_of
from bayes_hawkes.bayes.shared.base import Settled, Shared
from bayes_hawkes.bayes.shared.joint import Joint, Pools, pools_of, sample_jointly, sample_or_plug_in, settle
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.earlier import Earlier
from bayes_hawkes.shapes.search import Learned

_MOST_LEADERS = 100  # targets that settle the shared quantities: a few hundred edges fix them to some percent
_NARROW = 0.5  # the share of accepted proposals under which a pool is worth widening
_MOST_WIDENED = 5e6  # features in all. With more, the shared quantities are well known unless there are very many


def run_gibbs(
    problem: Problem,
    prior: SpikeSlab,
    schedule: Schedule,
    workers: Workers,
    sample_shapes: bool,
    earlier: Earlier | None = None,
) -> tuple[Learned, Sampled]:
    settled, quantities, warmed = warm_up(problem, prior, schedule, workers, earlier)
    problem, everyone = settled.problem, list(range(problem.events.n_nodes))
    with workers.context():
        task, priors = partial(draw_target, schedule=schedule), block_priors(settled, quantities, everyone)
        targets, chains = zip(*workers.map(task, problem, warmed, priors, label="Sampling"), strict=True)
        kept = [target.coefficients for target in targets]
        quantities = [each.finish(problem, kept, workers) for each in quantities] if sample_shapes else quantities
        pools = pools_of(problem, quantities, everyone, kept)
        targets, joint = _jointly(settled, quantities, pools, targets, chains, schedule, workers)
    variables = {
        name: values.reshape(schedule.chains, schedule.draws, *values.shape[1:])
        for each in joint.quantities
        if each.walkers
        for name, values in each.variables().items()
    }
    shapes = {label: variables.pop(label) for label in settled.learned.shapes if label in variables}
    return settled.learned, Sampled(
        [target.picked(picks) for target, picks in zip(targets, joint.picks.T, strict=True)],
        recorded(settled, joint.quantities).prior,
        max(each.quadrature_error for each in chains),
        variables,
        shapes,
        shared_mixing=joint.mixing,
        plugged_in=tuple(name for name in joint.plugged_in if name not in settled.learned.shapes),
    )


def _jointly(
    settled: Settled,
    quantities: list[Shared],
    pools: Pools,
    targets: Sequence[TargetDraws],
    chains: Sequence[Chains],
    schedule: Schedule,
    workers: Workers,
) -> tuple[Sequence[TargetDraws], Joint]:
    """The targets with the pools that the picks refer to, and the draws of the shared quantities."""
    problem = settled.problem
    if sum(problem.sizes) * problem.columns.size <= _MOST_WIDENED:
        explored, accepted = settle(quantities, pools, schedule.generator(len(targets), ROUNDS))
        draws = [each.coefficients for each in targets]
        for wide in widenings(settled, explored, list(chains), draws, schedule, workers) if accepted < _NARROW else ():
            if (joint := sample_jointly(wide.quantities, wide.pools, wide.offsets, schedule)) is not None:
                return [each._replace(coefficients=own) for each, own in zip(targets, wide.draws, strict=True)], joint
    return targets, sample_or_plug_in(quantities, pools, len(targets), schedule)


def warm_up(
    problem: Problem, prior: SpikeSlab, schedule: Schedule, workers: Workers, earlier: Earlier | None = None
) -> tuple[Settled, list[Shared], list[Chains | None]]:
    """What was learned, the shared quantities at their references, and the chains of the targets that led."""
    n_nodes = problem.events.n_nodes
    every = any(kind.needs_every_target for kind in quantities_of(prior))
    leaders = problem.spread_targets(n_nodes if every else _MOST_LEADERS)
    with workers.meanwhile(partial(rehearse, problem, schedule)), workers.context():
        settled, quantities = start_shared(problem, prior, workers, earlier.shapes if earlier else None)
        task, points = partial(start_chains, schedule=schedule), earlier.points if earlier else [None] * n_nodes
        chains = dict(
            zip(leaders, workers.map(task, settled.problem, points, targets=leaders, label="Starting"), strict=True)
        )
        for stage in workers.bar(range(ROUNDS), "Warming up", "round"):
            warm = partial(warm_chains, schedule=schedule, stage=stage, rounds=ROUNDS)
            priors = block_priors(settled, quantities, leaders)
            outcomes = zip(*workers.map(warm, settled.problem, chains, priors, targets=leaders), strict=True)
            chains, draws = (dict(zip(leaders, values, strict=True)) for values in outcomes)
            if stage < ROUNDS - 1:  # the last round only tunes, to the values that are kept
                pools = pools_of(settled.problem, quantities, leaders, draws)
                quantities = settle(quantities, pools, schedule.generator(n_nodes, 1 + stage))[0]
                quantities = [each.update(settled.problem, draws, workers) for each in quantities]
                settled = recorded(settled, quantities)
        return settled, quantities, [chains.get(target) for target in range(n_nodes)]

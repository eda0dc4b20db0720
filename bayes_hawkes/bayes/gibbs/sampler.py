"""The sampler's outer loop: warm-up in rounds, each target's draws, and then those of the shared quantities."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import islice
from typing import Any

from bayes_hawkes.bayes.gibbs.chains import ROUNDS, Chains, draw_target, rehearse, start_chains, warm_chains
from bayes_hawkes.bayes.gibbs.settings import block_priors, recorded, start_shared
from bayes_hawkes.bayes.gibbs.widening import widenings
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Sampled, Schedule, TargetDraws
from bayes_hawkes.bayes.shared import quantities_of
from bayes_hawkes.bayes.shared.base import Settled, Shared
from bayes_hawkes.bayes.shared.joint import Joint, Pools, pools_of, sample_jointly, sample_or_plug_in, settle
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.memo import BUDGET
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.earlier import Earlier
from bayes_hawkes.shapes.search import Learned

_MOST_LEADERS = 100  # targets that settle the shared quantities: a few hundred edges fix them to some percent
_FEWEST_LEADERS = 20  # however large their features, which are built again each round unless they can be kept
_START_COST, _WARMUP_COST = 250, 3  # of a start and of an iteration of warm-up, in later iterations: for the bar
_NARROW = 0.55  # the share of accepted proposals under which pools are worth widening
_MOST_WIDENINGS = 3
_MOST_WIDENED = 5e6  # features in all, times widenings. More events than that mostly settle the shared quantities


def run_gibbs(
    problem: Problem,
    prior: SpikeSlab,
    schedule: Schedule,
    workers: Workers,
    sample_shapes: bool,
    earlier: Earlier | None = None,
) -> tuple[Learned, Sampled]:
    everyone, leaders = list(range(problem.events.n_nodes)), _leaders(problem, prior)
    with workers.meanwhile(partial(rehearse, problem, schedule)), workers.context():
        settled, quantities = start_shared(problem, prior, workers, earlier.shapes if earlier else None)
        start, warm, draw = _START_COST, schedule.warmup * _WARMUP_COST, schedule.draws
        costs = [draw + (start + warm) * (target not in leaders) for target in everyone]
        with workers.bar(sum(costs) + len(leaders) * (start + warm), "Sampling", None) as bar:
            settled, quantities, warmed = _warm_up(settled, quantities, leaders, schedule, workers, earlier, bar)
            problem, task = settled.problem, partial(draw_target, schedule=schedule)
            points = earlier.points if earlier else [None] * len(everyone)
            priors = block_priors(settled, quantities, everyone)
            drawn = workers.map(task, problem, warmed, priors, points, done=lambda target: bar.update(costs[target]))
        targets, chains = zip(*drawn, strict=True)
        kept = [target.coefficients for target in targets]
        quantities = [each.finish(problem, kept, workers) for each in quantities] if sample_shapes else quantities
        pools = pools_of(problem, quantities, workers.bar(range(len(everyone)), "Summarizing"), kept)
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
    problem, columns = settled.problem, settled.problem.columns
    # A few further references cannot span the prior of a nuisance kernel between all pairs.
    rounds = int(min(_MOST_WIDENED // (sum(problem.sizes) * columns.size), _MOST_WIDENINGS))
    if not rounds or (columns.n_nuisance and not columns.n_pools):
        return targets, sample_or_plug_in(quantities, pools, len(targets), schedule)
    plain = cache(partial(sample_or_plug_in, quantities, pools, len(targets), schedule))
    explored, accepted = settle(quantities, pools, schedule.generator(len(targets), ROUNDS))
    if accepted < _NARROW or plain().plugged_in:
        draws = [each.coefficients for each in targets]
        for wide in islice(widenings(settled, explored, list(chains), draws, schedule, workers), rounds):
            if (joint := sample_jointly(wide.quantities, wide.pools, wide.offsets, schedule)) is not None:
                return [each._replace(coefficients=own) for each, own in zip(targets, wide.draws, strict=True)], joint
    return targets, plain()


def _leaders(problem: Problem, prior: SpikeSlab) -> list[int]:
    """The targets that warm up together, and settle the shared quantities for the others."""
    if any(kind.needs_every_target for kind in quantities_of(prior)):
        return list(range(problem.events.n_nodes))
    return problem.spread_targets(min(max(BUDGET // (4 * problem.target_size), _FEWEST_LEADERS), _MOST_LEADERS))


def _warm_up(
    settled: Settled,
    quantities: list[Shared],
    leaders: list[int],
    schedule: Schedule,
    workers: Workers,
    earlier: Earlier | None,
    bar: Any,
) -> tuple[Settled, list[Shared], list[Chains | None]]:
    """What was learned, the shared quantities at their references, and the chains of the targets that led."""
    n_nodes = settled.problem.events.n_nodes

    def each_leader(task: Callable[..., Any], *per_target: Any, cost: float) -> list[Any]:
        task = partial(task, schedule=schedule)
        return workers.map(task, settled.problem, *per_target, targets=leaders, done=lambda _: bar.update(cost))

    points = earlier.points if earlier else [None] * n_nodes
    chains = dict(zip(leaders, each_leader(start_chains, points, cost=_START_COST), strict=True))
    for stage in range(ROUNDS):
        warm, priors = partial(warm_chains, stage=stage, rounds=ROUNDS), block_priors(settled, quantities, leaders)
        outcomes = zip(*each_leader(warm, chains, priors, cost=schedule.warmup * _WARMUP_COST / ROUNDS), strict=True)
        chains, draws = (dict(zip(leaders, values, strict=True)) for values in outcomes)
        if stage < ROUNDS - 1:  # the last round only tunes, to the values that are kept
            pools = pools_of(settled.problem, quantities, leaders, draws)
            quantities = settle(quantities, pools, schedule.generator(n_nodes, 1 + stage))[0]
            quantities = [each.update(settled.problem, draws, workers) for each in quantities]
            settled = recorded(settled, quantities)
    return settled, quantities, [chains.get(target) for target in range(n_nodes)]

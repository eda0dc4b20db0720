"""The sampler's outer loop: warm-up in rounds, each target's draws, and then those of the shared quantities."""

from functools import partial

from bayes_hawkes.bayes.gibbs.blocks import BlockPrior
from bayes_hawkes.bayes.gibbs.chains import ROUNDS, Chains, draw_target, rehearse, start_chains, warm_chains
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.runs import Sampled, Schedule
from bayes_hawkes.bayes.shared import quantities_of
from bayes_hawkes.bayes.shared.base import Settled, Shared, target_prior
from bayes_hawkes.bayes.shared.joint import pools_of, sample_jointly, settle
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.results.earlier import Earlier
from bayes_hawkes.shapes.packing import Shapes
from bayes_hawkes.shapes.search import Learned

_MOST_LEADERS = 100  # targets that settle the shared quantities: a few hundred edges fix them to some percent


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
        targets, errors = zip(*workers.map(task, problem, warmed, priors, label="Sampling"), strict=True)
        kept = [target.coefficients for target in targets]
        quantities = [each.finish(problem, kept, workers) for each in quantities] if sample_shapes else quantities
        pools = pools_of(problem, quantities, everyone, lambda target: kept[target].toarray())
    joint = sample_jointly(quantities, pools, len(everyone), schedule)
    variables = {
        name: values.reshape(schedule.chains, schedule.draws, *values.shape[1:])
        for each in joint.quantities
        if each.walkers
        for name, values in each.variables().items()
    }
    shapes = {label: variables.pop(label) for label in settled.learned.shapes if label in variables}
    return settled.learned, Sampled(
        [target.picked(picks) for target, picks in zip(targets, joint.picks.T, strict=True)],
        _recorded(settled, joint.quantities).prior,
        max(errors),
        variables,
        shapes,
        shared_mixing=joint.mixing,
        plugged_in=tuple(name for name in joint.plugged_in if name not in settled.learned.shapes),
    )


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
                pools = pools_of(settled.problem, quantities, leaders, draws.__getitem__)
                quantities = settle(quantities, pools, schedule.generator(n_nodes, 1 + stage))
                quantities = [each.update(settled.problem, draws, workers) for each in quantities]
                settled = _recorded(settled, quantities)
        return settled, quantities, [chains.get(target) for target in range(n_nodes)]


def _recorded(settled: Settled, quantities: list[Shared]) -> Settled:
    for quantity in quantities:
        settled = quantity.record(settled)
    return settled


def start_shared(
    problem: Problem, prior: SpikeSlab, workers: Workers, shapes: Shapes | None = None
) -> tuple[Settled, list[Shared]]:
    settled, quantities = Settled(Learned(problem, {}, shapes or {}, True), prior), []
    for kind in quantities_of(prior):
        quantities.append(kind.start(settled._replace(prior=prior), workers))
        settled = quantities[-1].record(settled)
    return settled, quantities


def block_priors(settled: Settled, quantities: list[Shared], targets: list[int]) -> dict[int, BlockPrior]:
    columns, signed = settled.problem.columns, settled.problem.link.signed
    return {target: BlockPrior.of(columns, target_prior(settled, quantities, target), signed) for target in targets}

"""From the shared quantities to the model and the priors that the targets run under."""

from bayes_hawkes.bayes.gibbs.blocks import BlockPrior
from bayes_hawkes.bayes.priors import SpikeSlab
from bayes_hawkes.bayes.shared import quantities_of
from bayes_hawkes.bayes.shared.base import Settled, Shared, target_prior
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.shapes.packing import Shapes
from bayes_hawkes.shapes.search import Learned


def recorded(settled: Settled, quantities: list[Shared]) -> Settled:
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

"""One run of a target's chains under one tuning: on all blocks, or on one shortlist after another."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from bayes_hawkes.bayes.gibbs.blocks import BlockPrior, Blocks, Landmarks, arrange, block_columns
from bayes_hawkes.bayes.gibbs.iteration import CHUNK, Rates, chunk_noise, run_chains
from bayes_hawkes.bayes.gibbs.shortlist import Shortlist, has_many_edges, screen
from bayes_hawkes.bayes.gibbs.tuning import Outlook, Trace, first_rates
from bayes_hawkes.execution.batching import batched, lazy
from bayes_hawkes.execution.workers import stop_if_interrupted
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import Design

Points = Float[np.ndarray, "chain column"]

_STRETCH = 2.5 * CHUNK  # iterations on one shortlist, at most. Arranging one costs about as much as twenty


class Course:
    def __init__(
        self,
        columns: Columns,
        design: Design,
        rounding: float,
        prior: BlockPrior,
        landmarks: Landmarks,
        rates: Rates | None,
    ) -> None:
        self.columns, self.design, self.rounding = columns, design, np.float64(rounding)
        self.prior, self.landmarks = prior, landmarks
        if rates is None:
            on = landmarks.reference[block_columns(columns)[:, 0]] != 0
            rates = first_rates(columns, np.maximum(self._screened(landmarks), on) if has_many_edges(columns) else None)
        self.rates = rates

    def advance(self, points: Points, rng: np.random.Generator, iterations: int) -> Trace:
        traces = []
        for stretch in np.array_split(np.arange(iterations), np.ceil(iterations / _STRETCH)):
            if (few := Shortlist.drawn(self.columns, self.rates, points, rng)) is None:
                return _iterated(self._all_blocks, self.rates, points, None, rng, iterations)
            blocks = batched(arrange, few.columns)(*self._arguments(few))
            listed = few.by_block(few.listed, True)
            trace = _iterated(blocks, few.rates(self.rates), points[:, few.kept], listed, rng, stretch.size)
            traces.append(few.widened(trace))
            points = traces[-1].draws[:, -1]
        return Trace.join(traces)

    def outlook(self, trace: Trace) -> Outlook:
        """For the next tuning."""
        index = block_columns(self.columns)
        if has_many_edges(self.columns):
            hints = self._screened(self.landmarks._replace(reference=trace.draws.mean(axis=(0, 1), dtype=float)))
        else:
            hints = np.nan_to_num(self._all_blocks.hints, nan=1.0)
        return Outlook(self.design, hints, np.asarray(((index >= 0) & self.prior.free[index]).any(axis=1)))

    def rehearse(self, points: Points, rng: np.random.Generator) -> None:
        """One iteration on blanks, which compiles the sampler."""
        few = Shortlist.drawn(self.columns, self.rates, points, rng)
        shapes = arrange.eval_shape(few.columns if few else self.columns, *self._arguments(few))
        blank = jax.device_put(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
        if few is None:
            _iterated(blank, self.rates, points, None, rng, 1)
        else:
            _iterated(blank, few.rates(self.rates), points[:, few.kept], few.by_block(few.listed, True), rng, 1)

    @lazy
    def _all_blocks(self) -> Blocks:
        return batched(arrange, self.columns)(*self._arguments(None))

    def _arguments(self, few: Shortlist | None) -> tuple:
        if few is None:
            return self.design, self.rounding, self.prior, self.landmarks
        return self.design, self.rounding, few.prior(self.prior), few.landmarks(self.landmarks), few.kept

    def _screened(self, landmarks: Landmarks) -> Float[np.ndarray, " block"]:
        hints = np.asarray(batched(screen, self.columns)(self.design, self.rounding, self.prior, landmarks))
        free = self.columns.switches.blocks(self.prior.free).any(axis=1)
        return np.append(np.ones(landmarks.wander.size - hints.size), np.nan_to_num(hints, nan=1.0) * free)


def _iterated(
    blocks: Blocks,
    rates: Rates,
    points: Points,
    listed: Bool[np.ndarray, "chain block"] | None,
    rng: np.random.Generator,
    iterations: int,
) -> Trace:
    pieces, points = [], points.astype(blocks.log_odds.dtype)
    for done in range(0, iterations, CHUNK):
        stop_if_interrupted()
        count = min(CHUNK, iterations - done)
        noise = chunk_noise(blocks, len(points), rng)
        filled = batched(run_chains)(blocks, rates, points, noise, np.int32(count), listed)
        pieces.append(jax.tree.map(lambda rows, count=count: np.asarray(rows)[:count].swapaxes(0, 1), Trace(*filled)))
        points = pieces[-1].draws[:, -1]
    return Trace.join(pieces)

"""The four cases of a pair: no edge, an edge one way, an edge the other way, and both."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import expit, softmax

from bayes_hawkes._arrays import pad
from bayes_hawkes.correlograms.counting import OnDevices
from bayes_hawkes.correlograms.dictionary import Dictionary, Traits
from bayes_hawkes.correlograms.evidence import ABSENT, Fitted, Rows, fit_rows
from bayes_hawkes.correlograms.prior import Prior, Statistics
from bayes_hawkes.execution.compilation import quickly_compiled
from bayes_hawkes.execution.workers import Workers

Record = TypeVar("Record", bound=tuple)

LIKELY = 0.2  # the probability from which an edge gets a kernel of its own, and is weighed against the other edges
_SETTLED = -2.5  # log odds. If the fit without edges leaves both sides below this, the other cases are not fitted
_CASES = np.array([[False, False], [True, False], [False, True], [True, True]])  # (case, side)
_BATCH, _ACCELERATED_BATCH = 64, 2048  # pairs


class Weighed(NamedTuple):
    log_odds: Float[np.ndarray, "pair side"]
    traits: Float[np.ndarray, "pair side trait"]  # given that the edge exists
    curve: Float[np.ndarray, "pair lag"]  # the background, given the likely edges
    scale: Float[np.ndarray, " pair"]
    statistics: Statistics


class Weigher:
    def __init__(self, dictionary: Dictionary, workers: Workers) -> None:
        self.dictionary, self.workers, self._placed = dictionary, workers, OnDevices(dictionary)

    def __call__(self, rows: Rows, prior: Prior) -> Weighed:
        """Each direction's odds, with the background fitted anew for each case."""
        empty = self._fit(rows, np.full((len(rows.counts), 2), ABSENT), prior)
        log_odds = (empty.gain + empty.breadth).astype(float)
        traits, curve, scale, squares, freedom = empty.traits, empty.curve, empty.scale, empty.squares, empty.freedom
        if (live := np.flatnonzero(log_odds.max(axis=1) > _SETTLED)).size:
            cases = self._cases(take(rows, live), take(empty, live), prior)
            logs = cases.evidence + (cases.breadth * _CASES[:, None]).sum(axis=-1).astype(float)
            for side, present in enumerate(_CASES.T):
                log_odds[live, side] = np.logaddexp(*logs[present]) - np.logaddexp(*logs[~present])
                traits[live, side] = _mean(logs[present], cases.traits[present, :, side])
            squares[live], freedom[live] = _mean(logs, cases.squares), _mean(logs, cases.freedom)
            likely = (expit(log_odds[live]) > LIKELY) @ [1, 2], np.arange(live.size)
            curve[live], scale[live] = cases.curve[likely], cases.scale[likely]
        uses = (expit(log_odds)[..., None] * Traits.of(traits, self.dictionary.sides.shape[1]).classes).sum(axis=1)
        return Weighed(log_odds, traits, curve, scale, Statistics(np.ones(len(uses)), uses, squares, freedom))

    def _cases(self, rows: Rows, empty: Fitted, prior: Prior) -> Fitted:
        """The best fit found for each case, along a new first axis."""
        alone = [self._climb(rows, [empty.best, empty.best_if_flat], sides, prior) for sides in _CASES[1:3]]
        each_alone = np.column_stack([fitted.best[:, side] for side, fitted in enumerate(alone)])
        # The second start adds the best other edge to the better single one.
        first = np.asarray(alone[0].evidence > alone[1].evidence)
        in_turn = np.where(first[:, None], np.asarray(alone[0].best), np.asarray(alone[1].best))
        both = self._climb(rows, [each_alone, in_turn, empty.best_if_flat], _CASES[3], prior)
        return jax.tree.map(lambda *each: np.stack(each), empty, *alone, both)

    def _climb(self, rows: Rows, starts: list[np.ndarray], sides: np.ndarray, prior: Prior) -> Fitted:
        """Fit from each start, and then from the best candidates around the best fit so far."""
        picks = np.where(sides, starts[0], ABSENT)
        best, tried = self._fit(rows, picks, prior), [picks]
        for start in [*starts[1:], None, None]:
            picks = np.where(sides, best.best if start is None else start, ABSENT)
            new = np.flatnonzero((picks != np.array(tried)).any(axis=2).all(axis=0))
            tried.append(picks)
            if new.size:
                fitted = self._fit(take(rows, new), picks[new], prior)
                better = fitted.evidence > best.evidence[new]
                for kept, found in zip(best, fitted, strict=True):
                    kept[new[better]] = found[better]
        return best

    def _fit(self, rows: Rows, picks: np.ndarray, prior: Prior) -> Fitted:
        def fit(rows: Rows, picks: np.ndarray) -> Fitted:
            return quickly_compiled(fit_rows)(rows, picks, self._placed.here(), prior)

        return in_batches(fit, self.workers, rows, picks.astype(np.int32))


def in_batches(program: Any, workers: Workers, *arguments: Any) -> Any:
    """A program on batches of one size, side by side. Arguments and results have pairs along their first axis."""
    size, count = _ACCELERATED_BATCH if workers.accelerated else _BATCH, len(jax.tree.leaves(arguments)[0])

    def run(start: int) -> Any:
        batch = jax.tree.map(lambda each: pad(each[start : start + size], size), arguments)
        return jax.tree.map(np.asarray, program(*batch))

    parts = workers.run([partial(run, start) for start in range(0, count, size)])
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)


def take(record: Record, index: Any) -> Record:
    return jax.tree.map(lambda each: each[index], record)


def _mean(logs: Float[np.ndarray, "case pair"], values: Float[np.ndarray, "case pair value"]) -> np.ndarray:
    return (softmax(logs, axis=0)[..., None] * values).sum(axis=0)

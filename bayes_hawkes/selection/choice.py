"""The model that "auto" stands for, and the reasons for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.timeline import Timeline
from bayes_hawkes.execution.workers import Workers
from bayes_hawkes.likelihood.problem import Problem
from bayes_hawkes.model import baselines, kernels, marks
from bayes_hawkes.model.baselines.unwatched import allowing_for_unwatched
from bayes_hawkes.model.hawkes import Hawkes
from bayes_hawkes.selection import candidates
from bayes_hawkes.selection.background import flat, richest, select_background
from bayes_hawkes.selection.evidence import Evidence
from bayes_hawkes.selection.given import given_parts, may_extend_baseline, mirrors, summed
from bayes_hawkes.selection.screen import Screened, drive_over_edges, screen
from bayes_hawkes.shapes.search import at_first_shapes, learn_shapes

_SCREEN_WORK = 3e8  # features; a larger network is screened on some of its targets
_FEWEST_TARGETS = 24
_FOR_THE_OFFSET = 12  # targets at most, which say where the ladder of time scales should stand
_EVENTS_EACH = 15  # of a typical node, for each basis function of a baseline
_MOST_LEVELS = 200  # of trials; each needs only a third as many events
_REFRACTORY = 0.25  # of the nodes
_KNEE = 2.0  # times the rate of a typical event's node: inhibition then scales it, and excitation stays additive
_SUCCESSION = 0.1  # nats that an event's node says of the next one's, from which effects may end at the next event
_RESET_GAIN = 0.02  # nats an event. Below that, it is not worth edges whose weights count no offspring
_LEAST_Z = 3.0
# Times the slowest edge's lag. Splines, since the haze is smooth at lag zero: the peak of an exponential there would
# have to be taken back by a false edge between every pair.
_HAZE_KNOTS = np.array([0.0, 3.0, 6.0, 12.0, 30.0])


class Choice(NamedTuple):
    model: Hawkes
    reasons: tuple[str, ...]


def choose_model(events: Events, workers: Workers, model: Hawkes | str | None = "auto", tick: float = 0.0) -> Choice:
    """The parts that `model` gives are in every model that is tried. No time scale is tried under the `tick`."""
    given, reasons = given_parts(model), []
    screened = partial(_screened, events, given=given, workers=workers)
    candidate = _candidate(events, tick, given)
    unshaped = candidate.marks is not None and candidate.marks.unknowns(Timeline(events))
    first = at_first_shapes(Problem(events, candidate)).model if unshaped else candidate
    found, kernel = screened(first, most=_FOR_THE_OFFSET), cast(Any, candidate.kernel)
    if abs(offset := found.offset(kernel.lags.size)) > 0.1:
        found = screened(_rescaled(found.problem.model, np.exp(offset), given))
    else:
        found = screened(first, known=found.screens)
    if unshaped:
        law = _with_learned_shapes(found, candidate, found.weights.any(axis=0) | found.needed(), workers).marks
        found = screened(replace(found.problem.model, marks=law))
        reasons.append(f"The marks' effect, {law!r}, was learned with this choice and plugged in.")
    for marked in map(screened, _marked(found, workers) if given.marks is None else []):
        if (gain := marked.score - found.score) > np.log(len(events)):
            found = marked
            reasons.append(f"Marks scale the effects, which gains {gain:,.0f} nats.")
    refractory = found.refractory()
    if given.link is None:
        found, words = _with_link(found, screened)
        reasons += words
    if found.problem.link.signed and candidates.succession(events) > _SUCCESSION:
        kernel = found.problem.model.kernel._with(latest=candidates.latest_lags(found.problem.timeline))
        # Without pools, which would be much the same as the sum of those effects.
        without: Any = {"nuisance": None, "pools": None} if given.nuisance is None and given.pools is None else {}
        resetting = screened(replace(found.problem.model, kernel=kernel, **without))
        if (gain := resetting.gain_over(found)) > _RESET_GAIN:
            found = resetting
            reasons.append(f"Some effects last only until the next event, which gains {gain:.2f} nats an event.")
    chosen, more = _pruned(found, refractory >= _REFRACTORY, given, workers)
    if kept := [name for name in given._fields() if name != "kernel" and not given._is_default(name)]:
        asked = [name for name in kept if getattr(model, name) is not None]
        reasons.append(f"As given: {', '.join(asked)}." + " The link is signed, to suit them." * (asked != kept))
    return Choice(chosen, (*more, *reasons))


def _with_link(linear: Evidence, screened: Callable[[Hawkes], Evidence]) -> tuple[Evidence, list[str]]:
    """A signed link is taken for refractoriness or inhibition, if it also fits better.

    A better fit alone is no reason. It comes from large weights that cancel, which give many modes and false edges.
    """
    problem, refractory, suspects = linear.problem, linear.refractory(), linear.suspects()
    seen = f"{refractory:.0%} of the nodes are refractory"
    if problem.edges.merges(problem.timeline):
        why = "a signed link's quadrature would be too large while every site may hear every other"
    elif refractory < _REFRACTORY and not linear.may_inhibit():
        why = "that is slight beside the excitation"
    else:
        signed = screened(replace(problem.model, link="softplus", knee=_knee(problem)))
        inhibitions, gain = signed.inhibitions(suspects), signed.gain_over(linear)
        if gain > 0 and (inhibitions or refractory >= _REFRACTORY):
            return signed, [
                f"The link is signed: {seen}, {inhibitions} edges clearly inhibit, and the fit changes by {gain:+.2f} "
                "nats an event."
            ]
        why = "a signed link finds no clear inhibition" if gain > 0 else "a signed link fits worse"
    words = (
        f"The link is linear, so no edge can inhibit. In {np.count_nonzero(suspects)} pairs too few events follow the "
        f'source\'s, and {seen}, but {why}. Hawkes("auto", link="softplus") allows inhibition.'
    )
    return linear, [words] * bool(suspects.any() or refractory)


def _candidate(events: Events, tick: float, given: Hawkes) -> Hawkes:
    """Every part that might be needed, after those that are given."""
    timeline, heard = Timeline(events), events.counts > 0
    if given.nuisance is not None and given.nuisance.unknowns(timeline):
        raise ValueError(
            f'Under "auto", the nuisance kernel {given.nuisance!r} would learn the time scale of the edges, and take '
            "their place. Give it a slow shape, or leave it out: with pools= alone, their time scales are chosen."
        )
    shortest, longest = candidates.lag_range(timeline, tick)
    kernel, baseline = candidates.ladder(shortest, longest), given.baseline
    if may_extend_baseline(given):
        most = np.median(events.counts[heard]) / _EVENTS_EACH
        parts = [baseline or baselines.Constant(), *mirrors(given)]
        parts += [baselines.BSpline(size) for size in (4, 8, 16) if size <= most]
        for period in candidates.periods(timeline):
            parts += [baselines.Periodic(period, size) for size in (6, 12, 24, 48) if size <= max(most, 6)]
        if 1 < events.n_trials <= min(3 * most, _MOST_LEVELS) and events._links is None:
            parts.append(baselines.PerTrial())
        baseline = baselines.Sum(parts)
    pools = candidates.pools(events) if given.nuisance is None and given.pools is None else given.pools
    nuisance = given.nuisance or (None if pools is None else kernels.Exponential(1 / kernel.lags))
    hops = candidates.hops(events) if given.hops is None else given.hops
    model = replace(given, kernel=kernel, baseline=baseline, nuisance=nuisance, pools=pools, hops=hops)
    if model.knee is None and hasattr(model.link_function, "knee"):
        return replace(model, knee=_knee(Problem(events, None)))
    return model


def _knee(problem: Problem) -> float:
    return _KNEE * float(np.median(problem.rates[problem.events.nodes[~problem.events.given]]))


def _rescaled(model: Any, factor: float, given: Hawkes) -> Hawkes:
    lags, delays = (None if part is None else factor * part for part in (model.kernel.lags, model.kernel.delays))
    kernel = kernels.Multiscale(lags, delays)
    slow = model.nuisance if given.nuisance else model.nuisance and kernels.Exponential(1 / kernel.lags)
    return replace(model, kernel=kernel, nuisance=slow)


def _screened(
    events: Events, model: Hawkes, given: Hawkes, workers: Workers, most: int = 10**9, known: Sequence[Screened] = ()
) -> Evidence:
    """On as many targets as are affordable, or the `most` that are spread evenly over those. Some may be `known`."""
    problem = Problem(events, allowing_for_unwatched(model, events))
    affordable = max(int(_SCREEN_WORK * events.n_nodes / (len(events) * problem.columns.size)), _FEWEST_TARGETS)
    targets = [target for target in problem.spread_targets(affordable) if problem.counts[target]]
    ranked = sorted(targets, key=lambda target: (-problem.counts[target], problem.timeline.places[target][0]))
    new = sorted(set(ranked[:: -(-len(ranked) // most)]) - {each.node for each in known})
    task = partial(screen, background=richest(problem, given), flat=flat(problem, given))
    screens = sorted([*known, *workers.map(task, problem, targets=new, label="Choosing")], key=lambda each: each.node)
    return Evidence.of(problem.with_model(problem.model), screens)  # without the features, which are done with


def _marked(found: Evidence, workers: Workers) -> list[Hawkes]:
    """The ways in which the marks could act: one column as a magnitude, or several as shares."""
    problem, values = found.problem, found.problem.events.marks
    if values is None or not np.ptp(values, axis=0).any() or not found.weights.any():
        return []
    if values.shape[1] > 1:
        return [replace(problem.model, marks=marks.Linear())] if values.min() >= 0 else []
    plain = Hawkes(marks=marks.Exponential(), hops=problem.model.hops)
    law: Any = _with_learned_shapes(found, plain, found.weights.any(axis=0), workers).marks
    # With the mean factor at one, a weight is what a typical event causes.
    typical = (
        law.reference + np.log(law.evaluate(values).mean()) / law.coefficient if law.coefficient else values.mean()
    )
    return [replace(problem.model, marks=replace(law, reference=typical))]


def _with_learned_shapes(found: Evidence, model: Hawkes, used: Any, workers: Workers) -> Hawkes:
    """The shapes that the model leaves as None, on the edges that were found and the basis functions `used`."""
    problem = found.problem
    support = np.zeros((problem.events.n_nodes, problem.columns.n_blocks, used.sum()), bool)
    for each in found.screens:
        support[each.node] = problem.columns.blocks(np.isin(np.arange(problem.columns.size), each.chosen))[:, used]
    few = problem.with_model(replace(model, kernel=cast(kernels.Multiscale, problem.model.kernel).keeping(used)))
    return learn_shapes(few, workers, sparse=True, support=support).problem.model


def _pruned(found: Evidence, refractory: bool, given: Hawkes, workers: Workers) -> tuple[Hawkes, list[str]]:
    """The candidate without the parts that the events do not need."""
    problem, needed, reasons = found.problem, found.needed(), []
    model, lag = cast(Any, problem.model), problem.events._clock.lag
    chosen, gain = select_background(problem, found.screens, given, workers)
    parts = [option.baseline for option in chosen if option.baseline is not None]
    baseline = summed([given.baseline, *parts] if given.baseline else parts)
    nuisance, pools = given.nuisance and model.nuisance, given.pools
    pooled = [option for option in chosen if option.baseline is None]
    scales = np.isin(np.arange(needed.size), [option.scale for option in pooled])
    # A refractory node has a hidden state, through which unrecorded inputs leave slow, weak effects between nodes.
    haze = found.haze() & (refractory and problem.link.signed and given.nuisance is None and given.pools is None)
    if (haze & needed).any() and (needed & ~haze).any():
        needed = needed & ~haze
        nuisance = kernels.BSpline(knots=found.lags[needed].max() * _HAZE_KNOTS, degree=2)
        reasons.append(
            f"Effects slower than {lag(found.lags[needed].max())} are weak and widespread, and are not edges."
        )
    elif given.pools is not None and given.nuisance is None:
        # Where no time scale is needed, the slowest does least harm.
        nuisance = kernels.Exponential(1 / (found.lags[scales] if pooled else found.lags.max(keepdims=True)))
    elif pooled:
        nuisance = kernels.Exponential(1 / found.lags[scales])
        pools = model.pools[sorted({option.pool for option in pooled})]
        both = replace(
            model, kernel=model.kernel.keeping(needed | scales), baseline=baseline, nuisance=nuisance, pools=pools
        )
        both = allowing_for_unwatched(both, problem.events)
        targets = [each.node for each in found.screens]
        task = partial(drive_over_edges, uses=np.count_nonzero(found.weights, axis=0)[needed | scales])
        if sum(workers.map(task, problem.with_model(both), targets=targets)) < 0:
            nuisance, pools, needed = None, None, needed | scales
    kernel, lags = model.kernel.keeping(needed), found.lags
    span = " to ".join(dict.fromkeys(map(lag, (lags[needed].min(), lags[needed].max()))))
    reasons.insert(0, f"Edges use {kernel.n_basis} of the {lags.size} time scales and delays tried, at lags of {span}.")
    if parts:
        reasons.append(f"The rates vary, as {' + '.join(map(repr, parts))}.")
    if any(isinstance(part, baselines.Covariates) for part in parts):
        reasons.append("The added covariates are the given ones mirrored and shifted, so that they can lower a rate.")
    if pools is not None and given.pools is None:
        sizes = " and ".join(f"{size:.0f}" for size in pools.sum(axis=1))
        reasons.append(f"The pooled past of {sizes} nodes stands in for a shared drive.")
    if parts or (nuisance is not None and given.nuisance is None):
        reasons.append(f"That background gains {gain:,.0f} nats.")
    elif may_extend_baseline(given) and given.nuisance is None:
        reasons.append("No drift, rhythm or shared drive was found.")
    hops = found.hops() if model.hops and given.hops is None else model.hops
    min_z, unmapped = given.min_z, bool(hops) and isinstance(problem.events._links, str)
    varies = not baseline.constant or nuisance is not None
    # Without a background to leave anything over, the floor is only for networks whose edges are all far above it.
    if min_z is None and (varies or unmapped or problem.link.signed or found.typical_z() > 2 * _LEAST_Z):
        min_z = (_LEAST_Z * found.spreads()[needed]).round(1)
        reasons.append(f"Effects under {min_z.min():g} standard errors are taken for leftovers, and not for edges.")
    if model.hops and given.hops is None:
        model = replace(model, hops=hops)
        reasons.append(f"Edges act within a site, and across {model.hops} of the {problem.model.hops} hops tried.")
    if unmapped:
        reasons.append(
            "The graph is unknown, so into a node that other sites drive, only edges that act across sites are counted."
        )
    return replace(model, kernel=kernel, baseline=baseline, nuisance=nuisance, pools=pools, min_z=min_z), reasons

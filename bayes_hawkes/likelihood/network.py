"""The whole network's likelihood as a pytree and a pure function, for programs and models of one's own."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_hawkes import _checks
from bayes_hawkes._arrays import Array, Flag, is_traced, pad
from bayes_hawkes._memory import require_memory
from bayes_hawkes.data.events import Events
from bayes_hawkes.execution.devices import smallest
from bayes_hawkes.execution.tracing import observed, outside_traces
from bayes_hawkes.likelihood.blocks import TimeBlocks
from bayes_hawkes.likelihood.columns import Columns
from bayes_hawkes.likelihood.design import log_intensities
from bayes_hawkes.likelihood.features import Stream
from bayes_hawkes.likelihood.problem import Problem, warn_of_ticks
from bayes_hawkes.likelihood.reshaping import Prepared, Reshaped, for_planning, require_shapes
from bayes_hawkes.likelihood.segments import Coefficients, Segments, segments_of
from bayes_hawkes.likelihood.slabs import Slabs, slabs_of
from bayes_hawkes.model.hawkes import Hawkes, Params


class Arrays(NamedTuple):
    stream: Stream
    slabs: Slabs
    segments: Segments
    slab_blocks: Int[Array, "slab row"]
    segment_blocks: Int[Array, " segment"]
    counts: Int[Array, "block target"]
    candidates: Bool[Array, "target source"]
    slopes: Float[Array, " target"]  # the link's, at the mean rates


class Likelihood:
    """Events, prepared once for a model. `likelihood(params, model=None)` is their log-likelihood, as a pure function.

    It works under `jit`, `grad`, `hessian` and `vmap`, in the parameters and in the smooth shapes of a second `model`.
    It is a pytree of arrays at JAX's current precision. Pass it to `jit` as an argument, so that its arrays are not
    compiled into the program, and move it with `jax.device_put`. It holds a number for each event and coefficient.

    Args:
        events: The observed events.
        model: A `Hawkes`. A shape left as None must be given in each call.
        blocks: For `observe`: the number of equal parts of the observed time, or "trials".
        fineness: Each step doubles the quadrature, where the link needs one. See `quadrature_error`.

    Example:
        >>> import jax
        >>> likelihood = bh.Likelihood(bh.Events([1.0, 2.0], start=0, end=4), bh.Hawkes(bh.kernels.Exponential(1.0)))
        >>> def value(decay, likelihood):
        ...     return likelihood(bh.Params([0.5], [[0.3]]), bh.Hawkes(bh.kernels.Exponential(decay)))
        >>> [round(float(each), 3) for each in jax.jit(jax.value_and_grad(value))(2.0, likelihood)]
        [-3.83, -0.083]
    """

    def __init__(self, events: Events, model: Hawkes, *, blocks: int | str = 50, fineness: int = 0) -> None:
        _checks.whole("fineness", fineness, 0, 10, "Each step doubles the quadrature, and a few make it exact.")
        planned = for_planning(events, model)
        warn_of_ticks(events)
        problem, self._arrays = outside_traces(
            partial(_prepared, events, planned, planned is not model, blocks, fineness)
        )
        self._prepared, self._columns = Prepared(planned, problem.model, events.names), problem.columns
        self._unknowns = () if planned is model else tuple(model.unknowns(problem.timeline))
        filters = self._prepared.reshaped(model) if is_traced(model) and not self._unknowns else None
        self._own = filters or outside_traces(partial(jax.device_put, Reshaped(problem.filters, True, True)))

    def __call__(self, params: Params, model: Hawkes | None = None) -> jax.Array:
        """Σ log intensity at the events, minus the integrated intensity, in nats.

        It is minus infinity where the model rules the values out: a negative weight or baseline under the linear
        link, a weight that is masked and not zero, or a shape outside its range. It is NaN where a traced kernel
        lasts longer than the one that the events were prepared with.

        Args:
            params: The coefficients.
            model: The same parts with other shapes, which may be traced. Without it the features are not made again,
                which is far quicker.
        """
        return _terms(self._columns, *self._arguments(params, model))[0].sum()

    def observe(self, name: str, params: Params, model: Hawkes | None = None) -> None:
        """Add the events to a NumPyro model, as an observed site of shape (block, target).

        Each term is one node's log-likelihood in one block of time given all earlier events, which is what
        `az.loo` leaves out. The site's value is the count of events. Under `Predictive` the counts are drawn: as an
        approximation, each is Poisson about the compensator of the observed past. To draw new events, use `simulate`.

        Args:
            name: The site's. Its plates are `{name}_block` and `{name}_target`.
            params: The coefficients.
            model: As in a call.

        Example:
            >>> import numpyro
            >>> likelihood, params = bh.Likelihood(events, model), bh.Params([0.5, 0.2], [[0, 0], [0.6, 0]])
            >>> numpyro.infer.log_likelihood(lambda: likelihood.observe("events", params), {})["events"].shape
            (1, 50, 2)
        """
        terms, means = _terms(self._columns, *self._arguments(params, model))
        observed(name, terms, self._arrays.counts, means)

    def quadrature_error(self, params: Params, model: Hawkes | None = None) -> jax.Array:
        """About how far the fixed quadrature puts the log-likelihood off, in nats; zero where there is a closed form.

        It compares the rule with a finer one, and with the known integral of the linear predictor. The arguments are
        those of a call. If it passes a few tenths at the values that you reach, prepare the events again with those
        shapes, or with a higher `fineness`.

        Example:
            >>> likelihood = bh.Likelihood(events, bh.Hawkes(bh.kernels.Exponential(1.0), link="exp"))
            >>> bool(likelihood.quadrature_error(bh.Params([-0.7, -1.0], [[0, 0], [0.6, 0]])) < 0.01)
            True
        """
        return _error(*self._arguments(params, model))

    def _arguments(self, params: Params, model: Hawkes | None) -> tuple[Arrays, Reshaped, Coefficients]:
        _checks.instance("params", params, Params, "Params(baseline, weights)")
        arrays, coefficients = self._arrays, self._columns.pack(params.for_nodes(self._prepared.names))
        if model is None:
            require_shapes(self._unknowns)
            return arrays, self._own, coefficients
        slabs, segments = arrays.slabs._replace(features=None), arrays.segments._replace(features=None)
        return arrays._replace(slabs=slabs, segments=segments), self._prepared.reshaped(model), coefficients

    def _flatten(self) -> tuple[tuple[Arrays, Reshaped], tuple[Any, ...]]:
        return (self._arrays, self._own), (self._prepared, self._columns, self._unknowns)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], children: tuple[Arrays, Reshaped]) -> Self:
        new = object.__new__(cls)
        (new._arrays, new._own), (new._prepared, new._columns, new._unknowns) = children, static
        return new

    def __repr__(self) -> str:
        return f"Likelihood({self._columns.n_nodes} nodes, {self._prepared.resolved!r})"


jax.tree_util.register_pytree_node(Likelihood, Likelihood._flatten, Likelihood._unflatten)


def _prepared(
    events: Events, model: Hawkes, any_shapes: bool, blocks: int | str, fineness: int
) -> tuple[Problem, Arrays]:
    problem = Problem(events, model, allow_empty=True)
    timeline, columns = problem.timeline, problem.columns
    rows = events.n_nodes * max(problem.sizes) if problem.filters.per_target else len(events)
    require_memory(
        3 * rows * columns.size * jnp.result_type(float).itemsize,
        f"The {columns.size:,} features of {len(events):,} events",
        "Use fewer nodes or a part of the record, or fit and sample, which take one target at a time.",
        smallest(),
    )
    tiling = TimeBlocks.of(timeline, blocks)
    event, slabs = slabs_of(problem, any_shapes=any_shapes)
    tiles, segments = segments_of(problem, tiling.opens, any_shapes=any_shapes, fineness=fineness, judged=True)
    counts = np.zeros((tiling.size, events.n_nodes), np.int32)
    np.add.at(counts, (tiling.of_events, problem.events.nodes), ~problem.events.given)
    labels = np.append(tiling.of_events, 0)[event], pad(tiling.at(timeline, tiles.start), segments.watched.shape[1])
    candidates, slopes = problem.model.candidates(events.n_nodes), problem.link.slope(problem.rates)
    return problem, jax.device_put(Arrays(problem.stream, slabs, segments, *labels, counts, candidates, slopes))


def permitted(columns: Columns, shapes: Reshaped, candidates: Array, coefficients: Coefficients) -> Flag:
    """Whether the link, the mask and the shapes' ranges allow these values."""
    barred = (columns.by_edge(coefficients) != 0).any(axis=(2, 3)) & ~candidates
    return shapes.possible & ~barred.any() & (shapes.filters.link.signed or ~(coefficients < 0).any())


@partial(jax.jit, static_argnums=0)
def _terms(
    columns: Columns, arrays: Arrays, shapes: Reshaped, coefficients: Coefficients
) -> tuple[Float[jax.Array, "block target"], ...]:
    """The terms of the log-likelihood, and the expected counts."""
    filters, slabs, size = shapes.filters, arrays.slabs, len(arrays.counts)
    at_events = slabs.predictors(filters, arrays.stream, coefficients)
    logs = log_intensities(filters.link, at_events, slabs.counts)
    masses = arrays.segments.masses(filters, arrays.stream, coefficients)
    terms = jnp.zeros(arrays.counts.shape, logs.dtype).at[arrays.slab_blocks, slabs.target[:, None]].add(logs)
    terms -= (means := jax.ops.segment_sum(masses.T, arrays.segment_blocks, size))
    # Added, so that the gradient at a forbidden weight still points the way.
    allowed = permitted(columns, shapes, arrays.candidates, coefficients)
    terms = jnp.where(allowed | jnp.isfinite(terms), terms, 0.0) + jnp.where(allowed, 0.0, -jnp.inf)
    return terms * jnp.where(shapes.served, 1.0, jnp.nan), means


@jax.jit
def _error(arrays: Arrays, shapes: Reshaped, coefficients: Coefficients) -> jax.Array:
    errors = arrays.segments.errors(shapes.filters, arrays.stream, coefficients, arrays.slopes)
    return errors.sum() * jnp.where(shapes.served, 1.0, jnp.nan)

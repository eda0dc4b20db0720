"""One array per node: lists, dicts, tick's nested lists, pynapple and neo.

The libraries are recognized by their attributes, so none of them is imported.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.clock import as_column, read_clock
from bayes_hawkes.data.labels import Coded, Label, as_names, check_node_count, encode_nodes, preview
from bayes_hawkes.data.readers.counts import refuse_count_arrays
from bayes_hawkes.data.readers.guesses import PER_NODE
from bayes_hawkes.data.readers.recordings import (
    common_epochs,
    cut_at_epochs,
    is_group,
    recorded,
    trials_of_groups,
)
from bayes_hawkes.data.slips import check_orientation, check_padding, check_spellings
from bayes_hawkes.data.units import has_unit, seconds

_FORMS = "Give one array per node, or one such list or dict per trial; for flat arrays, use Events(times, nodes)."


def list_arguments(
    lists: Any, names: Iterable[Label] | None, start: Any, end: Any, observed: Any, given: Any
) -> dict[str, Any]:
    """Give the arguments of `Events` that a container holds."""
    names = None if names is None else as_names(names, "names")
    check_orientation(lists)
    lists, given = _with_labels(lists, names), _with_labels(given, names)
    original = lists
    lists, names = _by_trial([lists] if is_group(lists) else getattr(lists, "segments", lists), names)
    lists, epochs = _by_epoch(lists)
    if epochs is not None:
        start, end = epochs[:, 0] if start is None else start, epochs[:, 1] if end is None else end
    outer = _items(lists)
    if any(isinstance(item, Mapping) and hasattr(item, "time_support") for item in outer.values()):
        raise ValueError("Pass one TsGroup, whose epochs become the trials: group.restrict(epochs).")
    depths = [_depth(item) for item in outer.values()]
    nested = 2 in depths
    for key, depth in zip(outer, depths, strict=True):
        if depth != 1 + nested:
            found = ("a single value", "a flat array", "a list of arrays")[depth]
            raise ValueError(f"The nesting is ragged or too flat: item {key!r} is {found}. {_FORMS}")
    if nested and isinstance(lists, Mapping) and not all(isinstance(x, Mapping) for x in outer.values()):
        raise ValueError(f"The keys {preview(outer)} could be nodes or trials. Nest as {{trial: {{node: times}}}}.")
    groups = outer if nested else {0: lists}
    trials = {key: _items(group) for key, group in groups.items()}
    keyed = {isinstance(group, Mapping) for group in groups.values()}
    sizes = [len(trial) for trial in trials.values()]
    if keyed != {True} and (len(keyed) > 1 or len(set(sizes)) > 1):
        raise ValueError(
            f"The nesting is ragged: read as [trial][node], the trials have {preview(sizes)} nodes. "
            "Give every trial the same nodes in the same form, with an empty array for a silent node."
        )
    unnamed, keys = names is None, list(dict.fromkeys(key for trial in trials.values() for key in trial))
    check_node_count(len(keys))
    if keyed == {True}:
        codes, names = encode_nodes(keys, keys if names is None else names, len(keys))
    else:
        codes, names = np.arange(len(keys)), as_names(_default_names(trials) if names is None else names, "names")
        if len(names) != len(keys):
            reading = f", read as {len(trials)} trials of [trial][node]" if nested else ""
            raise ValueError(f"names lists {len(names)} nodes but there are {len(keys)}{reading}. Give one each.")
    code = dict(zip(keys, codes, strict=True))
    cells: list[tuple[Any, ...]] = [
        (_times(train, key), code[key], i) for i, trial in enumerate(trials.values()) for key, train in trial.items()
    ]
    # Empty arrays are left out, since their float type would round integer times.
    columns, node_codes, trial_codes = ([cell[k] for cell in cells if len(cell[0])] for k in range(3))
    if not columns:
        raise ValueError("There are no events: every array is empty. Give at least one event.")
    _check_units([train for trial in trials.values() for train in trial.values()])
    if len(columns) == len(cells):
        refuse_count_arrays(columns)
    check_padding([(names[node], column.to_numpy()) for node, column in zip(node_codes, columns, strict=True)])
    lengths = [len(column) for column in columns]
    if unnamed:
        check_spellings(names, np.repeat(node_codes, lengths), "nodes")
    clock = read_clock(pd.concat(columns, ignore_index=True).rename("times"))
    trains = [train for trial in trials.values() for train in trial.values()]
    if epochs is not None or any(has_unit(train) or hasattr(train, "time_support") for train in trains):
        clock = replace(clock, unit_seconds=1.0)
    own = recorded(trials, {key: names[code[key]] for key in keys}, nested)
    if given is not None and not isinstance(given, str):
        if nested and _depth(next(iter(_items(getattr(original, "segments", original)).values()))) == 1:
            raise ValueError("These trains are cut into trials, so given= can only be 'first'. Or use observed=.")
        given = _flat_given(given if nested else [given], trials)
    return {
        "times": clock,
        "given": given,
        "observed": own.get("observed") if observed is None else observed,
        "nodes": Coded(np.repeat(node_codes, lengths), names),
        "trials": Coded(np.repeat(trial_codes, lengths), tuple(trials)) if nested else None,
        "start": own.get("start") if start is None else start,
        "end": own.get("end") if end is None else end,
    }


def _with_labels(container: Any, names: tuple[Label, ...] | None) -> Any:
    """Turn a Series or a DataArray of trains into a dict by its labels, at any depth."""
    if isinstance(container, pd.api.typing.SeriesGroupBy):
        container = container.agg(list)
    if hasattr(container, "dims") and container.ndim > 1 and container.dims[0] in container.indexes:
        container = pd.Series(list(container), container.indexes[container.dims[0]], dtype=object)
    if isinstance(container, pd.Series) and container.dtype == object and len(container) and _depth(container) == 2:
        if container.index.nlevels > 1:
            return _by_levels(container)
        labels = as_names(container.index, "The index of the trains")
        trains = [_with_labels(train, names) for train in container]
        # Names that share nothing with the labels are new names, in order.
        renamed = names is not None and _depth(trains[0]) == 1 and not {*map(str, names)} & {*map(str, labels)}
        if renamed or (labels == tuple(range(len(labels))) and _depth(trains[0]) == 2):
            return trains
        if _depth(trains[0]) == 2:
            trains = [_items(trial) for trial in trains]
        return dict(zip(labels, trains, strict=True))
    if type(container) in (list, tuple) and _depth(container) == 2:
        return [_with_labels(item, names) for item in container]
    if type(container) is dict:
        return {key: _with_labels(item, names) for key, item in container.items()}
    return container


def _by_levels(trains: pd.Series) -> dict[Any, Any]:
    """As `groupby(["trial", "node"])` gives them."""
    levels = [i for i, name in enumerate(trains.index.names) if "trial" in str(name).lower()]
    if trains.index.nlevels != 2 or len(levels) != 1:
        raise ValueError(
            f"The index of the trains has the levels {preview(trains.index.names)}. Give it one of nodes, or that and "
            "one named 'trial'."
        )
    return {trial: own.droplevel(levels[0]).to_dict() for trial, own in trains.groupby(level=levels[0], sort=False)}


def _flat_given(given: Any, trials: dict[Label, dict[Label, Any]]) -> np.ndarray:
    """Flatten booleans that are nested as the times are."""
    flags = []
    for name, trial in trials.items():
        for key, train in trial.items():
            own = _items(_items(given).get(name, {})).get(key, [])
            if np.shape(own) != (len(train),):
                raise ValueError(
                    f"given does not match the times of node {key!r}. Nest it as the times, or use 'first'."
                )
            flags += list(own)
    return np.array(flags)


def _by_trial(lists: Any, names: Iterable[Label] | None) -> tuple[Any, Iterable[Label] | None]:
    """Rearrange neo groups as [trial][node], and name the nodes after them."""
    groups = _items(lists)
    if not groups or not all(map(is_group, groups.values())) or (trials := trials_of_groups(groups)) is None:
        return lists, names
    if isinstance(lists, Mapping):
        return trials, names
    own = [group.name for group in groups.values()]
    if names is None:
        names = own if None not in own and len(set(own)) == len(own) else range(len(own))
    return [list(trial.values()) for trial in trials], names


def _by_epoch(lists: Any) -> tuple[Any, np.ndarray | None]:
    """Make each epoch of pynapple trains a trial. Also give the epochs, shaped (epoch, 2)."""
    trains, keyed = _items(lists), isinstance(lists, Mapping)
    epochs: np.ndarray | None
    if keyed and hasattr(lists, "time_support"):
        epochs = np.column_stack([lists.time_support.start, lists.time_support.end])
    elif any(isinstance(train, Mapping) for train in trains.values()) or (epochs := common_epochs(trains)) is None:
        return lists, None
    trials = cut_at_epochs(trains, epochs) if len(epochs) else [trains]
    parts = [trial if keyed else list(trial.values()) for trial in trials]
    return parts if len(parts) > 1 else parts[0], epochs if len(epochs) else None


def _items(container: Any) -> dict[Label, Any]:
    container = getattr(container, "spiketrains", container)
    if isinstance(container, Mapping):
        return dict(zip(as_names(container.keys(), "The dict"), container.values(), strict=True))
    if hasattr(container, "time_support"):
        raise ValueError(
            f"A {type(container).__name__} is one series, whose values may be nodes, marks or counts. Pass "
            "tsd.to_tsgroup() if they are nodes, or a list with one series for each node."
        )
    if hasattr(container, "columns"):
        raise ValueError(f"A DataFrame is not a list of arrays. If a row is an event, use from_frame. {PER_NODE}")
    if not _is_sequence(container):
        raise ValueError(f"A {type(container).__name__} is not a list of arrays. {_FORMS}")
    return dict(enumerate(container))


def _is_sequence(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | set) and getattr(value, "ndim", 1) > 0


def _depth(item: Any) -> int:
    """Give 0 for a value, 1 for an array of values, and 2 for anything deeper."""
    if isinstance(item, Mapping) or hasattr(item, "spiketrains"):
        return 2
    if hasattr(item, "time_support"):
        return 1
    if not _is_sequence(item):
        return 0
    first = next(iter(item), None)
    return 2 if _is_sequence(first) or hasattr(first, "time_support") else 1


def _times(train: Any, key: Label) -> pd.Series:
    if has_unit(train):
        train = seconds(train)
    if _depth(train) != 1:
        raise ValueError(f"The nesting is ragged or too deep: node {key!r} is not a flat array. {_FORMS}")
    return as_column(train.t if hasattr(train, "time_support") else train, f"node {key!r}")


def _check_units(trains: list[Any]) -> None:
    if len({has_unit(train) for train in trains if len(train)}) > 1:
        raise ValueError("Some arrays carry a unit of time and others do not. Give all of them one, or none.")


def _default_names(trials: dict[Label, dict[Label, Any]]) -> Iterable[Label]:
    """Give the names of neo spike trains where they tell the nodes apart, and otherwise positions."""
    rows: list[list[Any]] = [
        [train.name if hasattr(train, "t_stop") else None for train in trial.values()] for trial in trials.values()
    ]
    first = rows[0]
    if None in first or len(set(first)) < len(first):
        return range(len(first))
    for row in rows:
        if row != first and set(row) & set(first):
            raise ValueError(
                f"One trial has the spike trains {preview(first)} and another {preview(row)}. "
                "Put them in one order, or pass names= to match them by position."
            )
    return first if all(row == first for row in rows) else range(len(first))

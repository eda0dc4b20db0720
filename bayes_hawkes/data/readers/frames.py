"""Which columns of a table hold the times, nodes, trials and marks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.clock import read_clock
from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.labels import Coded, as_names, encode_nodes, preview
from bayes_hawkes.data.readers.bins import whole_counts
from bayes_hawkes.data.readers.cells import UNCOMPUTED, Spelling, is_text, parse_numbers, refuse
from bayes_hawkes.data.readers.counts import (
    all_count_columns,
    are_distinct,
    count_column,
    is_count_matrix,
    tick_of,
)
from bayes_hawkes.data.readers.date_parts import (
    IN_ORDER,
    is_half_of_day,
    join_parts,
    named_parts,
    second_digits,
    with_decimals,
    with_half_of_day,
)
from bayes_hawkes.data.readers.given import aligned
from bayes_hawkes.data.readers.guesses import check_times, guess_node, guess_time, node_groups, refuse_trains
from bayes_hawkes.data.readers.layout import SPREADSHEET_ERROR, plain
from bayes_hawkes.data.readers.table import Column, Table

ColumnChoice = Column | Sequence[Column] | None
LabelColumn = Column | Sequence[Column] | Literal[False] | None
COUNT_MARK = "(count)"

_TRIAL_NAME = re.compile(r"trials?|trial(?:id|ids|index|no|number)")


def frame_arguments(
    frame: Any,
    *,
    time: ColumnChoice,
    node: LabelColumn,
    trial: LabelColumn,
    marks: ColumnChoice,
    unit: str | None,
    spelling: Spelling,
    given: Any,
    resolution: Any,
    counts: ColumnChoice | bool,
    names: Any,
) -> dict[str, Any]:
    """Give the arguments of `Events` that a table holds. With `counts`, the last mark is each row's count."""
    table = Table(frame)
    chosen = {
        what: [table.find(key, what) for key in _keys(keys)]
        for what, keys in {"time": time, "node": node, "trial": trial, "marks": marks}.items()
    }

    def free() -> list[int]:
        taken = {i for positions in chosen.values() for i in positions}
        return [i for i in range(len(table.names)) if i not in taken]

    def unused() -> list[int]:
        return [i for i in free() if plain(table.names[i]) not in ("", "unnamed0")]

    if isinstance(given, str | int) and not isinstance(given, bool) and given != "first":
        chosen["given"] = [table.find(given, "given")]
    elif given is None:
        # The column that `to_frame` writes.
        flags = [i for i in free() if table.names[i] == "given"]
        chosen["given"] = [i for i in flags if table[i].astype(str).str.lower().isin(["true", "false"]).all()]
    chosen["counts"] = [] if counts is True else [table.find(key, "counts") for key in _keys(counts)]
    if trial is None:
        chosen["trial"] = [i for i in free() if _TRIAL_NAME.fullmatch(plain(table.names[i]))]
    if time is None:
        refuse_trains(table, unused())
        chosen["time"] = guess_time(table, free())
    clock = read_clock(_time_column(table, chosen["time"], spelling), unit, spelling)
    check_times(table, chosen["time"], unused(), clock, told=time is not None)

    if counts is True:
        chosen["counts"] = all_count_columns(table, unused())

    def check_counts() -> None:
        labels = [table[i] for i in chosen["node"] + chosen["trial"]]
        if counts is None and all(len(column) == len(clock.ticks) for column in labels):
            told = node is not None and (time is not None or node is False)
            _check_counts(table, unused(), clock.ticks, labels, has_node=bool(chosen["node"]), told=told)

    if node is None:
        try:
            chosen["node"] = guess_node(table, free())
        except ValueError:
            check_counts()
            raise
    if len(chosen["node"]) == 1 and (groups := node_groups(table, chosen["node"][0], unused())):
        if node is None:
            chosen["node"] = [*groups, *chosen["node"]]
        else:
            both = [table.names[i] for i in (*groups, *chosen["node"])]
            message = f"The same ids come under several values of {table.listing(groups)}, and were read as one node."
            warn(f"{message} If they are different nodes, pass node={both!r}.", AccuracyWarning)
    elif node is None and len(chosen["node"]) > 1:
        raise ValueError(f"The node could be any of [{table.listing(chosen['node'])}]. Pass node=.")
    if len(chosen["trial"]) > 1:
        raise ValueError(f"The trial needs one column, not [{table.listing(chosen['trial'])}]. Pass trial=.")
    check_counts()
    arguments = {
        "times": clock,
        "names": names,
        "resolution": resolution,
        "given": table[chosen["given"][0]] if chosen.get("given") else aligned(given, getattr(frame, "index", None)),
        "nodes": _joined_labels([table[i] for i in chosen["node"]]) if chosen["node"] else None,
        "trials": _labels(table[chosen["trial"][0]]) if chosen["trial"] else None,
        "marks": {k: v for i in chosen["marks"] for k, v in _marks(table, i, spelling).items()} or None,
    }
    if not chosen["counts"]:
        return arguments
    return _counted(arguments, {k: v for i in chosen["counts"] for k, v in _marks(table, i, spelling).items()})


def _counted(arguments: dict[str, Any], columns: dict[Any, Any]) -> dict[str, Any]:
    """Give one row for each count, with the count as its last mark."""
    clock, width = arguments["times"], len(columns)
    counts = whole_counts(np.column_stack([np.asarray(column, dtype=np.float64) for column in columns.values()]))
    if arguments["resolution"] is None:
        if (tick := tick_of(clock.ticks)) is None:
            raise ValueError("The times of the counts are not evenly spaced. Pass the bins' width as resolution=.")
        arguments["resolution"] = tick / clock.scale
    if width > 1:
        if arguments["nodes"] is not None:
            raise ValueError(f"There is a column of nodes, so counts= must be one of {preview(columns)}.")
        if not are_distinct(clock.ticks, [] if arguments["trials"] is None else [arguments["trials"]]):
            raise ValueError(
                f"Some times have several rows, so {preview(columns)} are not a matrix of counts. Pass the column "
                "of nodes as node=, and that of the counts as counts=."
            )
        own = as_names(columns, "counts")
        codes, names = encode_nodes(list(own), own if arguments["names"] is None else arguments["names"], width)
        arguments |= {"times": replace(clock, ticks=np.repeat(clock.ticks, width))}
        arguments |= {"nodes": Coded(np.tile(codes, len(counts)), names)}
        arguments |= {
            key: np.repeat(np.asarray(arguments[key]), width) for key in ("trials", "given") if np.ndim(arguments[key])
        }
    marks = {name: np.repeat(np.asarray(column), width) for name, column in (arguments["marks"] or {}).items()}
    return arguments | {"marks": marks | {COUNT_MARK: counts.ravel()}}


def _keys(keys: Any) -> list[Column]:
    if keys is None or keys is False:
        return []
    return np.array(keys, dtype=object, ndmin=1).tolist()


def _check_counts(
    table: Table, free: list[int], ticks: np.ndarray, labels: list[pd.Series], *, has_node: bool, told: bool
) -> None:
    """Refuse a table of counts. Only warn if the signs are weak, or the user has `told` which columns to read."""
    if found := count_column(table, free, ticks, labels):
        problem, sure = f"Column {table.names[found[0]]!r} looks like a column of counts", found[1]
        choice = repr(table.names[found[0]])
    elif not has_node and is_count_matrix(table, free, ticks, labels):
        problem, sure = f"The columns {table.listing(free)} look like a matrix of counts, one for each node", True
        choice = "True"
    else:
        return
    remedy = f"Pass counts={choice} to read counts, or counts=False if each row is one event."
    if sure and not told:
        raise ValueError(f"{problem}. {remedy}")
    message = f"{problem}, but each row was read as one event. {remedy}"
    warn(message, AccuracyWarning)


def _time_column(table: Table, positions: list[int], spelling: Spelling) -> pd.Series:
    """Give the times, joined if they are spread over several columns."""
    if len(positions) == 1:
        return table[positions[0]]
    parts = named_parts({i: table.names[i] for i in positions if table.kind(i) != "clock"})
    for i in (i for i in positions[1:] if i not in parts.values()):
        others = [other for other in positions if other != i]
        if is_half_of_day(table[i]):
            return with_half_of_day(_time_column(table, others, spelling), table[i])
        if second_digits(table.names[i]):
            return with_decimals(_time_column(table, others, spelling), table[i], spelling)
    rest = [i for i in positions if i not in parts.values()]
    if not parts.keys() & {"year"} and rest:
        parts["date"] = rest.pop(0)
    if "hour" not in parts and len(rest) == 1:
        parts["clock"] = rest.pop()
    if rest and len(positions) <= len(IN_ORDER):
        kinds = [table.kind(i) for i in positions]
        order: tuple[str, ...] = ("date", *IN_ORDER[3:]) if kinds[0] == "date" else IN_ORDER
        order = (*order[: len(positions) - 1], "clock") if kinds[-1] == "clock" else order
        parts, rest = dict(zip(order, positions, strict=False)), positions[len(order) :]
    if rest or not parts.keys() & {"date", "day", "day of year"}:
        raise ValueError(
            f"The time cannot be put together from [{table.listing(positions)}]. Pass as time= one column, a date "
            "and a time of day, or the year, month, day, hour, minute and second."
        )
    return join_parts({part: table[i] for part, i in parts.items()}, spelling)


def _joined_labels(columns: list[pd.Series]) -> pd.Series:
    """A node that is named by several columns gets their labels joined by slashes."""
    first, *others = map(_labels, columns)
    if not others:
        return first
    parts = pd.DataFrame({place: each.astype(str).to_numpy() for place, each in enumerate([first, *others])})
    names = parts[0].str.cat(parts.iloc[:, 1:], sep="/")
    if names.nunique() < len(parts.drop_duplicates()):
        raise ValueError("Different nodes would get one name, since their labels hold slashes. Replace those.")
    return names


def _labels(column: pd.Series) -> pd.Series:
    missing = column.isna() | column.isin(["", UNCOMPUTED])
    if missing.any():
        refuse(column, np.argmax(missing), "where a label is missing. Fill it in or remove that row.")
    if not is_text(column):
        return column
    found = set(column.unique())
    if all(re.fullmatch(r"(0|-?[1-9]\d*)\.0", label) for label in found):
        # Whole numbers that were saved from a column of floats.
        return column.str.removesuffix(".0")
    # An accent is one character or two, which by Unicode's definition is the same text.
    if composed := {label: nfc for label in found if (nfc := normalize("NFC", label)) != label and nfc in found}:
        column = column.replace(composed)
    whole = {label for label in found if re.fullmatch(r"0|-?[1-9]\d*", label)}
    others = found - whole
    suspect = [
        label
        for label in sorted(others)
        if SPREADSHEET_ERROR.fullmatch(label)
        or label.removesuffix(".0") in whole
        or (len(others) == 1 < len(found) and plain(label) in ("na", "nan", "null", "none", "inf", ""))
    ]
    if suspect:
        warn(
            f"Column {column.name!r} holds {preview(suspect)}, kept as a label of its own. If it means a "
            "missing value or another label, correct those rows."
        )
    return column


def _marks(table: Table, position: int, spelling: Spelling) -> dict[Any, Any]:
    name, values = table.names[position], table.values[position]
    if np.ndim(values) == 2:
        return {f"{name}_{i}": column for i, column in enumerate(np.asarray(values).T)}
    column = table[position]
    return {name: parse_numbers(column, spelling) if is_text(column) else column}

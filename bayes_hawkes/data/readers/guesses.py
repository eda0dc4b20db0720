"""Which columns hold the times and the nodes, if the user has not said; and checks on what was read."""

import re

import numpy as np
import pandas as pd

from bayes_hawkes._warnings import AccuracyWarning
from bayes_hawkes.data.clock import Clock
from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.readers.counts import holds_counts
from bayes_hawkes.data.readers.date_parts import is_half_of_day, named_parts, second_digits
from bayes_hawkes.data.readers.dates import is_compact_date, split_stamp
from bayes_hawkes.data.readers.layout import is_time_name, plain
from bayes_hawkes.data.readers.table import Table

_NODE_NAME = re.compile(
    r"(?:spike|event)?(?:node|neuron|unit|cluster|cell|channel|type|label|name|source|sender|user|process"
    r"|dim|dimension|component)s?|.*ids?"
)
_SURE_NODE_NAME = re.compile(r"(?:neuron|cluster)s?|(?:node|neuron|unit|cluster)ids?")
_GROUP_NAME = re.compile(r"(?:pop|population|probe|shank|tetrode|electrodegroup|area|region)(?:id|name)?s?")
_CLOCK_NAME = re.compile(r"time|clock|hour|hhmm|zeit|heure|hora|midnight|ofday|^(?:hr|tod|tm|ora|tijd|tid)$")
_LENGTH_NAME = re.compile(r"duration|elapsed|length|response|wait|delay|travel|total|zone|(?:run|down|up|life)time")
_READING = re.compile(r"\d\d?(?:[:h]\d\d|\.\d\d\.\d\d$)")
_BLANKS = ["", "NaN", "nan", "NA"]
_FEWEST_ROWS = 20  # from which the number of labels says anything

PER_NODE = (
    "If each column holds the times of one node, use "
    "Events.from_lists({name: column.dropna() for name, column in frame.items()})."
)


def guess_time(table: Table, free: list[int]) -> list[int]:
    """The column of times, or those that a date is spread over."""
    found = _parts(table, free) or _whole(table, free)
    if len(found) == 1 and _holds_days(table, found[0]):
        clocks = _times_of_day(table, [i for i in free if i not in found])
        if len(clocks) == 1 and _is_written(table, clocks[0]) and _CLOCK_NAME.search(plain(table.names[clocks[0]])):
            found += clocks
    return found + _halves(table, found, free)


def check_times(table: Table, used: list[int], free: list[int], clock: Clock, *, told: bool) -> None:
    """Refuse days without their time of day, and the reverse. Only warn if the user has `told` which to read."""
    names, text = [table.names[i] for i in used], None
    if rest := _halves(table, used, free) or _decimals(table, free, clock):
        text, told = _left_out(table, used, rest[0], "The times seem to go on in"), True
    elif "date" in clock.kind:
        within = clock.ticks % (86_400 * 10**9 // clock.tick_ns)
        # Local midnight is at one of two times in UTC.
        if np.unique(within[:1000]).size <= 2 < within.size or not within.any():
            whole_days = _holds_days(table, used[0]) if len(used) == 1 else not within.any()
            clocks = _times_of_day(table, free) if whole_days else []
            if whole_days and not clocks:  # weaker evidence, which only warns
                clocks, told = [i for i in free if _rises_daily(table, i, clock.ticks)], True
            if clocks:
                text = _left_out(
                    table, used, clocks[0], "The times are whole days, while the time of day seems to be in"
                )
    elif len(used) == 1 and clock.ticks.min() >= 0 and clock.ticks.max() / clock.scale <= _longest_day(clock):
        days = [i for i in free if _holds_days(table, i) and _restarts(clock.ticks, table[i])]
        if days:
            day = table.names[days[0]]
            text = (
                f"The times in {names[0]!r} start again on each day of {day!r}, so the days fall on top of each other. "
                f"Pass time={[day, *names]!r} to join them, or trial={day!r} if each day is a trial."
            )
    if text and not told:
        raise ValueError(f"{text} Or pass time={names[0] if len(names) == 1 else names!r} to read that alone.")
    if text:
        warn(text, AccuracyWarning)


def refuse_trains(table: Table, free: list[int]) -> None:
    """Refuse columns that each rise and then stop, at different rows."""
    if len(free) < 2 or any(np.ndim(table.values[i]) > 1 for i in free):
        return
    last = [table[i].iloc[-1:] for i in free]
    if not any(cell.isna().any() or cell.isin(_BLANKS).any() for cell in last):
        return
    lengths = set()
    for i in free:
        column = table[i].mask(table[i].isin(_BLANKS))
        if Table({0: column}).kind(0) == "text" or column.iloc[: column.count()].isna().any():
            return
        numbers = pd.to_numeric(column.dropna().astype(str).str.replace(",", "."), errors="coerce")
        if (numbers.diff() < 0).any() or (len(numbers) > 1 and column.nunique() <= len(numbers) / 2):
            return
        lengths.add(len(numbers))
    if len(lengths - {0}) > 1 and sum(is_time_name(table.names[i]) for i in free) != 1:
        raise ValueError(f"The columns {table.listing(free)} differ in length, so a row is not an event. {PER_NODE}")


def guess_node(table: Table, free: list[int]) -> list[int]:
    """The column of nodes, or none if there is one node."""
    if named := [i for i in free if plain(table.names[i]) in ("node", "nodes")]:
        return named
    found = _likely_node(table, free)
    for i in found:
        rows, labels = len(table[i]), table[i].nunique()
        if rows >= _FEWEST_ROWS and labels > 0.75 * rows:
            raise ValueError(
                f"Column {table.listing([i])} was taken for the nodes, but has {labels:,} labels in {rows:,} rows, so "
                "it seems to name single events. Pass the column of nodes as node=, or node=False if there is one node."
            )
    return found


def node_groups(table: Table, node: int, free: list[int]) -> list[int]:
    """The columns within which the nodes are numbered afresh, such as a population or a probe."""
    named = [i for i in free if _GROUP_NAME.fullmatch(plain(table.names[i])) and len(table[i]) == len(table[node])]
    return [i for i in named if table[i].groupby(table[node].to_numpy()).nunique().max() > 1]


def _left_out(table: Table, used: list[int], position: int, problem: str) -> str:
    return (
        f"{problem} {table.listing([position])}. Pass time={[table.names[i] for i in (*used, position)]!r} to read it."
    )


def _halves(table: Table, used: list[int], free: list[int]) -> list[int]:
    """The column of AM and PM, if the times are on a clock of twelve hours that does not say which."""
    halves = [i for i in free if i not in used and table.kind(i) == "text" and is_half_of_day(table[i])]
    if len(halves) != 1:
        return []
    texts = _sample(table, used[-1])
    return halves * all(re.search(r"(?<![\d:])(?:0?[1-9]|1[0-2]):\d\d[\d:.]*$", text) for text in texts)


def _decimals(table: Table, free: list[int], clock: Clock) -> list[int]:
    """The columns named for a part of a second, if the times are whole seconds."""
    named = [i for i in free if second_digits(table.names[i]) and table.kind(i) == "integer"]
    if not named or (clock.ticks % (1 if clock.kind == "number" else 10**9 // clock.tick_ns)).any():
        return []
    values = {i: pd.to_numeric(table[i], errors="coerce") / 10 ** second_digits(table.names[i]) for i in named}
    return [i for i in named if values[i].min() >= 0 and 0.5 < values[i].max() < 1]


def _rises_daily(table: Table, position: int, days: np.ndarray) -> bool:
    """Whether numbers run one way through each day and then start again, in steps too uneven to count the rows."""
    if table.kind(position) not in ("integer", "fraction") or np.shape(table.values[position]) != days.shape:
        return False
    values = pd.to_numeric(table[position], errors="coerce").to_numpy(np.float64, na_value=np.nan)
    steps, same = np.diff(values), np.diff(days) == 0
    if same.sum() < _FEWEST_ROWS or same.all() or np.unique(steps[same]).size < _FEWEST_ROWS:
        return False
    return any((way[same] >= 0).mean() > 0.95 and (way[~same] < 0).mean() > 0.5 for way in (steps, -steps))


def _is_written(table: Table, position: int) -> bool:
    """Whether a column is plainly of clock readings, even if a few rows say "unknown"."""
    texts = _sample(table, position) if table.kind(position) in ("clock", "text") else []
    return sum(bool(_READING.match(text)) for text in texts) > len(texts) / 2


def _longest_day(clock: Clock) -> float:
    return 240_000 if clock.kind == "number" else 86_400 / (clock.seconds_per_unit or 1)


def _sample(table: Table, position: int) -> list[str]:
    column = table[position]
    return [text for value in column.iloc[:: max(1, len(column) // 200)].dropna() if (text := str(value).strip())]


def _holds_days(table: Table, position: int) -> bool:
    """Whether a column holds dates whose time of day, if they have one, is always the same whole hour."""
    kind = table.kind(position)
    if kind == "integer":
        return all(map(is_compact_date, _sample(table, position)))
    clocks = {split_stamp(text)[1][:8] for text in _sample(table, position)} if kind == "date" else set()
    return len(clocks) == 1 and clocks.pop().endswith(":00:00")


def _times_of_day(table: Table, free: list[int]) -> list[int]:
    """The columns of clock readings, and those named for one that hold numbers such as 0610, or a dummy date."""
    found = []
    for i in free:
        name, kind = plain(table.names[i]), table.kind(i)
        if _LENGTH_NAME.search(name) or np.ndim(table.values[i]) > 1 or len(set(texts := _sample(table, i))) < 2:
            continue
        if kind == "date":
            reads = len({split_stamp(text)[0] for text in texts}) == 1
        elif kind == "text":
            reads = _is_written(table, i)
        else:
            reads = kind == "clock" or pd.to_numeric(pd.Series(texts), errors="coerce").between(0, 240_000).all()
        if reads and (kind in ("clock", "text") or _CLOCK_NAME.search(name)):
            found.append(i)
    return found


def _restarts(ticks: np.ndarray, days: pd.Series) -> bool:
    """Whether most days' times overlap those of another day."""
    if len(days) != len(ticks):
        return False
    spans = pd.Series(ticks).groupby(days.to_numpy()).agg(["min", "max"]).sort_values("min")
    return len(spans) > 1 and bool((spans["min"] < spans["max"].cummax().shift()).iloc[1:].mean() > 0.5)


def _parts(table: Table, free: list[int]) -> list[int]:
    """Find the columns of a date that is spread over several, unless one column holds all of it."""
    parts = named_parts({i: table.names[i] for i in free})
    if "hour" in parts and table.kind(parts["hour"]) == "clock":
        parts = named_parts({i: table.names[i] for i in free if i != parts["hour"]})
    if not parts:
        return []
    kinds = {i: table.kind(i) for i in free if i not in parts.values()}
    named = [i for i in kinds if is_time_name(table.names[i])]
    days, clocks = ([i for i in kinds if kinds[i] == kind] for kind in ("date", "clock"))
    bare = [i for i in days if not table[i].astype(str).str.contains(r"(?<![\d:])(?!00:00:00)\d\d?:\d\d").any()]
    if "hour" in parts and len(days) == 1 and days == bare and set(named) <= set(days):
        return days + [i for part, i in parts.items() if part not in ("year", "month", "day", "day of year")]
    if "year" not in parts or days or set(named) - set(clocks):
        return []
    return [*parts.values(), *([] if "hour" in parts else named or clocks)]


def _whole(table: Table, free: list[int]) -> list[int]:
    named = [i for i in free if is_time_name(table.names[i])]
    if table.numbered:
        named = [i for i in free if table.kind(i) != "text"]
        named = [i for i in named if table.kind(i) != "integer"] or named
        named = named if len(free) <= 2 else []
    named = named or [i for i in free if not table.numbered and table.kind(i) == "date"]
    found = [i for i in named if plain(table.names[i]) in ("time", "times")] or named
    clocks = [i for i in named if table.kind(i) == "clock" or _is_written(table, i)]
    days = [i for i in free if table.kind(i) == "date" or (i in named and _holds_days(table, i))] if clocks else []
    if len(clocks) == 1 and days:
        # A time of day alone would fold all days into one.
        found = days + clocks
        if len(days) == 1:
            return found
    elif len(found) == 1 and (len(named) == 1 or all(plain(table.names[i]) != "date" for i in named)):
        return found
    other = f" {PER_NODE}" * (len(free) > 1 and len({table.kind(i) for i in free} - {"empty"}) == 1)
    if len(named) == 2 and _holds_days(table, named[0]):
        other = f" To join a day and its time of day, pass time={[table.names[i] for i in named]!r}."
    other += " For a matrix of counts, use Events.from_counts." * all(holds_counts(table, i) for i in free)
    raise ValueError(
        f"It is not clear which column holds the time. The columns are {table.listing()}. "
        f"Pass its name or position as time=, and that of the nodes as node=.{other}"
    )


def _likely_node(table: Table, free: list[int]) -> list[int]:
    names = {i: plain(table.names[i]) for i in free}
    # An earthquake catalogue is one stream, though its other columns look like labels.
    every = set(map(plain, table.names))
    if {"latitude", "longitude"} <= every and {"mag", "magnitude"} & every:
        return []
    # Frames save their index in a column without a name.
    free = [i for i in free if names[i] not in ("", "unnamed0")]
    likely = [i for i in free if _NODE_NAME.fullmatch(names[i])]
    likely = [i for i in likely if not _GROUP_NAME.fullmatch(names[i])] or likely
    if len(likely) == 1 and _SURE_NODE_NAME.fullmatch(names[likely[0]]):
        return likely
    possible = [i for i in free if i in likely or table.numbered or table.kind(i) in ("integer", "text")]
    if len(possible) == 1:
        pair = len(table.names) == 2 and table.kind(possible[0]) in ("text", "integer" * table.numbered)
        if likely or pair:
            return possible
    if possible:
        raise ValueError(
            f"It is not clear which column holds the node: it could be {table.listing(possible)}. "
            "Pass its name or position as node=, or node=False if all events belong to one node."
        )
    return []

"""From rows of cells to a table: titles, the header, comments and the body."""

import re
from collections import Counter
from typing import Any

import pandas as pd

from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.readers.cells import is_number
from bayes_hawkes.data.readers.dates import is_date, is_time_of_day
from bayes_hawkes.data.readers.footers import Row, without_footer

# The header is sought among this many rows.
HEAD = 200
SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]|#{4,}")
_TIME_NAME = re.compile(r"(?:spike|event)?(?:times?|timestamps?|t|ts|datetime|date)(?:[mun]?s|sec|seconds|utc)?")


def plain(name: Any) -> str:
    """Reduce a column's name to lower-case letters and digits, without a unit in brackets."""
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", str(name)).casefold()


def is_time_name(name: Any) -> bool:
    """Whether a column's name says that it holds the events' times."""
    return bool(_TIME_NAME.fullmatch(plain(name)))


def is_value(text: str) -> bool:
    """Whether text could be a time."""
    return is_number(text) or is_time_of_day(text) or is_date(text)


def to_table(rows: list[Row], time: Any) -> pd.DataFrame:
    """Give a frame of text indexed by line. Without a header, its columns are numbered from 0."""
    rows = [row for i, row in enumerate(rows) if not _is_comment(row[1], may_be_header=i < HEAD)]
    position = _find_header([cells for _, cells in rows[:HEAD]], time)
    header = None if position is None else rows[position][1]
    body = _skip_titles(rows) if position is None else rows[position + 1 :]
    # Files that were joined end to end repeat their header.
    body = [row for row in body if row[1] != header and not _is_comment(row[1], may_be_header=False)]
    body = without_footer(body, is_value)
    if not body:
        raise ValueError("There are no events: the file has no rows with a time. Give at least one event.")
    width = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    if header:
        # Where spaces separate the fields, the "#" before a header is a field too.
        header = header[1:] if header[0] == "#" and len(header) > width else header
        width = len(header)
    for line, cells in body:
        if len(cells) != width:
            if any(cells[width:]):
                trains = " If each line holds the times of one node, sort them, and leave out any header."
                raise ValueError(
                    f"Line {line} has {len(cells)} fields ({cells[:8]}) where the table has {width}. "
                    "Name every column, and quote values that hold the delimiter."
                    + trains
                    * (len(cells) > 5 and all(map(is_value, cells[1:])))
                )
            cells[:] = (cells + [""] * width)[:width]
    lines = pd.Index([line for line, _ in body], name="line")
    table = pd.DataFrame([cells for _, cells in body], index=lines, dtype=object)
    if header:
        table.columns = [header[0].lstrip("# "), *header[1:]]
    while table.shape[1] > 1 and not (header and table.columns[-1]) and not table.iloc[:, -1].any():
        table = table.iloc[:, :-1]
    return table


def _is_comment(cells: list[str], may_be_header: bool) -> bool:
    """Tell "# a remark" from the label "#tag" and from the header that `numpy.savetxt` writes."""
    if cells[0].startswith(("---", "===", "```")) and not "".join(cells).strip("-=+|` "):  # a rule or a fence
        return True
    if not cells[0].startswith("#") or (may_be_header and any(map(is_time_name, cells))):
        return False
    if cells[0] == "#" or cells[0].startswith("# "):
        return not any(map(is_value, cells[1:2]))
    return len(cells) == 1 and not SPREADSHEET_ERROR.fullmatch(cells[0])


def _find_header(rows: list[list[str]], time: Any) -> int | None:
    """Give the position of the header, if there is one."""
    shapes = [tuple(i for i, cell in enumerate(cells) if is_value(cell)) for cells in rows]
    filled = [sum(map(bool, cells)) for cells in rows]
    usual = Counter(shape for shape in reversed(shapes) if shape).most_common(1)
    if not usual:
        return max(range(len(rows)), key=filled.__getitem__, default=None)
    typical = usual[0][0]
    # Rows that look like events are never skipped, unless they are settings such as "rate,30000".
    first = shapes.index(typical)
    wanted = {plain(name) for name in (time if isinstance(time, list | tuple) else [time]) if isinstance(name, str)}
    named = [
        i
        for i, cells in enumerate(rows)
        if not set(shapes[i]) >= set(typical)
        and (not shapes[i] or filled[i] > 2 * len(shapes[i]))
        and (i < first or (typical[0] > 0 and not shapes[i]))
        and any(plain(cell) in wanted or is_time_name(cell) for cell in cells)
    ]
    unnamed = [i for i in range(first) if not shapes[i] and filled[i] >= min(2, filled[first])]
    candidates = [i for i in named if filled[i] >= min(2, filled[first])] or unnamed
    # Above the events, the widest row of pure text wins, and then the nearest.
    return max(candidates, key=lambda i: (i < first, not shapes[i], filled[i], -abs(first - i)), default=None)


def _skip_titles(rows: list[Row]) -> list[Row]:
    """Drop the lone cells of text above a table that has no header."""
    for i, (line, cells) in enumerate(rows):
        if any(cells[1:]) or is_value(cells[0]):
            if len(cells) > 1 and cells == [str(k) for k in range(len(cells))]:
                message = f"Line {line} ({cells}) was read as an event. If it numbers the columns, name them."
                warn(message)
            return rows[i:]
    return []

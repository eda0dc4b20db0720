"""A text file with one node's times on each line."""

import numpy as np
import pandas as pd

from bayes_hawkes.data.readers.cells import is_number
from bayes_hawkes.data.readers.footers import Row

_FEWEST_TIMES = 6  # on the longest line. Fewer could be the columns of a table


def trains_table(rows: list[Row]) -> pd.DataFrame | None:
    """Give `time` and `node` if every line is a run of rising numbers, after an optional name. Else give None."""
    if (
        not rows
        or not all(map(is_number, filter(None, rows[-1][1][1:])))
        or max(len(row) for _, row in rows) < _FEWEST_TIMES
    ):
        return None
    lines = [(line, [*filter(None, cells)]) for line, cells in rows if not cells[0].startswith("#")]
    if not all(is_number(cell) for _, cells in lines for cell in cells[1:]):
        return None
    firsts = [cells[0] for _, cells in lines]
    numbered = len(lines) > 2 and all(map(str.isdigit, firsts)) and (np.diff([*map(int, firsts)]) == 1).all()
    named = bool(numbered) or not any(map(is_number, firsts))
    if len(set(firsts)) < len(firsts) if named else not all(map(is_number, firsts)):
        return None
    trains = [
        pd.to_numeric(pd.Series(cells[named:], dtype=str).str.replace(",", "."), errors="coerce") for _, cells in lines
    ]
    if max(map(len, trains), default=0) < _FEWEST_TIMES or not all(
        (train.diff().iloc[1:] >= 0).all() for train in trains
    ):
        return None
    # The columns of a table can rise along each row too, as the steps of a job do. Then they also rise downwards.
    if len({*map(len, trains)}) == 1 and len(trains) > len(trains[0]) and (np.diff(trains, axis=0) >= 0).all():
        return None
    names, lengths = firsts if named else [str(place) for place in range(len(lines))], [*map(len, trains)]
    table = {"time": [cell for _, cells in lines for cell in cells[named:]], "node": np.repeat(names, lengths)}
    frame = pd.DataFrame(table, pd.Index(np.repeat([line for line, _ in lines], lengths), name="line"), dtype=object)
    frame.attrs["names"] = names
    return frame

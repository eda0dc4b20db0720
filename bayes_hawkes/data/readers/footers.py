"""What follows the events in a file: totals, notes, or a table about the recording."""

import re
from collections import Counter
from collections.abc import Callable

from bayes_hawkes.data.findings import warn

Row = tuple[int, list[str]]

_LONGEST = 200  # rows
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt)\b[ a-z]*:?", re.IGNORECASE)
_CLOSING = re.compile(r"\W*(?:end|eof|trailer|(?:(?:row|record|event) ?)?count|rows|records)\W*", re.IGNORECASE)


def without_footer(body: list[Row], is_value: Callable[[str], bool]) -> list[Row]:
    """Leave out the rows after the last event if they begin as a footer does, and say so.

    Anything else there may be a damaged event, and is left to be refused.
    """

    def shape(cells: list[str]) -> frozenset[int]:
        return frozenset(i for i, cell in enumerate(cells) if is_value(cell))

    shapes = Counter(filter(None, (shape(cells) for _, cells in body[:_LONGEST])))
    if not shapes:
        return body
    typical, width = shapes.most_common(1)[0][0], Counter(len(c) for _, c in body[:_LONGEST]).most_common(1)[0][0]

    def is_total(place: int) -> bool:
        first = next(filter(None, body[place][1]))
        return bool(_TOTAL.fullmatch(first)) and not any(first in cells for _, cells in body[:place])

    def is_event(place: int) -> bool:
        cells = body[place][1]
        return shape(cells) >= typical and not any(cells[width:]) and not is_total(place)

    cut = len(body)
    while cut > max(len(body) - _LONGEST, 1) and not is_event(cut - 1):
        cut -= 1
    if cut == len(body) or not is_event(cut - 1):
        return body
    for place in range(cut, len(body)):
        line, cells = body[place]
        filled, apart = [cell for cell in cells if cell], line > body[place - 1][0] + 1
        words = bool(re.search(r"[^\W\d_]{3}", filled[0])) and not is_value(filled[0])
        heading = len(filled) == 1 < width and (apart or " " in filled[0])
        phrase = " " in filled[0] and cells.index(filled[0]) in typical
        setting = filled[0].endswith(":") or (apart and (len(cells) != width or phrase))
        if is_total(place) or (words and (heading or setting or _CLOSING.fullmatch(filled[0]))):
            lines = f"Line {line}" if place == len(body) - 1 else f"Lines {line} to {body[-1][0]}"
            warn(f"{lines} ({filled[0][:40]!r}) seemed a footer, and gave no events.")
            return body[:place]
    return body

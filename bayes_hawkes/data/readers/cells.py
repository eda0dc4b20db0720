"""A column of text, and the numbers that it spells."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_SPACERS = " '\u2019\u00a0\u202f\u2009"
_MINUS = "\u2212"
# Stands in a workbook's cell whose formula has no saved result.
UNCOMPUTED = "#FORMULA!"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of two are the Indian way: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{2,3}})*[{grouping}]\d{{3}}"
    return re.compile(rf"[-+{_MINUS}]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", "," + _SPACERS), ",": _number_pattern(",", "." + _SPACERS)}


@dataclass(frozen=True)
class Spelling:
    """What the user, or the file's delimiter, says about how numbers and dates are written."""

    decimal: str | None = None
    date_order: str | None = None
    timezone: str | dt.tzinfo | None = None
    delimiter: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}. Use '.' or ','.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"date_order is {self.date_order!r}. Use 'dmy', 'mdy' or 'ymd'.")


def place(column: pd.Series, position: Any) -> str:
    """Say where a value is. Columns read from files are indexed by line."""
    if column.index.name == "line":
        return f"line {column.index[position]}"
    return f"position {position}"


def refuse(column: pd.Series, position: Any, problem: str) -> NoReturn:
    """Raise an error that names a value and its place."""
    value = column.iloc[position]
    if isinstance(value, str) and UNCOMPUTED in value:
        refuse_uncomputed(f"Row {column.index[position]} of column {column.name!r}")
    shown = repr(value) if isinstance(value, str) else value
    raise ValueError(f"Column {column.name!r} holds {shown} at {place(column, position)}, {problem}")


def refuse_uncomputed(where: str) -> NoReturn:
    """Raise the error for a formula that was never computed."""
    raise ValueError(
        f"{where} holds a formula with no saved value. Open the workbook in a spreadsheet program and save it, "
        "or write the values themselves."
    )


def is_number(text: str) -> bool:
    """Whether text spells a number, with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_text(column: pd.Series) -> bool:
    """Whether a column holds strings."""
    return pd.api.types.infer_dtype(column, skipna=True) == "string"


def parse_numbers(column: pd.Series, spelling: Spelling) -> NDArray[Any]:
    """Read text as int64 where every value is whole, and otherwise as float64."""
    codes, found = pd.factorize(column.fillna(""))
    texts = [text.strip() for text in found.tolist()]
    mark = spelling.decimal or _decimal_mark(column, codes, texts, spelling.delimiter)
    for code, text in enumerate(texts):
        if not _NUMBER[mark].fullmatch(text):
            problem = f"which is not a finite number with the decimal mark {mark!r}"
            refuse(column, np.argmax(codes == code), f"{problem}. Correct or remove that row.")
    table = str.maketrans(mark + _MINUS, ".-", _SPACERS + ",.".replace(mark, ""))
    plain = "\n".join(texts).translate(table).split("\n")
    try:
        return np.array([int(text) for text in plain], dtype=np.int64)[codes]
    except (ValueError, OverflowError):
        return np.array([float(text) for text in plain])[codes]


def _decimal_mark(column: pd.Series, codes: NDArray[Any], texts: list[str], delimiter: str | None) -> str:
    marked = [(code, text) for code, text in enumerate(texts) if "." in text or "," in text]
    for _, text in marked:
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(fitting) == 1:
            return fitting[0]
    # Every value is like 1.234. Semicolons separate the fields where the comma is the decimal mark.
    usual, other = ",." if delimiter == ";" else ".,"
    for code, text in marked:
        if other in text and is_number(text):
            refuse(
                column,
                np.argmax(codes == code),
                f"where {other!r} may mark decimals or thousands. Pass decimal='.' or decimal=','.",
            )
    return usual

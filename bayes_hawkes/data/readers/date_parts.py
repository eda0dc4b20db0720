"""A date that is spread over several columns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes.data.readers.cells import Spelling, is_number, is_text, parse_numbers, refuse
from bayes_hawkes.data.readers.dates import is_date, split_stamp
from bayes_hawkes.data.readers.layout import plain

IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_NAMES = {
    "year": "years?|yr|yyyy|yy",
    "month": "months?|mon?|mth",
    "day": "days?|dy|dd|dayofmonth",
    "day of year": "doy|dayofyear|yday|jday|julianday",
    "hour": "hours?|hrs?|hh",
    "minute": "minutes?|mins?|mi|mn",
    "second": "seconds?|secs?|ss",
    "millisecond": "milliseconds?|millis|msec|ms",
    "microsecond": "microseconds?|micros|usec",
}
# Each part of the time of day: its length in nanoseconds, and the value that it stays below.
_OF_DAY = {
    "hour": (3600 * 10**9, 25),
    "minute": (60 * 10**9, 60),
    "second": (10**9, 61),
    "millisecond": (10**6, 1000),
    "microsecond": (10**3, 10**6),
}


def named_parts(names: dict[int, Any]) -> dict[str, int]:
    """Find the columns whose names are parts of a date. A part counts only with the larger ones before it."""
    found: dict[str, int] = {}
    for position, name in names.items():
        text = re.sub(r"^(?:origin|event|utc)|utc$", "", plain(name))
        if text == "mm":
            text = "minute" if {"month", "hour"} & found.keys() else "month"
        for part, pattern in _NAMES.items():
            if re.fullmatch(pattern, text):
                found.setdefault(part, position)
    days = next((day for day in (IN_ORDER[:3], ("year", "day of year")) if found.keys() >= set(day)), ())
    parts = {part: found[part] for part in days}
    for part in _OF_DAY:
        if part in found:
            parts[part] = found[part]
        elif part != "millisecond":
            break
    return parts


def second_digits(name: Any) -> int:
    """How many decimals of a second a column of this name holds, if it is named for such a part."""
    units = {3: _NAMES["millisecond"], 6: _NAMES["microsecond"], 9: "nanoseconds?|nanos|nsec"}
    return next((digits for digits, pattern in units.items() if re.fullmatch(pattern, plain(name))), 0)


def is_half_of_day(column: pd.Series) -> bool:
    """Whether a column holds only AM and PM."""
    return is_text(column) and bool(column.iloc[:200].str.fullmatch(r"(?i)\s*[ap]\.?m\.?\s*", na=False).all())


def with_half_of_day(stamps: pd.Series, halves: pd.Series) -> pd.Series:
    if (bad := ~halves.str.fullmatch(r"(?i)\s*[ap]\.?m\.?\s*", na=False)).any():
        refuse(halves, np.argmax(bad), "which is neither AM nor PM. Correct or remove that row.")
    return stamps.astype(str) + " " + halves.to_numpy(dtype=object)


def with_decimals(stamps: pd.Series, decimals: pd.Series, spelling: Spelling) -> pd.Series:
    """Add a column of milliseconds or the like to whole seconds."""
    digits = second_digits(decimals.name)
    values = _numbers(decimals, "part of a second", 10**digits, spelling).astype(np.int64)
    texts = []
    for position, (stamp, value) in enumerate(zip(stamps, values, strict=True)):
        text, found = re.subn(r"^\d+$|\d:\d\d:\d\d(?![.,]?\d)", rf"\g<0>.{value:0{digits}}", str(stamp), count=1)
        if not found:
            refuse(stamps, position, f"which is not in whole seconds. Leave {decimals.name!r} out of time=.")
        texts.append(text)
    return pd.Series(texts, stamps.index, name=stamps.name)


def join_parts(parts: dict[str, pd.Series], spelling: Spelling) -> pd.Series:
    """Write the parts as one column of text. "date" and "clock" stand for a whole day and a whole time of day."""
    first = next(iter(parts.values()))
    clocks = _written_clocks(parts["clock"], spelling) if "clock" in parts else _clocks(parts, len(first), spelling)
    texts = [f"{day} {clock}" for day, clock in zip(_days(parts, spelling), clocks, strict=True)]
    return pd.Series(texts, first.index, name=first.name)


def _days(parts: dict[str, pd.Series], spelling: Spelling) -> Sequence[str]:
    if "date" in parts:
        return _without_dummy_clock(parts["date"])
    years = _numbers(parts["year"], "year", 10_000, spelling).astype(int)
    if years.max() < 100:
        years = years + np.where(years < 69, 2000, 1900)
    if "day of year" in parts:
        starts = (years - 1970).astype("datetime64[Y]")
        days = starts + (_numbers(parts["day of year"], "day", 367, spelling).astype(int) - 1).astype("m8[D]")
        if (outside := days.astype("datetime64[Y]") != starts).any():
            refuse(parts["day of year"], np.argmax(outside), "which is not a day of that year. Correct that row.")
        return days.astype(str).tolist()
    months = parts["month"]
    if not is_text(months) or is_number(str(months.iloc[0]).strip()):
        months = _numbers(months, "month", 13, spelling).astype(int)
    days = _numbers(parts["day"], "day", 32, spelling).astype(int)
    return [f"{year:04}-{month}-{day}" for year, month, day in zip(years, months, days, strict=True)]


def _without_dummy_clock(column: pd.Series) -> list[str]:
    """Exports give a bare day a time, usually midnight."""
    codes, found = pd.factorize(column.astype(str), use_na_sentinel=False)
    texts = [str(text).strip() for text in found]
    if all(re.fullmatch(r"\d{5,6}", text) for text in texts):  # such as YYMMDD, whose first zero may have been lost
        texts = ["-".join(re.findall("..", text.zfill(6))) for text in texts]
    days, clocks, _ = zip(*map(split_stamp, texts), strict=True)
    for code, clock in enumerate(clocks):
        if clock[:8] != clocks[0][:8]:
            problem = "which has a time of day of its own. Pass that column alone as time=."
            refuse(column, np.argmax(codes == code), problem)
    return np.array(days)[codes].tolist()


def _written_clocks(column: pd.Series, spelling: Spelling) -> list[str]:
    """Times of day as text, on a dummy date, as seconds since midnight, or as the digits HH, HHMM or HHMMSS."""
    texts = [str(value).strip() for value in column]
    if blank := [i for i, text in enumerate(texts) if text in ("", "nan", "NaT", "None", "<NA>")]:
        refuse(column, blank[0], "where the time of day is missing. Fill it in or remove that row.")
    if is_date(texts[0]) and not is_number(texts[0]) and len({split_stamp(text)[0] for text in texts}) == 1:
        return [split_stamp(text)[1] for text in texts]
    if not is_number(texts[0]):
        return texts
    for part in ("minute", "second"):
        if re.fullmatch(rf"(?:{_NAMES[part]})(?:ofday|(?:since|after|from)midnight)?", plain(column.name)):
            length = _OF_DAY[part][0] // 10**9
            seconds = length * _numbers(column, f"{part} of the day", 86_400 // length, spelling, whole=False)
            return [f"{int(s // 3600):02}:{int(s // 60 % 60):02}:{s % 60:012.9f}" for s in seconds]
    numbers = _numbers(column, "time of day as HHMM or HHMMSS", 240_001, spelling).astype(int)
    digits = max(len(text.partition(".")[0]) for text in texts)
    numbers = numbers * (1 if digits > 4 else 100 if digits > 2 or numbers.max() > 24 else 10_000)
    hours, minutes, seconds = numbers // 10_000, numbers // 100 % 100, numbers % 100
    if (bad := (numbers > 240_000) | (minutes > 59) | (seconds > 59)).any():
        problem = "which is not a time of day as HHMM or HHMMSS. Correct that row, or write the column as 06:10:02."
        refuse(column, np.argmax(bad), problem)
    return [f"{h:02}:{m:02}:{s:02}" for h, m, s in zip(hours, minutes, seconds, strict=True)]


def _clocks(parts: dict[str, pd.Series], size: int, spelling: Spelling) -> list[str]:
    present = [part for part in _OF_DAY if part in parts]
    minutes, rest = np.zeros((2, size), dtype=np.int64)
    for part in present:
        length, limit = _OF_DAY[part]
        values = _numbers(parts[part], part, limit, spelling, whole=part != present[-1])
        amount = np.round(values * length).astype(np.int64)
        # Seconds are not carried into minutes, so that a leap second stays in its day.
        carried = amount // (60 * 10**9) if length > 10**9 else 0
        minutes, rest = minutes + carried, rest + amount - carried * 60 * 10**9
    pairs = zip(minutes.tolist(), rest.tolist(), strict=True)
    return [f"{m // 60:02}:{m % 60:02}:{ns // 10**9:02}.{ns % 10**9:09}".rstrip("0").rstrip(".") for m, ns in pairs]


def _numbers(column: pd.Series, part: str, limit: int, spelling: Spelling, whole: bool = True) -> np.ndarray:
    values = parse_numbers(column, spelling) if is_text(column) else column.to_numpy(np.float64, na_value=np.nan)
    bad = ~((values >= 0) & (values < limit)) | (whole & (values != np.floor(values)))
    if bad.any():
        refuse(column, np.argmax(bad), f"which is not a valid {part}. Correct or remove that row.")
    return values

"""Dates and times of day written as text.

General date parsers decide value by value whether the day or the month comes first, and fill in what is
missing. Here each value is rewritten in ISO form under one order that fits the whole column.
"""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from bayes_hawkes.data.readers.cells import Spelling, refuse

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for n in (3, 4, len(name))}
_FILLER = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(?:at|of)\b|(?<=\d)(?:st|nd|rd|th)\b|\buhr\b|[年月日]")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<=\d{4}):|(?<![\d:]))(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?![\d:])"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<utc>z\b|utc|gmt)?\s*(?P<offset>[-+]\d\d(?::?\d\d){0,2}|[-+]\d\b)?"
    # After an offset, the zone's name adds nothing.
    r"(?(offset)(?:\s*(?:\(.*\)|\[.*\]|(?:utc|[a-z]{1,4}t)\b))?|(?P<zone>(?!(?:at|sat|oct|sept)\b)[a-z]{2,4}t\b)?)"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[-t _]?(\d\d)(\d\d)(?:(\d\d)(\d{3})?)?(?!\d)(.*))?")
_WHOLE_DATE = r"\d{1,4}[-./ _]\w{1,9}?[-./ _]\d{1,4}"
# Other ways to write the clock after a date, each with its usual form. They are tried in turn.
_OTHER_CLOCKS = [
    (re.compile(pattern), usual)
    for pattern, usual in {
        rf"({_WHOLE_DATE}|\d{{8}})[-_t, ]+(\d\d?)([-._])(\d\d)\3(\d\d)(?!\d)": r"\1 \2:\4:\5",  # 06.10.02
        r"(?<!\d)(\d\d?)[h時时](\d\d)[m分](\d\d)[s秒]?(?!\d)": r" \1:\2:\3",  # 06h10m02s
        r"(?<!\d)(\d\d?)[h時时](\d\d)[m分]?(?!\d)": r" \1:\2",
        rf"^({_WHOLE_DATE})[-_t ]+(\d\d?)[-._](\d\d)$": r"\1 \2:\3",
        rf"^({_WHOLE_DATE})[_t ]([0-2]\d)([0-5]\d)([0-5]\d)(?!\d)": r"\1 \2:\3:\4",  # 061002
        rf"^({_WHOLE_DATE})[_t ]([0-2]\d)([0-5]\d)(z?)$": r"\1 \2:\3\4",
        r"^(\d\d?[a-z]{3}\d\d|\d{4}:\d{3}):": r"\1 ",  # as SAS and spacecraft write it
        # After the seconds, two digits behind a colon may count frames, and three or more are a fraction.
        r"(\d:\d\d:\d\d)[-:_](\d{3}|\d{6}|\d{9})(?!\d)": r"\1.\2",
    }.items()
]
_DAY_OF_YEAR = re.compile(r"\s*((?:19|20)\d\d)[-:/](\d{3})\s*")
# Hours from UTC, of the abbreviations that have one meaning. CST, IST and BST have several.
_ZONES = {"wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11}
_ZONES |= {"edt": -4, "est": -5, "mdt": -6, "mst": -7, "pdt": -7, "hst": -10}
_MONTH = "|".join(_MONTHS)
_YEARLESS = re.compile(rf"\W*(?:(?:{_MONTH})\W+\d\d?|\d\d?\W+(?:{_MONTH})|(?P<digits>\d\d?[-/.]\d\d?|[01]\d{{3}}))\W*")
_SPAN = re.compile(r"(?:\d+ days?,? )?\d+:(?:[0-5]\d:[0-5]\d|59:60)(?:[.,]\d+)?")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?", re.IGNORECASE)
_PADDED = re.compile(r"(?<=\d:) (?=\d(?!\d))")
_ORDERS = ("dmy", "mdy", "ymd")


def is_time_of_day(text: str) -> bool:
    """Whether text is a clock reading or a duration, with no date."""
    return bool(_TIME_OF_DAY.fullmatch(text := _zero_padded(text)) or _SPAN.fullmatch(text))


def _zero_padded(text: str) -> str:
    """Programs that print a clock with %2d pad it with spaces, as in "01:25: 5"."""
    return _PADDED.sub("0", text) if ": " in text else text


def is_date(text: str) -> bool:
    """Whether text is a date, if only for want of a year. A run of digits is a number instead."""
    if text.isdigit():
        return False
    day = split_stamp(text)[0]
    yearless = _YEARLESS.fullmatch(_FILLER.sub(" ", day))
    return bool(_readings(day) or (yearless and (":" in text or not yearless["digits"])))


def is_compact_date(text: str) -> bool:
    """Whether a run of digits such as 20240131 may be a date."""
    return bool(re.fullmatch(r"(19|20)\d{6}(\d{4}|\d{6}|\d{9})?", text) and _readings(split_stamp(text)[0]))


def split_stamp(text: str) -> tuple[str, str, str]:
    """Give the text of the date, the ISO time of day, and the offset from UTC or the zone's letters, or ""."""
    text = _zero_padded(text.strip().lower())
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, milli, rest = compact.groups("00")
        text = f"{year}-{month}-{day} {hour}:{minute}:{second}{f'.{milli}' * bool(compact[7])}{rest * bool(compact[4])}"
    if text[4:5] == text[7:8] == ":":  # as cameras write it
        text = text.replace(":", "-", 2)
    if (clock := _CLOCK.search(text)) is None and len(text) > len("2024-01-31"):
        for pattern, usual in _OTHER_CLOCKS:
            text = pattern.sub(usual, text, count=1)
        clock = _CLOCK.search(text)
    if clock is None:
        return text, "00:00:00", ""
    hours = int(clock["hour"])
    if clock["half"] and hours <= 12:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    time = f"{hours:02}:{clock['minute']}:{clock['second'] or '00'}.{(clock['fraction'] or '0')[:9]}"
    offset = clock["offset"] or ("+00:00" if clock["utc"] else clock["zone"] or "")
    offset = f"{_ZONES[offset]:+03}" if offset in _ZONES else offset
    day = text[: clock.start()]
    day = f"{day[:4]}-{day[4:6]}-{day[6:]}" if day[:8].isdigit() and len(day) in (8, 9) else day
    return f"{day} {text[clock.end() :]}", time, offset


def _readings(text: str) -> dict[str, dt.date]:
    """Give the date under each order of day, month and year that fits."""
    if ordinal := _DAY_OF_YEAR.fullmatch(text):
        date = dt.date(int(ordinal[1]), 1, 1) + dt.timedelta(int(ordinal[2]) - 1)
        return dict.fromkeys(_ORDERS, date) if date.year == int(ordinal[1]) else {}
    parts = re.findall(r"[0-9]+|[^\W\d_]+|[:+]", _FILLER.sub(" ", text))
    if len(parts) != 3:
        return {}
    readings = {}
    for order in _ORDERS:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if len(year) not in (2, 4) or len(day) > 2 or (month.isdigit() and len(month) > 2):
            continue
        try:
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            readings[order] = dt.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
        except (ValueError, OverflowError):
            continue
    if "dmy" in readings and parts[1] in _MONTHS:
        # 15-Jan-24 is how spreadsheets write 15 January.
        return dict.fromkeys(_ORDERS, readings["dmy"]) | {"ymd": readings.get("ymd", readings["dmy"])}
    if len(readings) == 1 and (len(parts[0]) == 4 or not (parts[0] + parts[1]).isdigit()):
        # A leading year or a named month says nothing about the order in other rows.
        return dict.fromkeys(_ORDERS, *readings.values())
    return readings


def _iso_days(column: pd.Series, texts: list[str], order: str | None) -> dict[str, str]:
    """Map each distinct date to its ISO form, under the one order that fits them all."""
    readings = {text: _readings(text) for text in dict.fromkeys(texts)}
    orders = [order] if order else list(_ORDERS)
    for text, options in readings.items():
        fitting = [name for name in orders if name in options]
        if not options and _YEARLESS.fullmatch(_FILLER.sub(" ", text)):
            problem = "which has no year. Put the year in front of each date, and mind where a new one begins."
            refuse(column, texts.index(text), problem)
        if not fitting:
            problem = (
                f"which is not a date in the order {' or '.join(orders)}, as date_order= or earlier rows set"
                if options
                else "which is neither a finite number nor a date such as 2024-01-31 14:05:00+01:00"
            )
            refuse(column, texts.index(text), f"{problem}. Correct or remove that row.")
        orders = fitting
    for text, options in readings.items():
        if len({options[name] for name in orders}) > 1 and not re.search("[a-z]", _FILLER.sub("", text)):
            choices = " or ".join(f"date_order={name!r} for {options[name]}" for name in orders)
            refuse(column, texts.index(text), f"where the order of day and month is ambiguous. Pass {choices}.")
    return {text: options[orders[0]].isoformat() for text, options in readings.items()}


def localize(dates: pd.Series, timezone: str | dt.tzinfo, column: pd.Series) -> pd.Series:
    """Read local dates in a time zone, refusing those that a change of the clocks leaves unclear."""
    try:
        zone = ZoneInfo(timezone) if isinstance(timezone, str) else timezone
    except (KeyError, ValueError, OSError) as error:
        raise ValueError(f"timezone is {timezone!r}. Use a name such as 'UTC' or 'Europe/Paris'.") from error
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if local.isna().any():
        problem = f"which a change of the clocks skips or repeats in {timezone}. Write its offset from UTC."
        refuse(column, np.argmax(local.isna()), problem)
    return local


def parse_dates(column: pd.Series, spelling: Spelling) -> tuple[pd.Series, str | dt.tzinfo | None]:
    """Read text as dates, in UTC if any zone is known. Also give the zone that a bare date would be in."""
    days, clocks, offsets = map(list, zip(*map(split_stamp, column.fillna("").tolist()), strict=True))
    iso = _iso_days(column, days, spelling.date_order)
    letters = [offset.isalpha() for offset in offsets]
    if any(letters) and spelling.timezone is None:
        problem = "whose zone is abbreviated, and such letters have several meanings."
        refuse(column, np.argmax(letters), f"{problem} Pass timezone=, such as 'America/Chicago'.")
    offsets = ["" if offset.isalpha() else offset for offset in offsets]
    # Time since 1970 has no leap seconds, so second 60 is the first of the next minute.
    leaps = np.array([clock[6:8] == "60" for clock in clocks]).astype("m8[s]")
    # As in ISO 8601, 24:00 ends its day.
    ends = np.array([clock.rstrip("0:.") == "24" for clock in clocks])
    clocks = ["00:00:00" if end else clock.replace(":60.", ":59.") for clock, end in zip(clocks, ends, strict=True)]
    texts = [f"{iso[day]}T{clock}" for day, clock in zip(days, clocks, strict=True)]
    shifts = {offset: _offset(offset) for offset in set(offsets)}
    dates = pd.Series(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"))
    dates += (86_400 * ends).astype("m8[s]") - np.array([shifts[offset] for offset in offsets], dtype="m8[s]")
    if dates.isna().any():
        refuse(column, np.argmax(dates.isna()), "which is not a valid time. Correct or remove that row.")
    bare = np.array([not offset for offset in offsets])
    if spelling.timezone is not None:
        local = localize(dates[bare].dt.tz_localize(None), spelling.timezone, column[bare])
        dates[bare] = local.dt.tz_convert("UTC")
        return dates + leaps, spelling.timezone
    dates += leaps
    if bare.all():
        return dates.dt.tz_localize(None), None
    if bare.any():
        refuse(
            column,
            np.argmax(bare),
            f"with no time zone, while {column.iloc[np.argmin(bare)]!r} has one. "
            "Pass timezone=, such as 'UTC', for the dates without.",
        )
    return dates, None if any(offset.strip("+-0:") for offset in set(offsets)) else "UTC"


def _offset(text: str) -> int | None:
    """Give an offset from UTC in seconds, or None if it is impossible. Before time zones, offsets had seconds."""
    hours, minutes, seconds = map(int, [*re.findall(r"\d\d?", text), 0, 0, 0][:3])
    if hours > 23 or max(minutes, seconds) > 59:
        return None
    return (3600 * hours + 60 * minutes + seconds) * (-1 if text.startswith("-") else 1)


def parse_spans(column: pd.Series) -> pd.Series:
    """Read hours:minutes:seconds as durations."""
    texts = [*map(_zero_padded, column.fillna("").str.strip())]
    for i, text in enumerate(texts):
        if _TIME_OF_DAY.fullmatch(text) and text[-1] in "mM.":
            texts[i] = split_stamp(text)[1]
        if not _SPAN.fullmatch(texts[i]):
            refuse(column, i, "which is not hours:minutes:seconds. Write all three, or a number, or a date.")
    spans = pd.Series(pd.to_timedelta([re.sub(r"(?<=\d),", ".", text) for text in texts]))
    steps = spans.diff().dropna()
    # A sorted log that jumps back by most of a day has crossed midnight.
    for forward in (steps, -steps):
        back = (forward < pd.Timedelta(0)).to_numpy()
        leaps = forward[back] < -pd.Timedelta(hours=12)
        if spans.max() < pd.Timedelta(days=1) and 0 < back.sum() <= (~back).sum() and leaps.all():
            problem = "where the clock seems to pass midnight. Give the day too: time=[date column, time column]."
            refuse(column, np.argmax(back) + 1, problem)
    return spans

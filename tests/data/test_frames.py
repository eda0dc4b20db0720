import datetime as dt

import pandas as pd
import pytest

from bayes_hawkes.data import Events

pytestmark = pytest.mark.filterwarnings("error")

MOMENTS = [dt.datetime(2004, 4, 15, 14, 56), dt.datetime(2004, 5, 2, 0, 7)]
SECONDS = [moment.replace(tzinfo=dt.UTC).timestamp() for moment in MOMENTS]


@pytest.mark.parametrize(
    "values",
    [
        MOMENTS,
        ["2004-04-15T14:56:00.000", "2004-05-02 00:07"],
        ["2004-04-15T16:56:00+02:00", "2004-05-02T00:07:00Z"],
        ["2004-04-15 09:56:00,0 -0500", "20040502T000700Z"],
        ["4/15/04 2:56 PM", "5/2/04 12:07 AM"],
        ["15.04.2004 14:56", "02.05.2004 00:07"],
        ["2004/04/15 14:56", "2004/5/2 0:07"],
        ["15-Apr-04 14:56", "02-May-04 00:07"],
        ["April 15th, 2004 at 2:56 p.m.", "Sun, 2 May 2004 00:07:00"],
        ["Thu Apr 15 14:56:00 +0000 2004", "02/May/2004:01:07:00 +0100"],
        [pd.Timestamp(SECONDS[0], unit="s", tz="Asia/Tokyo"), pd.Timestamp(SECONDS[1], unit="s", tz="UTC")],
    ],
    ids=lambda values: str(values[0]),
)
def test_spellings_of_dates(values):
    assert Events.from_frame(pd.DataFrame({"when": values})) == Events(SECONDS)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["15/04/2004", "04/16/2004"], {}, "'04/16/2004' at position 1.*order dmy"),
        (["24-01-15", "24-01-16"], {}, "date_order='ymd' for 2024-01-15"),
        (["2004-04-15", "2004-02-30"], {}, "'2004-02-30'"),
        (["2004-04-15", "today"], {}, "'today'"),
        (["2004-04-15", "2004-04-15 25:00"], {}, "not a valid time"),
        (["2004-04-15 10:00 CST", "2004-04-16 10:00 CST"], {}, "CST"),
        (["2024-10-27 02:30", "2024-10-28"], {"timezone": "Europe/Paris"}, "skips or repeats"),
        (["23:59:58", "23:59:59", "00:00:01"], {}, "midnight"),
        (["12:30", "12:31"], {}, "hours:minutes:seconds"),
        ([MOMENTS[0], None], {}, "NaT at position 1"),
        (MOMENTS, {"start": 0}, "Give a date"),
        (MOMENTS, {"start": "2004-01-01T00:00Z"}, "timezone="),
        (MOMENTS, {"unit": "m"}, "'min'"),
        (MOMENTS, {"timezone": "Mars"}, "'Mars'"),
    ],
)
def test_doubtful_dates_are_refused(values, options, message):
    with pytest.raises(ValueError, match=message):
        Events.from_frame({"time": values}, **options)


def test_a_date_column_joins_its_time_of_day():
    frame = {"Date": ["15/04/2004", "02/05/2004"], "Time": ["14:56", "00:07"]}
    assert Events.from_frame(frame) == Events.from_frame(frame, time=["Date", "Time"]) == Events(SECONDS)


def test_bounds_are_read_in_the_zone_of_the_times():
    times = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 04:00"]).tz_localize("Europe/Paris")
    made = Events.from_frame(
        pd.DataFrame({"node": [1, 2]}, index=times), unit="h", start="2024-03-31", end=dt.date(2024, 4, 1)
    )
    assert (made.elapsed.tolist(), made.durations.tolist()) == ([1, 3], [23])


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 reads dates as nanoseconds")
def test_dates_before_the_range_of_nanoseconds():
    assert Events.from_frame({"date": ["1500-01-01", "1500-01-11"]}, unit="days").elapsed.tolist() == [0, 10]


@pytest.mark.parametrize("values", [["0:00:30", "25:00:00,0"], pd.to_timedelta([30, 90_000], unit="s")])
def test_durations(values):
    assert Events.from_frame({"time": values}, unit="min", start=0) == Events([0.5, 1500], start=0)


def test_unit_does_not_pretend_to_convert_numbers():
    with pytest.warns(UserWarning, match="no effect"):
        assert Events.from_frame({"time": [1, 2]}, unit="ms") == Events([1, 2])


def test_pandas_extension_types_and_a_shuffled_index():
    frame = pd.DataFrame({"time": [3, 1], "node": [10, 2], "trial": ["x", "x"], "size": [0.5, 1.5]}, index=[9, 4])
    frame = frame.astype({"time": "Int64", "node": "category", "trial": "string", "size": "Float64"})
    expected = Events([1, 3], [2, 10], trials=["x", "x"], marks={"size": [1.5, 0.5]})
    assert Events.from_frame(frame, marks=["size"]) == expected
    assert Events.from_frame(frame.set_index(["trial", "time"]), marks="size") == expected


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"time": MOMENTS, "node": pl.Series(["b", "a"], dtype=pl.Categorical), "size": [1, 2]})
    assert Events.from_frame(frame, marks="size") == Events(SECONDS, ["b", "a"], marks={"size": [1, 2]})
    zoned = frame.with_columns(pl.col("time").dt.replace_time_zone("Asia/Tokyo"))
    made = Events.from_frame(zoned, start="2004-04-15 14:55")
    assert (made.times[0], made.elapsed[0]) == (SECONDS[0] - 9 * 3600, 60)
    with pytest.raises(ValueError, match="label is missing"):
        Events.from_frame(pl.DataFrame({"time": [1, 2], "node": [1, None]}))


@pytest.mark.parametrize("dtype", ["timestamp[us][pyarrow]", "date32[pyarrow]", "string[pyarrow]"])
def test_arrow_dates_take_a_time_zone(dtype):
    pytest.importorskip("pyarrow")
    days = pd.Series(pd.to_datetime(["1970-01-02", "1970-01-03"])).astype(dtype)
    for frame in (pd.DataFrame({"time": days}), pd.DataFrame({"node": 0, "time": days}).set_index("time")):
        assert Events.from_frame(frame, timezone="Asia/Tokyo", unit="h").times.tolist() == [15, 39]


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ({"Year": [2004] * 2, "Month": [4, 5], "Day": [15, 2], "Hour": [14, 0], "Minute": [56, 7]}, None),
        ({"DD": [15, 2], "MM": [4, 5], "YY": [4, 4], "hh": [14, 0], "mm": [56, 7], "ss": [0.0, 0.0]}, None),
        ({"day": [15, 2], "month": ["Apr", "May"], "year": [2004] * 2, "time": ["14:56", "00:07"]}, None),
        ({"year": [2004] * 2, "doy": [106, 123], "hour": [14, 0], "min": [56, 7]}, None),
        ({"date": ["2004-04-15", "2004-05-02"], "hour": [14, 0], "minute": [56, 7]}, None),
        ({"date": MOMENTS, "hour": [14, 0], "node": [0, 0]}, None),
        ({"a": [2004] * 2, "b": [4, 5], "c": [15, 2], "d": [14, 0], "e": [56, 7]}, list("abcde")),
    ],
)
def test_a_date_in_several_columns(columns, time):
    assert Events.from_frame(columns, time=time) == Events(SECONDS)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"day": [1, 30]}, "2004-2-30"), ({"hour": [1, 25]}, "'hour' holds 25"), ({"hour": [1, None]}, "valid hour")],
)
def test_impossible_parts_of_a_date_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Events.from_frame(pd.DataFrame({"year": 2004, "month": 2, "day": [1, 2], "hour": 0} | change))

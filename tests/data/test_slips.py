"""Files and containers as they come: each gives the right events, or a message that names the cause."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_hawkes.data import Events, read_events
from bayes_hawkes.data.silences import silence_warning, silences
from bayes_hawkes.data.sites import hops_between

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.Timestamp("2019-10-17") + pd.to_timedelta(np.arange(40) * 517 + 7, unit="min")
NODES = np.resize(["x", "y"], 40)
EXPECTED = Events(DATES, NODES)


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return read_events(tmp_path / "log.csv", **options)

    return write_and_read


def log(header, form, mark=","):
    return "\n".join([header, *(date.strftime(form) + mark + node for date, node in zip(DATES, NODES, strict=True))])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("CALL_DATE,CALL_TIME,node", "%m/%d/%Y,%H:%M"),
        ("Date Of Call,Time Of Call,node", "%m/%d/%Y 12:00:00 AM,%I:%M %p"),
        ("date,start_time,node", "%Y-%m-%dT00:00:00.000,%H:%M:%S"),
        ("Time Logged,Kind", "%Y-%m-%d %H:%M:%S"),
        ("Kind Date,Kind of Event", "%d %b %Y %H:%M"),
        *(
            ("time,node", form)
            for form in (
                "%Y-%m-%d-%H.%M.%S.000000",
                "%d-%b-%y %I.%M.%S.000 %p",
                "%Y-%m-%d_%H-%M-%S",
                "%d/%m/%Y %Hh%M",
                "%Y%m%d-%H:%M:%S:000",
                "%Y%m%d %H:%M:%S",
                "%Y%m%d-%H%M%S",
                "%Y:%m:%d %H:%M:%S",
            )
        ),
    ],
)
def test_stamps_and_headers(read, header, form):
    assert read(log(header, form)) == EXPECTED


def test_a_comma_in_a_header_does_not_split_a_file_of_semicolons(read):
    assert read("Time, local;Kind\n0,5;x\n2,25;y\n", time=0) == Events([0.5, 2.25], ["x", "y"])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("day,occ_time,node", "%Y-%m-%d,%H%M"),
        ("day,occ_time,node", "%m/%d/%Y 12:00:00 AM,%H%M%S"),
        ("day,occ_time,node", "%Y-%m-%d,1899-12-30 %H:%M:%S"),
        ("day,at,node", "%Y-%m-%d,%H:%M"),
        ("day,time,node", "%Y-%m-%d,%H%M"),
    ],
)
def test_half_of_a_stamp_is_never_read_in_silence(read, header, form):
    columns, text = header.split(",")[:2], log(header, form)
    with pytest.raises(ValueError, match="time="):
        read(text)
    assert read(text, time=columns) == EXPECTED
    with pytest.warns(UserWarning, match=f"whole days.*time=.'day', '{columns[1]}'"):
        read(text, time="day")


def test_clock_times_without_their_days_are_pointed_out(read):
    shuffled = "day,at\n2020-03-02,10:00:00\n2020-03-01,11:00:00\n2020-03-02,12:00:00\n2020-03-01,09:00:00\n"
    with pytest.warns(UserWarning, match="start again on each day of 'day'"):
        read(shuffled, time="at")
    assert read(shuffled, time="at", trial="day").n_trials == 2


def test_a_duration_beside_whole_days_is_no_time_of_day(read):
    assert len(read(log("date,duration,node", "%Y-%m-%d,00:%M:00"))) == 40


@pytest.mark.parametrize(
    "text", ["date,time\n2020-02-28,23:58\n2020-02-28,24:00", "time\n2020-02-28T23:58\n2020-02-28T24:00:00"]
)
def test_hour_24_ends_its_day(read, text):
    assert read(text) == Events(pd.to_datetime(["2020-02-28 23:58", "2020-02-29 00:00"]))


@pytest.mark.parametrize("form", ["%b %d %H:%M:%S", "%m-%d %H:%M:%S.000", "%a %d %b %H:%M"])
def test_a_missing_year_is_named(read, form):
    with pytest.raises(ValueError, match="no year"):
        read(log("time,node", form))


@pytest.mark.parametrize(
    "footer",
    ["Total,40", "(40 rows affected)", "\nWells\nWell,1,2,3,4\nActive,1,1,0,1", "Exported by:,Bo", "\nEnd"],
)
def test_footers_are_left_out_with_a_word(read, footer):
    with pytest.warns(UserWarning, match="Lines? 4[23].*footer"):
        assert read(log("time,node", "%Y-%m-%d %H:%M") + "\n" + footer) == EXPECTED


def test_a_total_is_no_node(read):
    with pytest.warns(UserWarning, match="footer"):
        assert read("node,time\nx,1\ny,2\nTotal,3\n") == Events([1, 2], ["x", "y"])


def test_the_ids_of_single_events_are_not_guessed_to_be_nodes():
    frame = {"time": np.arange(30) ** 1.5, "incident_id": np.arange(30) + 700}
    with pytest.raises(ValueError, match=r"30 labels in 30 rows.*node=False"):
        Events.from_frame(frame)
    assert Events.from_frame(frame, node="incident_id").n_nodes == 30


@pytest.mark.parametrize("text", ["a,b\n0.1,0.3\n0.7,0.4\n0.9,\n", "a,b\n0.1,0.3\n0.7,0.4\n"])
def test_a_column_for_each_node_points_to_from_lists(read, text):
    with pytest.raises(ValueError, match="from_lists"):
        read(text)


def test_labelled_trains_keep_their_labels():
    trains = {7: [0.5, 2.0], 3: [1.0]}
    expected, series = Events.from_lists(trains), pd.Series(trains)
    assert Events.from_lists(series) == expected
    assert Events.from_lists(series, names=[3, 7]).counts.tolist() == [1, 2]
    assert Events.from_lists(series, names=["p", "q"]).counts.tolist() == [2, 1]
    assert Events.from_lists(pd.Series({1: [0.5, 2.0], 0: [1.0]})).to_frame()["node"].tolist() == [1, 0, 1]
    assert Events.from_lists([series, series[::-1]], start=0, end=3).counts.tolist() == [4, 2]
    assert Events.from_lists(xr.DataArray([[1.5, 2], [3, 4]], {"unit": [7, 3]}, ["unit", "spike"])).names == (7, 3)
    made = Events([1, 2, 3], ["a", "b", "a"], trials=[5, 5, 6], start=0, end=4)
    assert Events.from_lists(made.to_frame().groupby(["node", "trial"])["time"].apply(list), start=0, end=4) == made


@pytest.mark.parametrize("fill", [0, -1, -999, np.nan])
@pytest.mark.parametrize("rows", [[[1.5, 2.5, 4.0, None]], [[1.5, None, None, None], [None] * 4]])
def test_padding_is_not_events(fill, rows):
    padded = np.array([[0.25, 1, 2, 3], *rows], dtype=float)
    with pytest.raises(ValueError, match="padded"):
        Events.from_lists(np.where(np.isnan(padded), fill, padded))


def test_other_fillings_warn_and_plain_trains_do_not():
    with pytest.warns(UserWarning, match="padded.*9999"):
        Events.from_lists([np.arange(6) + 0.5, [1, 2, 3, 9999, 9999, 9999]])
    assert len(Events.from_lists([[0, 1.5, 2], [-1, 0, 3], [-2.5, -1, 0]])) == 9


@pytest.mark.parametrize("slip", ["café", "CAFÉ", unicodedata.normalize("NFD", "Café"), "Café\u00a0", "Café."])
def test_a_second_spelling_is_pointed_out(slip):
    labels = ["Café", "Café", slip]
    with pytest.warns(UserWarning, match="differ only in spelling.*names="):
        assert Events([1, 2, 3], labels).n_nodes == 2
    assert Events([1, 2, 3], labels, names=labels[1:]).n_nodes == 2


def test_both_forms_of_an_accent_are_one_label_in_a_file(read):
    assert read("time,node\n1,Caf\u00e9\n2,Cafe\u0301\n").names == ("Caf\u00e9",)


def test_one_odd_cell_does_not_hide_the_column_of_dates(read):
    with pytest.raises(ValueError, match="'pending' at line 42"):
        read(log("Raised,Kind", "%Y-%m-%d %H:%M") + "\npending,x")


@pytest.mark.parametrize("factor", [10**3, 10**6, 10**9])
def test_a_change_of_unit_is_named(factor):
    stamps = 1_600_000_000 + np.arange(100) * 37
    with pytest.raises(ValueError, match=f"unit changes.*Divide the larger ones by {factor:,}"):
        Events(np.where(np.arange(100) % 7, stamps, stamps * factor))


def test_a_change_of_unit_since_the_start_is_no_gap_to_declare():
    times = np.random.default_rng(0).uniform(0, 100, 400)
    with pytest.warns(UserWarning, match="unit changes"):
        assert "unit changes" in silence_warning(Events(np.where(times < 50, times, 1000 * times)))


@pytest.mark.parametrize(("start", "end", "count"), [(0, 100, 0), (-40, 100, 1), (0, 150, 1), (-40, 1e5, 2)])
def test_silence_at_the_ends_of_the_window(start, end, count):
    times = np.random.default_rng(0).uniform(0, 100, 500)
    events = Events(times, start=start, end=end)
    assert len(silences(events)) == count
    if count:
        assert "start= and end=" in silence_warning(events)
        declared = Events(times, start=start, end=end, observed=events.active_spans())
        assert silence_warning(declared) is None and not declared.given.any()


def test_what_cannot_fit_in_memory_is_refused_in_words():
    with pytest.raises(ValueError, match="kept in memory"):
        Events.from_counts([[10**11]], 1)
    with pytest.raises(MemoryError, match="width="):
        Events.from_counts(pd.Series([1, 1], pd.to_datetime(["1990-01-01", "2020-01-01"])), "1us")
    sites = Events([1, 2], trials=[0, 1], start=0, end=3, neighbours="all")
    vars(sites)["trial_names"] = range(10**7)
    with pytest.raises(MemoryError, match="10,000,000 sites"):
        hops_between(sites)

"""Lengths of time in messages."""

import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh
from bayes_hawkes.correlograms.cautions import window_doubts
from bayes_hawkes.data.clock import read_clock
from bayes_hawkes.data.inspection import on_clock
from bayes_hawkes.data.silences import silence_warning


@pytest.mark.parametrize(
    ("unit", "length", "words"),
    [
        ("s", 1400, "23 minutes"),
        ("s", 60, "1 minute"),
        ("s", 0.0042, "4.2 ms"),
        ("s", 0.001, "1 ms"),
        ("ms", 0.002, "2 microseconds"),
        ("days", 0.25, "6 hours"),
        ("weeks", 1, "7 days"),
        ("h", 0, "0 seconds"),
        (None, 1444, "1,400"),
        (None, 1 / 30000, "0.000033"),
    ],
)
def test_a_lag_has_the_unit_that_suits_it(unit, length, words):
    assert read_clock(pd.to_datetime(["2024-03-01"]) if unit else [1.0], unit).lag(length) == words


def test_warnings_on_dated_events_give_units_and_dates():
    minutes = np.r_[0:100, 14400:14500]
    events = bh.Events(pd.Timestamp("2024-03-01") + pd.to_timedelta(minutes, unit="min"))
    assert "rounded to 1 minute," in on_clock(events, np.array([60.0]))._findings[0].text
    assert "window of 25 ms is too short for a clock that ticks every 1 minute" in next(
        window_doubts(events, 0.025, 60)
    )
    assert "(2024-03-01 01:39:00, 2024-03-11 00:00:00)" in silence_warning(events)

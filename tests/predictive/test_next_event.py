import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import bayes_hawkes as bh


@pytest.mark.parametrize("kernel", [bh.kernels.Exponential(1.0), bh.kernels.Multiscale([1.0], latest=[2.0])], ids=repr)
def test_the_next_event_matches_the_integrals_of_the_intensity(events, kernel):
    train, test = events.split(fraction=0.95)
    fit = bh.fit(train, bh.Hawkes(kernel))
    table = bh.next_events(fit, train, test)
    assert table["since"].tolist() == [380.0, *test.times[:-1]]
    for row in table.iloc[[0, 3]].itertuples():
        past = bh.Events.from_frame(events.to_frame().query("time <= @row.since"), start=0, end=row.since + 30)
        times = row.since + np.linspace(1e-9, 30, 3000)
        rates = bh.intensity(past, fit.model, fit.params, times)
        survival = np.exp(-integrate.cumulative_trapezoid(rates.sum(axis=1), times, initial=0))
        assert row.expected_time - row.since == pytest.approx(np.trapezoid(survival, times), rel=0.003)
        assert row.p_effect == pytest.approx(np.trapezoid(survival * rates[:, 1], times), abs=0.003)


def test_the_parts_of_the_held_out_likelihood_add_up(events, lasso, posterior):
    train, test = events.split(fraction=0.9)
    for result in (posterior, lasso):
        whole = bh.held_out_log_likelihood(result, train, test)
        by_node, by_event = (bh.held_out_log_likelihood(result, train, test, by=by) for by in ("node", "event"))
        assert by_node.index.tolist() == ["cause", "effect"]
        assert [by_node.sum(), by_event.sum()] == pytest.approx([whole, whole], abs=1e-6)
    arguments = events, lasso.model, lasso.params, test.times[1:3]
    expected = np.log(bh.intensity(*arguments)[1, test.nodes[2]]) - np.diff(bh.compensator(*arguments).sum(axis=1))
    assert by_event[2] == pytest.approx(expected.item())


def test_a_forecast_is_saved_whole(events, lasso, tmp_path):
    forecast = bh.forecast(lasso, events, horizon=2, draws=30)
    forecast.save(tmp_path / "forecast.nc")
    again = bh.load(tmp_path / "forecast.nc")
    assert again.futures == forecast.futures
    pd.testing.assert_frame_equal(again.counts(steps=2), forecast.counts(steps=2))

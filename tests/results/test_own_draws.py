import numpy as np
import pandas as pd
import pytest

import bayes_hawkes as bh


@pytest.fixture(scope="module")
def drawn(posterior):
    return posterior.to_arviz().posterior


def test_the_summary_has_the_moments_of_the_draws(posterior, drawn):
    table = posterior.summary(0.9)
    assert table["name"].tolist() == ["baseline", "baseline", "weight", "spectral_radius"]
    row, values = table.iloc[2], drawn["weight"].sel(target="effect", source="cause").to_numpy()
    assert row["entry"] == ("effect", "cause") and row["r_hat"] < 1.05 and row["ess"] > 100
    expected = values.mean(), values.std(), *np.quantile(values, [0.05, 0.95])
    np.testing.assert_allclose(row[["mean", "sd", "lower", "upper"]].astype(float), expected, rtol=1e-5)
    assert table["mean"].iloc[3] == pytest.approx(posterior.spectral_radii(2000).mean())


def test_draws_give_their_posterior_back_whatever_the_order_of_their_labels(posterior, drawn, events, model, tmp_path):
    baseline, weights = (drawn[name].isel(target=[1, 0]).transpose("target", ...) for name in ("baseline", "weight"))
    own = bh.Posterior.from_draws(events, model, baseline=baseline, weights=weights.transpose("source", ...))
    own.save(tmp_path / "own.nc")
    own = bh.load(tmp_path / "own.nc")
    assert own.converged and "your own" in repr(own)
    pd.testing.assert_frame_equal(own.edges(), posterior.edges(), rtol=1e-5)
    assert own.to_arviz().posterior["weight"].shape == drawn["weight"].shape
    for call in (lambda: bh.prior_sensitivity(own, events), lambda: own.to_arviz(events, predictive=True)):
        with pytest.raises(ValueError, match="your own draws"):
            call()


def test_draws_that_cannot_be_right_are_refused_and_those_that_disagree_warn(drawn, events, model):
    baseline, weights = drawn["baseline"].to_numpy(), drawn["weight"].to_numpy()
    for changes, words in [
        ({"baseline": baseline[0], "weights": weights[0]}, "group_by_chain"),
        ({"weights": -weights}, "none may be"),
        ({"weights": weights * np.nan}, "finite"),
        ({"weights": weights[..., :1]}, "has shape|weights"),
        ({"shapes": {"rate": baseline[..., 0]}}, r"no shape 'rate'.*\['decay'\]"),
        ({"shapes": {"decay": -baseline[..., 0]}}, "over 0"),
        ({"model": bh.Hawkes()}, "decay as None"),
    ]:
        with pytest.raises(ValueError, match=words):
            bh.Posterior.from_draws(events, **{"model": model, "baseline": baseline, "weights": weights} | changes)
    with pytest.warns(bh.ConvergenceWarning, match="not mixed for the target 'cause'"):
        apart = baseline + [0.1, 0.0] * np.arange(4)[:, None, None]
        assert not bh.Posterior.from_draws(events, model, baseline=apart, weights=weights).converged


@pytest.mark.slow
def test_own_draws_of_a_shape_serve_every_function(drawn, events, tmp_path):
    decays = np.random.default_rng(0).lognormal(0, 0.1, (4, 100))
    parts = {"baseline": drawn["baseline"][:, ::5], "weights": drawn["weight"][:, ::5] + 1e-4}
    own = bh.Posterior.from_draws(events, bh.Hawkes(), **parts, shapes={"decay": decays})
    assert own.draw(1)[0].kernel.decay == decays[0, 1] and "decay" in own.summary()["name"].tolist()
    assert "that a weight exceeds 0.05" in repr(own) and own.edges()["selected"].sum() == 1
    assert bh.forecast(own, events, 5.0, draws=20).counts().shape[0] == 2
    assert not bh.goodness_of_fit(own, events)["rejected"].any()
    assert bh.compare_lasso(own, events).edges["posterior_selected"].sum() == 1
    bh.report(own, events, tmp_path / "report.html")

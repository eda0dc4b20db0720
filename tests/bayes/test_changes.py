import numpy as np
import pytest

import bayes_hawkes as bh

BEFORE = np.array([[0.0, 0.0, 0.0], [0.3, 0.0, 0.0], [0.3, 0.3, 0.0]])


@pytest.mark.slow
def test_changes_are_found_beside_a_change_of_baselines(model):
    after = np.array([[0.0, 0.0, 0.2], [0.3, 0.0, 0.0], [0.0, 0.6, 0.0]])
    first = bh.simulate(model, bh.Params([0.3] * 3, BEFORE), end=4000, names=list("abc"))
    second = bh.simulate(model, bh.Params([0.6] * 3, after[::-1, ::-1]), end=2000, names=list("cba"), seed=1)
    table = bh.edge_changes(first, second, model)
    assert table.attrs == {"converged": True, "warnings": ()}
    assert table["selected"].tolist() == (after != BEFORE).ravel().tolist()
    changed = table.query("selected")
    # A 95% interval is four standard errors wide.
    assert (abs(changed["difference"] - (after - BEFORE)[after != BEFORE]) < changed["upper"] - changed["lower"]).all()
    np.testing.assert_allclose(table["after"] - table["before"], table["difference"], atol=1e-9)


def test_conditions_that_do_not_match_are_refused(events, model):
    with pytest.raises(ValueError, match="same names="):
        bh.edge_changes(events, bh.Events([1.0, 2.0], ["cause", "other"]), model)
    with pytest.raises(ValueError, match="one recording's clock"):
        bh.edge_changes(events, events, bh.Hawkes(baseline=bh.baselines.BSpline(4, span=(0, 400))))

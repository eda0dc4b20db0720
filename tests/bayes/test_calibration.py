"""Short runs of examples/validation/calibration.py."""

import numpy as np
import pytest

import bayes_hawkes as bh
from examples.validation import calibration

LINEAR = next(iter(calibration.SETTINGS))


@pytest.mark.slow
@pytest.mark.sampler
@pytest.mark.parametrize("name", calibration.SETTINGS)
def test_ranks_are_uniform(name):
    p_values = calibration.uniformity(calibration.ranks(calibration.SETTINGS[name], 40))
    assert p_values.min() > 0.01 / p_values.size


@pytest.mark.slow
@pytest.mark.sampler
def test_the_check_catches_a_wrong_acceptance_ratio():
    with calibration.wrong_acceptance_ratio():
        assert calibration.uniformity(calibration.ranks(calibration.SETTINGS[LINEAR], 60)).min() < 0.01 / 5


@pytest.mark.slow
def test_edge_probabilities_match_their_frequencies():
    table = calibration.reliability(50, 60, n_nodes=4)
    assert (np.abs(table["observed"] - table["predicted"]) < 4 * table["error"] + 1 / table["edges"]).all()


@pytest.mark.slow
def test_no_edges_are_found_where_there_are_none(model):
    events = bh.simulate(model, bh.Params([0.5, 0.5], np.zeros((2, 2))), end=400)
    for result in bh.sample(events), bh.score_test(events), bh.fit(events, penalty=bh.penalties.Lasso()):
        assert not result.edges()["selected"].any()

import jax
import numpy as np
import pytest
import scipy.optimize

import bayes_hawkes as bh
from bayes_hawkes.penalized.palm.anderson import Memory
from bayes_hawkes.penalized.palm.iteration import Joint, Visit, is_safe
from tests.penalized.conftest import rows_of, selected

RIDGE = bh.penalties.Ridge(30.0)


@pytest.fixture(scope="module")
def fits(chain):
    solvers = {"palm": (0, 0), "ipalm": (0.9, 0), "aa-ipalm": (0.9, 20)}
    return {k: bh.fit(chain, penalty=RIDGE, solver=bh.PALM(*v, start={"decay": 5.0})) for k, v in solvers.items()}


@pytest.mark.parametrize("name", ["palm", "ipalm", "aa-ipalm"])
def test_each_solver_descends_to_the_joint_optimum(fits, direct, name):
    fit = fits[name]
    rows, decay = rows_of(fit), fit.model.kernel.decay

    def objective(x):
        parts = [direct.loss(target, row, x[12])[0] for target, row in enumerate(x[:12].reshape(3, 4))]
        return sum(parts) + 15 * (x[:12].reshape(3, 4)[:, 1:] ** 2).sum()

    point = np.append(rows, decay)
    assert fit.converged and (np.diff(fit.history) < 1e-9).all()
    assert fit.history[-1] == pytest.approx(objective(point), rel=1e-10)
    if name == "aa-ipalm":
        slope = scipy.optimize.approx_fprime(point, objective, 1e-7)
        assert np.abs(slope[point > 0]).max() < 0.02 and (slope[point == 0] > 0).all()
    assert fit.history[-1] == pytest.approx(fits["aa-ipalm"].history[-1], rel=1e-8)


def test_the_solver_and_its_history_are_saved(fits, tmp_path):
    fits["palm"].save(tmp_path / "fit.nc")
    loaded = bh.load(tmp_path / "fit.nc")
    assert loaded.settings["solver"] == fits["palm"].settings["solver"]
    np.testing.assert_array_equal(loaded.history, fits["palm"].history)


def test_acceleration_saves_iterations(fits):
    assert fits["aa-ipalm"].history.size < fits["ipalm"].history.size < fits["palm"].history.size


def test_bounds_hold_and_are_reported(chain):
    with pytest.warns(bh.AccuracyWarning, match="end of its range"):
        fit = bh.fit(chain, penalty=RIDGE, solver=bh.PALM(bounds={"decay": (3.0, 9.0)}))
    fixed = bh.fit(chain, bh.Hawkes(bh.kernels.Exponential(3.0)), penalty=RIDGE)
    assert fit.converged and fit.model.kernel.decay == pytest.approx(3.0)
    np.testing.assert_allclose(rows_of(fit), rows_of(fixed), atol=1e-4)


def test_a_box_on_the_coefficients_gives_the_constrained_optimum(chain, direct):
    solver = bh.PALM(bounds={"baseline": (0.25, np.inf), "weights": (-1.0, 0.3), "decay": (0.1, 10.0)})
    with pytest.warns(bh.AccuracyWarning) as caught:
        fit = bh.fit(chain, penalty=RIDGE, solver=solver)
    assert all(any(f"params.{name}" in str(each.message) for each in caught) for name in ("baseline", "weights"))

    def objective(x):
        parts = [direct.loss(target, row, x[12])[0] for target, row in enumerate(x[:12].reshape(3, 4))]
        return sum(parts) + 15 * (x[:12].reshape(3, 4)[:, 1:] ** 2).sum()

    point = np.append(rows_of(fit), fit.model.kernel.decay)
    lower, upper = np.array([(0.25, np.inf), *[(0.0, 0.3)] * 3] * 3 + [(0.1, 10.0)]).T
    assert fit.converged and (point == lower)[::4].any() and (point == upper).any()
    # At a constrained optimum, a step down the gradient is projected back on the point.
    slope = scipy.optimize.approx_fprime(point, objective, 1e-7)
    np.testing.assert_allclose(np.clip(point - 1e-3 * slope, lower, upper), point, atol=2e-5)


@pytest.mark.slow
def test_a_box_spares_masked_edges_and_is_saved(chain, tmp_path):
    model = bh.Hawkes(bh.kernels.Exponential(1.0), mask=np.tri(3, k=-1))
    with pytest.warns(bh.AccuracyWarning, match="hold back 1 of"):
        fit = bh.fit(chain, model, loss="least_squares", solver=bh.PALM(bounds={"weights": (0.2, np.inf)}))
    assert fit.converged and fit.params.weights[2, 0] == 0.2 and not np.triu(fit.params.weights).any()
    fit.save(tmp_path / "fit.nc")
    assert tuple(bh.load(tmp_path / "fit.nc").settings["solver"].bounds["weights"]) == (0.2, np.inf)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"weights": (-1, 0)}, {}, "no room"),
        ({"amplitude": (0, 1)}, {}, "'baseline' and 'weights'"),
        ({"baseline": (0.1, 1)}, {"standard_errors": True}, "do not allow for bounds"),
        ({"weights": (0, 1)}, {"penalty": bh.penalties.GroupLasso(1.0, standardize=False)}, "each weight by itself"),
    ],
)
def test_a_box_that_cannot_work_is_refused(chain, bounds, options, message):
    with pytest.raises(ValueError, match=message):
        bh.fit(chain, bh.Hawkes(bh.kernels.Exponential([1.0, 4.0])), solver=bh.PALM(bounds=bounds), **options)


def test_too_few_iterations_warn(chain):
    with pytest.warns(bh.ConvergenceWarning, match="iterations"):
        fit = bh.fit(chain, penalty=RIDGE, solver=bh.PALM(iterations=3))
    assert not fit.converged and fit.history.size == 4


def test_it_combines_with_least_squares_and_a_chosen_strength(chain, model):
    options = {"penalty": bh.penalties.Lasso(), "loss": "least_squares"}
    newton, palm = bh.fit(chain, model, **options), bh.fit(chain, model, solver="ipalm", **options)
    assert palm.converged and selected(palm) == selected(newton) and palm.path is not None
    np.testing.assert_allclose(rows_of(palm), rows_of(newton), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        bh.Hawkes(bh.kernels.PowerLaw(cutoff=1.0)),
        bh.Hawkes(bh.kernels.Exponential(share="edge"), mask=np.eye(3, k=-1)),
        bh.Hawkes(bh.kernels.Exponential(), link="relu"),
        bh.presets.gao(),
    ],
    ids=str,
)
def test_other_models_reach_newtons_maximum(chain, model):
    palm = bh.fit(chain, model, solver="aa-ipalm")
    assert palm.converged
    assert palm.log_likelihood == pytest.approx(bh.fit(chain, model).log_likelihood, rel=1e-6)


def test_the_memory_follows_the_papers_dense_recursion():
    rng, restarts, damped = np.random.default_rng(0), 0, 0
    inverse, basis = np.eye(6), []
    with jax.enable_x64(True):
        memory, update = Memory.empty(3, 6), jax.jit(Memory.updated)
        step = np.ones(6)
        for k in range(30):
            step = step + 1e-3 * rng.normal(size=6) if k % 7 == 6 else rng.normal(size=6)
            change, residual = rng.normal(size=(2, 6))
            fresh = step - sum((old @ step / (old @ old) * old for old in basis), np.zeros(6))
            if len(basis) == 3 or np.linalg.norm(fresh) < 0.1 * np.linalg.norm(step):
                inverse, basis, fresh, restarts = np.eye(6), [], step, restarts + (len(basis) < 3)
            ratio = fresh @ inverse @ change / (fresh @ fresh)
            share = 1 if abs(ratio) >= 0.1 else (1 - np.sign(ratio) * 0.1) / (1 - ratio)
            tilde, damped = share * change - (1 - share) * residual, damped + (share != 1)
            inverse = inverse + np.outer(step - inverse @ tilde, fresh @ inverse) / (fresh @ inverse @ tilde)
            basis.append(fresh)
            memory = update(memory, step, change, residual)
            np.testing.assert_allclose(np.eye(6) + memory.left.T @ memory.right, inverse, atol=1e-8)
    assert restarts and damped


@pytest.mark.parametrize(
    ("gradient", "candidate", "value", "safe"),
    [
        (1.0, (1.5, 1.0), 9.0, True),
        (1e9, (1.5, 1.0), 9.0, False),
        (1.0, (2.5, 1.0), 9.0, False),
        (1.0, (1.5, 1e9), 9.0, False),
        (1.0, (1.5, 1.0), 9.999, False),
    ],
    ids=["safe", "steep", "outside", "far", "small-gain"],
)
def test_each_safeguard_refuses(gradient, candidate, value, safe):
    joint = Joint((), None, np.zeros(1), np.full(1, 2.0), np.ones(1), False, 0.9)
    here = Visit(np.array([[1.0], [0.9]]), np.array([[1.1], [1.0]]), 10.0, np.array([gradient]), None)
    assert is_safe(joint, here, Visit(np.array(candidate)[:, None], None, value, None, None)) == safe

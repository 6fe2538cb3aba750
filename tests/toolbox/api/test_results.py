"""What results hold beside the weights: P, standard errors, and the account of the search."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from cases import AXES, INTEGRATOR, definite, random_plant, reference_gain, relative
from ilq import Cost, ilq_exist, ilq_fit, ilq_forward, ilq_learn, ilq_load, ilq_save, ilq_simulate, ilq_space
from ilq._analysis.fit import motion
from ilq._models.gain import GainModel

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
T = np.linspace(0, 3, 31)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("routine", [ilq_exist, ilq_space, ilq_fit])
def test_P_is_the_cost_of_following_the_gain(axis, routine):
    random, (t, dt) = np.random.default_rng(1), AXES[axis]
    (A, B), d = random_plant(random, 3, 2), np.array([1e-2, 1, 1e2])
    A, B, R = A * d / d[:, None], B / d[:, None], definite(random, 2)
    Q, F = (definite(random, 3) * d * d[:, None] for _ in "QF")
    found = routine(A, B, K := reference_gain(A, B, Q, F, t, R, dt=dt), t, R=R, dt=dt)
    assert found.P.shape == ilq_forward(A, B, Q, None if t is None else F, t, R=R, dt=dt).P.shape
    P, K = (X[None] if t is None else np.moveaxis(X, -1, 0) for X in (found.P, K))
    later, closed = P if t is None or not dt else P[1:], A - B @ K
    assert relative(B.T @ later @ closed if dt else B.T @ P, R @ K) < 1e-8
    if t is not None:
        assert relative(P[-1], found.F) < 1e-12
    if dt or t is None:
        stage = found.Q + K.mT @ R @ K
        drift = P[: len(K)] - closed.mT @ later @ closed if dt else -closed.mT @ P - P @ closed
        assert relative(drift, stage) < 1e-8


def test_P_of_a_marginal_loop_and_of_no_witness():
    assert ilq_exist(*INTEGRATOR, [0, 2]).P == pytest.approx(np.diag([0, 2.0]), abs=1e-9)
    assert ilq_exist(*INTEGRATOR, [1, 1]).P is None


def test_P_where_round_off_hides_the_marginal_modes_from_another_solve(tmp_path):
    A, B = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 2]]), np.array([[1, 1], [2, 1], [-1, -2]])
    found = ilq_exist(A, B, K := ilq_forward(A, B, np.diag([0, 0, 1])).K, N="free")
    assert relative(B.T @ found.P + found.N.T, K) < 1e-12
    ilq_save(tmp_path / "found.json", found)


def test_changing_a_results_arrays_changes_nothing_that_it_computes():
    fit = ilq_fit(*INTEGRATOR, reference_gain(*INTEGRATOR, np.eye(2), np.eye(2), T), T, Q="diag")
    before = fit.predict([1, 0]).x
    fit.Q[:] = fit.A[:] = 7
    assert np.array_equal(fit.predict([1, 0]).x, before)
    assert fit.space.Q == pytest.approx(np.eye(2)) and fit.P[1, :, 0] == pytest.approx(fit.K[0, :, 0])


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_standard_errors_are_those_of_scipys_own_fit(given, unit):
    A, B = np.array([[0, 1 / unit], [0, 0]]), np.array([[0], [unit]])

    def gain(_, q, r):
        return reference_gain(A, B, np.diag([q, r / unit**2]), 0 * A, T).ravel()

    sigma = np.array([[0.02, 0.02 / unit]]) if given else None
    K = gain(0, 2, 1).reshape(1, 2, -1)
    K = K + (sigma[..., None] if given else 0.02 / unit) * np.random.default_rng(0).normal(size=K.shape)
    fit = ilq_fit(A, B, K, T, Q="diag", F=0, sigma=sigma)
    levels = {"sigma": np.repeat(sigma, len(T)), "absolute_sigma": True} if given else {}
    _, covariance = curve_fit(gain, None, K.ravel(), [2, 1], epsfcn=1e-10, **levels)
    assert np.diag(fit.stderr.Q) * [1, unit**2] == pytest.approx(np.sqrt(np.diag(covariance)), rel=2e-3)
    assert not fit.stderr.Q[0, 1] and not fit.stderr.F.any() and not fit.stderr.R.any()


def test_standard_errors_match_the_scatter_of_fits_to_motion():
    random, K = np.random.default_rng(0), reference_gain(*INTEGRATOR, np.diag([2.0, 1]), None, None)
    x = ilq_simulate(*INTEGRATOR, K, T, np.eye(2)).x
    options = {"Q": "diag", "horizon": "infinite"}
    fits = [ilq_learn(*INTEGRATOR, x + 0.01 * random.normal(size=x.shape), T, **options) for _ in range(40)]
    scatter, stated = (
        np.std([f.Q.diagonal() for f in fits], 0),
        np.mean([f.stderr.Q.diagonal() for f in fits], 0),
    )
    assert stated == pytest.approx(scatter, rel=0.3)


def test_a_standard_error_is_infinite_where_the_data_leave_an_entry_or_the_noise_open():
    # K = [√q₁, √(q₂ + 2√q₁)] whatever lies off the diagonal, so q₁ = k₁² and q₂ = k₂² − 2k₁.
    errors = ilq_fit(*INTEGRATOR, [1, 2], sigma=0.01).stderr.Q
    assert errors == pytest.approx(np.array([[0.02, np.inf], [np.inf, 0.01 * np.hypot(4, 2)]]), rel=1e-6)
    assert np.array_equal(ilq_fit(*INTEGRATOR, [1, 2], Q="diag").stderr.Q, np.diag([np.inf] * 2))
    assert not ilq_fit(*INTEGRATOR, [1, 2], Q=1).stderr.Q.any()


def test_a_fit_says_why_it_stopped_and_how_much_it_worked(monkeypatch):
    K, calls, evaluate = reference_gain(*INTEGRATOR, np.eye(2), np.eye(2), T), [], GainModel.evaluate
    assert "round-off" in ilq_fit(*INTEGRATOR, K, T).message
    monkeypatch.setattr(GainModel, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    noisy = K + 0.05 * np.random.default_rng(0).normal(size=K.shape)
    fit = ilq_fit(*INTEGRATOR, noisy, T, Q="diag", F=1)
    assert "No step" in fit.message and fit.evaluations == len(calls) > 1
    convex = ilq_fit(*INTEGRATOR, noisy, T, method="convex")
    assert "does not refine" in convex.message and convex.evaluations == 1
    starved = ilq_fit(*INTEGRATOR, -noisy, T, method="convex", solver_options={"max_iterations": 1})
    assert not starved.converged and starved.message in str(starved)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".json"])
def test_they_are_saved(tmp_path, suffix):
    fit = ilq_fit(*INTEGRATOR, [1, 2], sigma=0.01)
    ilq_save(file := tmp_path / f"fit{suffix}", fit)
    saved = ilq_load(file)
    assert (saved.message, saved.evaluations) == (fit.message, fit.evaluations)
    assert np.array_equal(saved.P, fit.P) and np.array_equal(saved.stderr["Q"], fit.stderr.Q)


def test_a_fit_to_motion_does_not_stay_at_a_needlessly_singular_R(monkeypatch):
    # Two separate loops may each have any scale, so this start is exact: q = r(k² − 2ak).
    A, B, K, r = np.diag([0.5, -1.0]), np.eye(2), np.diag([2.0, 1.0]), np.diag([2 - 2e-9, 2e-9])
    start = Cost(r * (K**2 - 2 * A * K), None, r, 0 * B)
    monkeypatch.setattr(motion, "_starts", lambda model, _: [model.evaluate(model.params.theta_of(start))])
    fit = ilq_learn(A, B, ilq_simulate(A, B, K, T, np.eye(2)).x, T, R="free", horizon="infinite")
    assert relative(reference_gain(A, B, fit.Q, None, None, fit.R), K) < 1e-8
    assert not [note for note in fit.notes if "edge of definiteness" in note]

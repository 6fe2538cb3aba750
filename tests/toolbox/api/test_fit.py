import numpy as np
import pytest
from scipy.optimize import least_squares, minimize_scalar

from cases import AXES, INTEGRATOR, A, B, F, Q, T, definite, gain_of, random_plant, reference_gain, relative
from ilq import IlqWarning, SolverError, ilq_exist, ilq_fit, ilq_forward

K = reference_gain(A, B, Q, F, T)
NOISE = np.random.default_rng(0).normal(size=K.shape)


@pytest.mark.parametrize(("method", "accuracy"), [("ml", 1e-11), ("convex", 1e-6)])
def test_exact_data(method, accuracy, solver):
    fit = ilq_fit(A, B, K, T, method=method, solver=solver)
    assert fit.converged
    assert fit.determined
    assert relative(fit.K, K) < accuracy
    assert fit.space.contains(Q, F)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
def test_no_general_optimiser_does_better(axis, rank):
    random, (t, dt) = np.random.default_rng(1), AXES[axis]
    A, B = random_plant(random, 3, 2)
    weights = [definite(random, 3, rank) for _ in range(1 + (t is not None))]
    exact = ilq_forward(A, B, *weights, t=t, dt=dt).K
    sigma = 0.1 * exact.std() * random.uniform(0.3, 3, exact.shape)
    noisy = exact + sigma * random.normal(size=exact.shape)
    fit = ilq_fit(A, B, noisy, t, dt=dt, sigma=sigma)

    def misfit(factors):
        L = factors.reshape(-1, 3, 3)
        return ((ilq_forward(A, B, *(L @ L.mT), t=t, dt=dt).K - noisy) / sigma).ravel()

    rival = least_squares(
        misfit, np.linalg.cholesky(np.array(weights) + 0.1 * np.eye(3)).ravel(), max_nfev=40
    )
    assert fit.converged
    assert np.sum(((fit.K - noisy) / sigma) ** 2) <= 2 * rival.cost * (1 + 1e-6)
    assert relative(gain_of(fit, A, B, t, dt), fit.K) < 1e-12
    assert fit.residual == pytest.approx(relative(fit.K, noisy))


def test_nearest_optimal_gain_in_closed_form():
    # The optimal gains of the double integrator are those with k2² ≥ 2 k1 > 0.
    k = minimize_scalar(lambda k: (k**2 / 2 - 1) ** 2 + (k - 1) ** 2, (1, 2), tol=1e-12).x
    fit = ilq_fit(*INTEGRATOR, [1, 1])
    assert fit.K.ravel() == pytest.approx([k**2 / 2, k], abs=1e-5)
    assert ilq_exist(*INTEGRATOR, fit.K)


def test_a_gain_that_does_not_stabilise_gets_one_that_does():
    with pytest.warns(IlqWarning, match="explains nothing"):
        fit = ilq_fit([[0, 1], [1, 0]], [0, 1], [0.5, 1])
    assert np.linalg.eigvals(np.array([[0, 1], [1, 0]]) - INTEGRATOR[1] @ fit.K).real.max() < 0
    assert fit.K.ravel() == pytest.approx([2, 2], abs=1e-4)


def test_sigma_in_each_layout_weighs_the_same_samples():
    levels = np.where(T < 0.5, 1.0, 1e-4)
    noisy = K + levels * NOISE
    fit = ilq_fit(A, B, noisy, T, sigma=levels)
    assert relative(fit.K, K) < 1e-3 < relative(ilq_fit(A, B, noisy, T).K, K)
    first = np.moveaxis(noisy, -1, 0)
    for same in (
        ilq_fit(A, B, first, T, sigma=levels[:, None, None]),
        ilq_fit(A, B, first, T, sigma=levels),
        ilq_fit(A, B, noisy[..., ::-1], T[::-1], sigma=levels[::-1]),
        ilq_fit(A, B, noisy, T, sigma=np.broadcast_to(levels, K.shape)),
    ):
        assert relative(same.K, fit.K) < 1e-9
    assert relative(ilq_fit(A, B, noisy, T, sigma=np.full((2, 3), 3)).K, ilq_fit(A, B, noisy, T).K) < 1e-7


def test_missing_samples_are_as_if_absent():
    noisy, keep = K + 0.1 * NOISE, np.arange(101) % 4 == 0
    holes = np.where(keep, noisy, np.nan)
    assert relative(ilq_fit(A, B, holes, T).K[..., keep], ilq_fit(A, B, noisy[..., keep], T[keep]).K) < 1e-5
    blind = K.copy()
    blind[0, 1], blind[..., -20:] = np.nan, np.nan
    assert relative(ilq_fit(A, B, blind, T).K, K) < 1e-7


def test_too_few_samples_are_said():
    with pytest.warns(IlqWarning, match="Too few samples"):
        fit = ilq_fit(A, B[:, 1:], ilq_forward(A, B[:, 1:], Q, F, [0, 1]).K, [0, 1])
    assert not fit.determined
    assert len(fit.space.weak) == 3
    assert "do not determine" in str(fit)


def test_noise_does_not_drive_invisible_weights_away():
    random, t = np.random.default_rng(10), np.linspace(0, 2, 201)
    A, B = random_plant(random, 10, 1)
    exact = ilq_forward(A, B, definite(random, 10), definite(random, 10), t).K
    fit = ilq_fit(A, B, exact + 0.1 * exact.std() * random.normal(size=exact.shape), t)
    assert fit.converged
    assert not fit.determined
    assert relative(fit.K, exact) < 0.02
    assert np.abs(fit.Q).max() < 1e4


def test_the_wrong_sign_is_pointed_out():
    with pytest.warns(IlqWarning, match="explains nothing"), pytest.warns(IlqWarning, match="u = -Kx"):
        assert ilq_fit(A, B, -K, T).residual > 0.9


def test_select_changes_the_weights_but_not_the_gain():
    plain = ilq_fit(A, B, K + 0.01 * NOISE, T)
    chosen = ilq_fit(A, B, K + 0.01 * NOISE, T, select="cond")
    assert relative(chosen.K, plain.K) < 1e-9
    assert np.linalg.cond(chosen.Q) < np.linalg.cond(plain.Q)
    assert relative(ilq_fit(A, B, K, T, select="nearest", target=Q).F, F) < 1e-7


def test_a_named_solver_that_fails_is_not_replaced(solver):
    with pytest.raises(SolverError, match=solver):
        ilq_fit(A, B, K, T, solver=solver, solver_options={"max_iterations": 1})


def test_the_emitted_problem_does_not_grow_with_the_samples(solver):
    t = np.linspace(0, 1, 3001)
    few, many = (ilq_fit(A, B, ilq_forward(A, B, Q, F, s).K, s, solver=solver) for s in (T, t))
    assert few.solves[0].problem.A.shape == many.solves[0].problem.A.shape
    assert len(many.solves[0].problem.c) == 3 * 4 + 1

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import cases
from cases import AXES, INTEGRATOR, definite, load_plant, random_plant, reference_gain, relative
from ilq import InputError, ilq_forward, ilq_simulate


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (5, 2), (4, 4)])
def test_gain_matches_scipy_with_a_cross_term(axis, n, m):
    random, (t, dt) = np.random.default_rng(n), AXES[axis]
    A, B = random_plant(random, n, m)
    W, F = definite(random, n + m), None if t is None else definite(random, n)
    Q, N, R = W[:n, :n], W[:n, n:], W[n:, n:]
    found = ilq_forward(A, B, Q, F, t, R=R, N=N, dt=dt)
    assert relative(found.K, reference_gain(A, B, Q, F, t, R, N, dt)) < 1e-10
    assert np.array_equal(found.P, found.P.swapaxes(0, 1))


def test_scalar_closed_form_on_an_uneven_grid():
    t = np.array([-3, -2.999999, 0.5, 30, 30.1])
    assert ilq_forward(0, 1, 4, 0, t).K[0, 0] == pytest.approx(2 * np.tanh(2 * (t[-1] - t)), abs=1e-14)


def test_stiff_plant_keeps_its_slow_mode():
    rates, t = np.array([-1e8, -1e-2]), np.linspace(0, 10, 6)
    root = np.hypot(rates, 1)[:, None]
    tanh = np.tanh(root * (10 - t))
    K = ilq_forward(np.diag(rates), np.eye(2), 1, 0, t).K
    assert np.einsum("iik->ik", K) == pytest.approx(tanh / (root - rates[:, None] * tanh), rel=1e-12)


@pytest.mark.parametrize("rate", [3.0, 1e6])
def test_one_long_step_of_an_unstable_plant(rate):
    K = ilq_forward([[rate, 1], [0, rate / 2]], [0, 1], 1, 1, [0, 40]).K
    A, B = np.array([[rate, 1], [0, rate / 2]]), INTEGRATOR[1]
    assert np.sort(np.linalg.eigvals(A - B @ K[..., 0])) == pytest.approx(
        -np.sqrt(np.sort(np.roots([1, -1.25 * rate**2 - 1, rate**4 / 4 + rate**2 + 1]))[::-1])
    )


def test_weakly_controllable_plant_gives_one_gain_in_any_basis():
    random = np.random.default_rng(5)
    A, B = np.diag(np.linspace(0.5, 2, 7)), np.ones((7, 1))
    U, t = np.linalg.qr(random.normal(size=(7, 7)))[0], np.linspace(0, 40, 81)
    plain, turned = ilq_forward(A, B, 1, 1, t), ilq_forward(U.T @ A @ U, U.T @ B, 1, 1, t)
    assert np.abs(plain.P).max() > 1e9
    assert relative(U @ turned.K[0], plain.K[0]) < 1e-10


@pytest.mark.parametrize("seed", range(12))
def test_nearly_singular_cost_to_go(seed):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(10, 10)), random.normal(size=(10, 1 + seed % 3))
    Q, F = definite(random, 10, 1), definite(random, 10, 1) * (seed % 2)
    t = np.linspace(0, 10.0 ** -(seed % 4), 11)
    assert relative(ilq_forward(A, B, Q, F, t).K, reference_gain(A, B, Q, F, t)) < 1e-10


def test_unstable_uncontrollable_mode_in_a_turned_basis():
    A, B, U, t = (
        np.diag([-1.0, 7]),
        np.eye(2, 1),
        np.array([[0.6, 0.8], [-0.8, 0.6]]),
        np.linspace(0, 1.5, 41),
    )
    turned = ilq_forward(U @ A @ U.T, U @ B, 1, 1, t).K
    assert relative(U.T @ turned[0], reference_gain(A, B, np.eye(2), np.eye(2), t)[0]) < 1e-6


def test_motion_that_overflows_is_refused():
    with pytest.raises(InputError, match="overflows"):
        ilq_simulate(500, 1, 0, np.linspace(0, 3, 51), 1)


def test_published_riccati_solutions(data):
    checked = 0
    for path in sorted((data / "plants").glob("*.json")):
        A, B, plant = load_plant(data, path.stem)
        if "X" in plant and path.stem != "carex_2_5_indefinite_Q":
            P = ilq_forward(A, B, plant["Q"], R=plant["R"], dt=plant["dt"]).P
            assert relative(P, np.array(plant["X"])) < 1e-8, path.stem
            checked += 1
    assert checked >= 5


def test_infinite_horizon_is_optimal_among_stabilising_gains():
    assert ilq_forward(1, 1, 0).K == pytest.approx(2)
    assert not ilq_forward([[0.5, 1], [0, 0.2]], [0, 1], 0, dt=1).K.any()
    with pytest.raises(InputError, match="cannot reach"):
        ilq_forward(np.eye(2), [0, 1], 1)


def test_round_off_passes_and_an_indefinite_cost_is_named():
    rank_one = np.outer([1, 0.1], [1, 0.1]) - 1e-16 * np.eye(2) + [[0, 1e-15], [0, 0]]
    assert np.isfinite(ilq_forward(*INTEGRATOR, rank_one).K).all()
    for weights, name in [
        ({"Q": np.diag([1, -1e-3])}, "^Q must be positive semi"),
        ({"Q": 1, "F": -1, "t": [0, 1]}, "^F must be positive semi"),
        ({"Q": 1, "R": 0}, "^R must be positive definite"),
        ({"Q": 1, "N": [2, 0]}, r"^\[\[Q, N\]"),
        ({"Q": [[1, 1], [0, 1]]}, "^Q must be symmetric"),
        ({"Q": "free"}, "^Q must be one matrix"),
        ({"Q": 1, "F": 1}, "^F must be left out"),
    ]:
        with pytest.raises(InputError, match=name):
            ilq_forward(*INTEGRATOR, **weights)


@pytest.mark.parametrize("fast", [-3.0, -1e5])
def test_simulation_matches_an_ode_solver(fast):
    A, B = np.array([[0, 1, 0], [-2, 0, 1], [0, 0, fast]]), np.array([[0], [0], [-fast]])
    t = np.sort(np.r_[0, 2, np.random.default_rng(0).uniform(0, 2, 150)])

    def K(s):
        return np.array([[1 + np.sin(s), 2, 0.5 * s]])

    x0 = [1, -1, 2]
    truth = solve_ivp(lambda s, x: (A - B @ K(s)) @ x, (0, 2), x0, "Radau", t, rtol=1e-11, atol=1e-13).y
    found = ilq_simulate(A, B, K, t, x0)
    assert np.abs(found.x - truth).max() < 1e-7
    assert found.u[:, 7] == pytest.approx(-K(t[7]) @ truth[:, 7], abs=1e-6)


def test_simulation_of_a_constant_gain_several_starts_and_discrete_time():
    K, t = np.array([[1.0, 2]]), np.array([0, 0.3, 5])
    closed = INTEGRATOR[0] - INTEGRATOR[1] @ K
    both = ilq_simulate(*INTEGRATOR, K, t, np.eye(2))
    assert both.x[..., 2] == pytest.approx(expm(5 * closed))
    assert both.u.shape == (1, 2, 3)
    stepped = ilq_simulate(*INTEGRATOR, K, np.arange(4), [1, 0], dt=1)
    assert stepped.x[:, 3] == pytest.approx(np.linalg.matrix_power(closed, 3)[:, 0])
    assert stepped.u.shape == (1, 3)


def test_simulated_cost_is_the_cost_to_go():
    t, x0 = np.arange(9), np.array([1, -0.5, 0])
    optimum = ilq_forward(cases.A / 3, cases.B, cases.Q, cases.F, t, dt=1)
    run = ilq_simulate(cases.A / 3, cases.B, optimum.K, None, x0, dt=1)
    x, end = run.x[:, :-1], run.x[:, -1]
    spent = np.sum(x * (cases.Q @ x)) + np.sum(run.u**2) + end @ cases.F @ end
    assert spent == pytest.approx(x0 @ optimum.P[..., 0] @ x0)

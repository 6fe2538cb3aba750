"""A closed-loop pole on the edge of stability gives one outcome in every basis."""

import warnings

import numpy as np
import pytest
from scipy.linalg import block_diag

from cases import INTEGRATOR, reference_gain, significant
from ilq import IlqWarning, InputError, SolverError, ilq_exist, ilq_fit, ilq_forward, ilq_space

pytestmark = pytest.mark.filterwarnings("error::ilq.IlqWarning")

# A, B, the diagonal of Q, dt, the limiting gain in closed form, and the dimension of its set.
LIMITS = {
    "double integrator": (*INTEGRATOR, [0, 1], 0, [0, 1], 0),
    "no weight at all": (*INTEGRATOR, [0, 0], 0, [0, 0], 0),
    "triple pole": (np.eye(4, k=1), np.eye(4)[:, 3:], [0, 0, 0, 1], 0, [0, 0, 0, 1], 0),
    "position left out": (np.eye(3, k=1), np.eye(3)[:, 2:], [0, 1, 1], 0, [0, 1, 3**0.5], 1),
    "oscillator": (block_diag([[0, 2], [-2, 0]], 1), [[0], [1], [1]], [0, 0, 3], 0, [0, 0, 3], 0),
    "discrete": ([[1, 1], [0, 1]], [[0.5], [1]], [0, 0.5], 1, [0, 0.5], 0),
}


def bases(n):
    random = np.random.default_rng(n)
    yield np.eye(n)
    for _ in range(3):
        yield np.linalg.qr(random.normal(size=(n, n)))[0]
        yield random.normal(size=(n, n)) * 10 ** random.uniform(-2, 2, n)
        yield np.diag(10 ** random.uniform(-3, 3, n))


@pytest.mark.parametrize("name", LIMITS)
def test_a_mode_that_the_cost_ignores_gives_the_limiting_gain(name):
    A, B, weights, dt, gain, dim = LIMITS[name]
    for T in bases(len(A)):
        plant, Q = (np.linalg.solve(T, A @ T), np.linalg.solve(T, B)), T.T @ np.diag(weights) @ T
        with pytest.warns(IlqWarning, match="marginal"):
            K = ilq_forward(*plant, Q, dt=dt).K
        assert np.linalg.solve(T.T, K[0]) == pytest.approx(gain, abs=1e-9)
        found = ilq_exist(*plant, gain @ T, dt=dt)
        assert found.exists is True and "marginal" in found.reason
        space = ilq_space(*plant, K, dt=dt)
        assert space.dim == dim and space.contains(Q) and "marginal" in str(space)
        with pytest.warns(IlqWarning, match="marginal"):
            assert ilq_fit(*plant, K, dt=dt).residual < 1e-9


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("weight", [0, 1])
def test_a_marginal_mode_that_no_input_reaches_has_no_optimal_gain(dt, weight):
    A, B = np.array([[dt, 0], [weight, 2.0]]), np.array([[0.0], [1]])
    for T in bases(2):
        plant = np.linalg.solve(T, A @ T), np.linalg.solve(T, B)
        with pytest.raises(InputError, match="cannot reach"):
            ilq_forward(*plant, T.T @ np.diag([weight, 1]) @ T, dt=dt)
        found = ilq_exist(*plant, [0.3, 2.5] @ T, dt=dt)
        assert found.exists is False and "marginal" in found.reason
        assert "Try" not in found.reason
        with pytest.raises(SolverError, match="stabilisable"):
            ilq_fit(*plant, [0.3, 2.5] @ T, dt=dt)


def test_a_marginal_gain_that_is_no_limit():
    A, B = INTEGRATOR
    for T in bases(2):
        plant = np.linalg.solve(T, A @ T), np.linalg.solve(T, B)
        for found in (ilq_exist(*plant, [1, 0] @ T), ilq_exist(*plant, [0, 1] @ T, Q=1)):
            assert found.exists is False and "marginal" in found.reason


def test_a_solvers_own_approach_to_the_limit_is_called_marginal():
    found = ilq_exist(*INTEGRATOR, [1e-8, 1])
    assert found.exists is True and "marginal" in found.reason


def test_a_slow_pole_is_not_marginal():
    for weights in ([1e-10, 1], [1, 1e10]):
        K = ilq_forward(*INTEGRATOR, np.diag(weights)).K
        assert K == pytest.approx(reference_gain(*INTEGRATOR, np.diag(weights), None, None), rel=1e-5)
        found = ilq_exist(*INTEGRATOR, K)
        assert found.exists is True and not found.notes


def test_the_certificate_of_a_limit_is_in_the_users_states():
    space = ilq_space(np.eye(3, k=1), [0, 0, 1], [0, 1, 2**0.5])
    assert (space.dim, space.unique) == (0, True)
    assert space.certificate["Q"] == pytest.approx(np.diag([0, 0, 1]), abs=1e-6)


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("digits", [3, 6])
def test_a_rounded_limit_holds_its_design_in_every_basis(name, digits):
    A, B, weights, dt, gain, _ = LIMITS[name]
    for T in bases(len(A)):
        plant, Q = (np.linalg.solve(T, A @ T), np.linalg.solve(T, B)), T.T @ np.diag(weights) @ T
        space = ilq_space(*plant, significant(gain @ T, digits), dt=dt, digits=digits)
        assert space.contains(Q)


@pytest.mark.parametrize("digits", [3, 5])
def test_the_bounds_of_a_rounded_limit_hold_its_design(digits):
    # Two geared masses on a spring, of which only the twist is weighed.
    twist = np.kron(np.eye(2), [1, -2.5])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [np.outer([-10, 25 / 2.8], [1, -2.5]), np.zeros((2, 2))]])
    B, weight = np.eye(4)[:, 2:3], np.diag([10.0, 0])
    K = reference_gain(twist @ A @ np.linalg.pinv(twist), twist @ B, weight, None, None) @ twist
    space, Q = ilq_space(A, B, significant(K, digits), digits=digits), twist.T @ weight @ twist
    with warnings.catch_warnings(action="ignore", category=IlqWarning):
        ends = space.bounds()
    assert (ends.lower.Q <= Q).all() and (Q <= ends.upper.Q).all()

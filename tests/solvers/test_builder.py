"""The neutral problem, and stating one with expressions."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from ilq_solvers import Builder, Cones, ConicProblem, Solution, Status, smat, solve, svec

rng = np.random.default_rng(0)
M, W, STACK = rng.normal(size=(3, 4)), rng.normal(size=(3, 3)), rng.normal(size=(4, 3, 3))


def combine(v, stack):
    return np.tensordot(v, stack, 1) if isinstance(v, np.ndarray) else v.combine(stack)


@pytest.mark.parametrize(
    "formula",
    [
        lambda v, t: v,
        lambda v, t: M @ v - W[0] + t,
        lambda v, t: 2 - v @ M.T / 3,
        lambda v, t: M[0] @ v + (v + 1) @ M[1],
        lambda v, t: W * t - combine(v, STACK).T,
        lambda v, t: M.T @ combine(2 * v - t, STACK) @ W,
        lambda v, t: W[0] @ combine(v, STACK) + combine(v, STACK) @ W[1],
        lambda v, t: v[::-1] + v[[0, 0, 3, 1]] * M[0],
        lambda v, t: v[1:3] - v[::2] + v[-1],
        lambda v, t: v[:, None] * M[:2].T,
        lambda v, t: combine(v, STACK)[[0, 2], [1, 1]] + combine(v, STACK)[1:, 0],
        lambda v, t: combine(v, STACK)[W > 0].sum() + sum(v),
        lambda v, t: np.float64(2) * t + np.zeros((2, 2)),
        lambda v, t: W + combine(v[:0], STACK[:0]) + (v[:0] @ np.zeros(0)),
    ],
)
def test_expressions_follow_numpy(formula):
    b, x = Builder(), np.random.default_rng(1).normal(size=6)
    v, t = b.variable(4), b.variable()
    expression, expected = formula(v, t), formula(x[:4], x[4])
    b.variable()
    b.nonneg(expression)
    problem = b.build()
    assert expression.shape == np.shape(expected)
    np.testing.assert_allclose(expression.value(Solution(Status.OPTIMAL, "none", x=x)), expected, atol=1e-12)
    np.testing.assert_allclose(problem.b - problem.A @ x, np.ravel(expected), atol=1e-12)


def test_storage_convention():
    X = np.array([[1.0, 2, 3], [2, 4, 5], [3, 5, 6]])
    np.testing.assert_allclose(svec(X), [1, 2 * 2**0.5, 3 * 2**0.5, 4, 5 * 2**0.5, 6])
    np.testing.assert_allclose(smat(svec(X)), X)


def test_the_dual_of_an_eigenvalue_bound_is_the_eigenprojector(solver):
    b, S = Builder(), W + W.T
    t = b.variable()
    lmi, slack = b.psd(t * np.eye(3) - S), b.nonneg(100 - t)
    b.minimize(t + 1)
    solution, (values, vectors) = solve(b.build(), solver), np.linalg.eigh(S)
    assert solution.objective == pytest.approx(values[-1] + 1)
    np.testing.assert_allclose(lmi.dual(solution), np.outer(vectors[:, -1], vectors[:, -1]), atol=1e-5)
    assert slack.dual(solution) == pytest.approx(0, abs=1e-7)


def test_least_norm_as_a_cone_and_as_a_quadratic_cost(solver):
    centre = np.arange(4.0)
    step = np.linalg.pinv(M) @ (W[0] - M @ centre)
    b = Builder()
    v = b.variable(4)
    equal = b.zero(M @ v - W[0])
    b.minimize(0, quadratic=(v - centre, np.eye(4)))
    solution = solve(b.build(), solver)
    assert solution.objective == pytest.approx(step @ step / 2)
    np.testing.assert_allclose(M.T @ equal.dual(solution), step, atol=1e-4)

    t = b.variable()
    cone = b.norm_le(v - centre, t)
    b.minimize(t)
    solution = solve(b.build(), solver)
    np.testing.assert_allclose(v.value(solution), centre + step, atol=1e-4)
    np.testing.assert_allclose(cone.dual(solution), [1, *(-step / np.linalg.norm(step))], atol=1e-4)


def test_many_variables_cost_no_square_matrix():
    b = Builder()
    tracemalloc.start()
    v = b.variable(3000)
    b.psd(v.combine(np.ones((3000, 2, 2))))
    b.minimize(np.ones(3000) @ v + v[5])
    b.build()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda b, v: v * v, "not affine"),
        (lambda b, v: v + 1j, "real numbers"),
        (lambda b, v: M.T @ v, r"\(4, 3\) and \(4,\)"),
        (lambda b, v: v.combine(W), "stack must"),
        (lambda b, v: b.psd(v), "must be square"),
        (lambda b, v: b.minimize(v), "cost must be a scalar"),
        (lambda b, v: b.norm_le(v, v), "bound must be a scalar"),
        (lambda b, v: b.minimize(0, (v, W)), "quadratic must"),
        (lambda b, v: b.variable((2, 2)), "size must"),
        (lambda b, v: Builder().zero(v), "another Builder"),
        (lambda b, v: v.value(Solution(Status.INFEASIBLE, "none")), "infeasible"),
        (lambda b, v: b.zero(v).dual(Solution(Status.OPTIMAL, "none")), "call build"),
    ],
)
def test_misuse_is_named(misuse, message):
    b = Builder()
    with pytest.raises((TypeError, ValueError), match=message):
        misuse(b, b.variable(4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": [1, np.nan]}, "c must be finite"),
        ({"b": [np.inf, 0]}, "b must be finite"),
        ({"A": sparse.eye_array(2) * np.nan}, "A must be finite"),
        ({"A": np.eye(2) * 1j}, "A must hold real"),
        ({"A": np.eye(3)}, r"A must have shape \(2, 2\)"),
        ({"c": [[1, 1]]}, "c must be a vector"),
        ({"cones": Cones(psd=(2,))}, "3 rows"),
        ({"cones": {"l": 2}}, "cones must be a Cones"),
        ({"P": [[1, 1], [0, 1]]}, "both triangles"),
        ({"P": [[1, 2], [2, 1]]}, "eigenvalue -1"),
    ],
)
def test_bad_data_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ConicProblem(**{"c": [1, 1], "A": np.eye(2), "b": [0, 0], "cones": Cones(nonneg=2)} | change)


@pytest.mark.parametrize("sizes", [{"psd": 3}, {"soc": (0,)}, {"zero": -1}, {"nonneg": 1.5}])
def test_bad_cones_are_refused(sizes):
    with pytest.raises(ValueError, match=next(iter(sizes))):
        Cones(**sizes)


def test_a_problem_is_frozen_and_pickles(solver):
    c, A = np.array([1.0, 2.0]), sparse.csr_array([[-1.0, -1.0], [0.0, -1.0]])
    original = ConicProblem(c, A, [-3, -1], Cones(nonneg=2), name="kept")
    c[0] = A.data[0] = 50
    problem = pickle.loads(pickle.dumps(original))
    assert problem.name == "kept"
    assert pickle.loads(pickle.dumps(solve(problem, solver))).objective == pytest.approx(4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.offset = 1
    for array in (problem.c, problem.b, problem.A.data):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0

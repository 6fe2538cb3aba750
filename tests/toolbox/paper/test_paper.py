"""The examples of Li, Yao and Hu, with the corrections that docs/paper.md lists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ilq import ilq_exist, ilq_fit, ilq_forward, ilq_simulate, ilq_space
from test_kkt import A, B, F, Problem3, Q, assert_minimal, noisy

t = np.linspace(0, 1, 101)
SMALL = np.array([[2.0, 1], [0, -1]]), np.array([[0.0], [1]])
THIRD = np.array([[1.0, -1, 1], [0, 2, -1], [0, 0, 3]]), B
EXAMPLES = {
    "1": (*SMALL, np.array([[4.0, 2], [2, 1]]), np.eye(2)),
    "2": (*SMALL, np.diag([0.0, 2]), np.eye(2)),
    "2, F = 10 I": (*SMALL, np.diag([0.0, 2]), 10 * np.eye(2)),
    "3": (*THIRD, np.diag([0.0, 2, 1]), 25 * np.eye(3)),
    "6.1": (A, B, Q, F),
}
DQ = np.array([[0, -1, 1], [-1, -3, 0], [1, 0, 3]])
DF = np.array([[0, 0, 0], [0, -0.5, 0.5], [0, 0.5, -0.5]])


def observed(name):
    A, B, Q, F = EXAMPLES[name]
    return A, B, ilq_forward(A, B, Q, F, t).K, t


def alpha_range(space, name, dQ, dF):
    """The range of α in (Q + α dQ, F + α dF), once that is shown to be the space's one direction."""
    entry = np.unravel_index(np.abs(dQ).argmax(), np.shape(dQ))
    slope = np.array(dQ)[entry]
    assert len(space.dQ) == 1
    assert_allclose(space.dQ[0] * slope / space.dQ[0][entry], dQ, atol=1e-9)
    assert_allclose(space.dF[0] * slope / space.dQ[0][entry], dF, atol=1e-9)
    bounds = space.bounds()
    return sorted((end.Q[entry] - EXAMPLES[name][2][entry]) / slope for end in (bounds.lower, bounds.upper))


def assert_certificate(space, X):
    """The paper's proposition: X ⪰ 0 is orthogonal to the member and to the directions."""
    assert_allclose(space.certificate["Q"], X, atol=1e-4)
    assert_allclose(space.certificate["F"], 0, atol=1e-4)
    assert np.linalg.eigvalsh(space.certificate["Q"])[0] > -1e-9
    assert_allclose([np.vdot(space.certificate["Q"], M) for M in (space.Q, *space.dQ)], 0, atol=1e-4)


@pytest.mark.parametrize("method", ["convex", "algebraic"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_gain_is_optimal_and_its_other_sign_is_not(solver, name, method):
    A, B, K, t = observed(name)
    found = ilq_exist(A, B, K, t, method=method, solver=solver)
    assert found.exists is True
    assert np.linalg.norm(ilq_forward(A, B, found.Q, found.F, t).K - K) < 1e-10 * np.linalg.norm(K)
    flipped = ilq_exist(A, B, -K, t, method=method, solver=solver)
    assert flipped.exists is False and "u = +Kx" in flipped.reason


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_solvers_agree_on_the_default_weights(name):
    pytest.importorskip("cvxopt")
    A, B, K, t = observed(name)
    rough = noisy(K, 0.1, np.random.default_rng(0))
    calls = [(ilq_space, K, {}), (ilq_exist, K, {}), (ilq_exist, K, {"method": "algebraic"})]
    calls += [(ilq_fit, rough, {"method": method}) for method in ("ml", "convex", "kkt") if name == "6.1"]
    for routine, gain, options in calls:
        one, other = (routine(A, B, gain, t, solver=solver, **options) for solver in ("clarabel", "cvxopt"))
        assert_allclose([one.Q, one.F], [other.Q, other.F], rtol=0, atol=1e-4)


def test_example_1_is_unique(solver):
    space, true_Q = ilq_space(*observed("1"), solver=solver), EXAMPLES["1"][2]
    assert space.unique is True and space.dim == 0
    assert_allclose([space.Q, space.F], [true_Q, np.eye(2)], atol=1e-4)
    assert alpha_range(space, "1", [[4, 1], [1, 0]], -np.diag([1, 0])) == pytest.approx([0, 0], abs=1e-4)
    dQ = space.dQ[0] / space.dQ[0, 0, 1]
    assert [np.linalg.det(true_Q + alpha * dQ) for alpha in (-1, 0.5, 3)] == pytest.approx([-1, -0.25, -9])
    assert_certificate(space, np.array([[1, -2], [-2, 4]]) / 5)
    # The proposition's second half: no direction lies in the face that X leaves.
    assert np.linalg.norm(space.certificate["Q"] @ dQ) > 0.1


@pytest.mark.parametrize(("name", "end"), [("2", 1), ("2, F = 10 I", 8)])
def test_example_2_is_a_segment_that_F_cuts_short(solver, name, end):
    space = ilq_space(*observed(name), solver=solver)
    assert space.unique is False and space.dim == 1 and space.certificate is None
    assert alpha_range(space, name, [[4, 1], [1, 0]], -np.diag([1, 0])) == pytest.approx([0, end], abs=1e-5)


def test_example_3_is_a_segment_of_singular_weights(solver):
    space = ilq_space(*observed("3"), solver=solver)
    assert space.unique is False and space.dim == 1
    ends = alpha_range(space, "3", [[0, 0, 0], [0, 2, -3], [0, -3, 4]], DF)
    assert ends == pytest.approx([5 - np.sqrt(27), 5 + np.sqrt(27)], abs=1e-5)
    assert_allclose([np.linalg.eigvalsh(cost.Q)[0] for cost in space.sample(5, seed=0)], 0, atol=1e-8)
    assert_certificate(space, np.diag([1, 0, 0]))


def test_section_6_1_family(solver):
    space = ilq_space(*observed("6.1"), solver=solver)
    assert alpha_range(space, "6.1", DQ, DF) == pytest.approx([-0.490272, 0.328981], abs=2e-6)
    inside = [space.contains(Q + alpha * DQ, F + alpha * DF) for alpha in (-0.4905, -0.49, 0, 0.3289, 0.33)]
    assert inside == [False, True, True, True, False]
    misprinted = Q - 4 * np.fliplr(np.diag([1, 0, 1]))
    assert misprinted[0, 2] == -2 and not space.contains(misprinted)


def test_section_6_1_sdp_minimises_the_largest_eigenvalue_and_not_the_condition_number(solver):
    space = ilq_space(*observed("6.1"), solver=solver)
    chosen, best = space.select("max_eig").Q, space.select("cond").Q
    printed = [[4, -0.5097, 1.5097], [-0.5097, 3.4708, -2], [1.5097, -2, 1.5292]]
    assert_allclose(chosen, printed, rtol=0, atol=6e-5)
    assert_allclose(chosen, Q - 0.490272 * DQ, rtol=0, atol=1e-5)
    assert abs(np.linalg.eigvalsh(chosen)[0]) < 1e-5
    assert np.linalg.cond(best) == pytest.approx(17.7053, abs=1e-4)
    assert best[0, 2] - 2 == pytest.approx(-0.05516, abs=1e-4)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (4, 2), (3, 3)])
def test_the_dimension_is_r_only_with_a_definite_member(solver, n, m):
    random = np.random.default_rng([n, m])
    A, B, r = random.standard_normal((n, n)), random.standard_normal((n, m)), (n - m) * (n - m + 1) // 2
    for weight, dim in ((1, r), (0, 0)):
        space = ilq_space(A, B, ilq_forward(A, B, weight, 1, t).K, t, solver=solver)
        assert (len(space.dQ), space.dim, space.unique) == (r, dim, dim == 0)


@pytest.mark.parametrize("level", [0, 0.1])
def test_section_6_2_qp_attains_the_minimum_of_problem_3(solver, level):
    K = noisy(observed("6.1")[2], level, np.random.default_rng(0))
    fit, direct = ilq_fit(A, B, K, t, method="kkt", solver=solver), Problem3(A, B, K, t)
    assert_minimal(fit, direct)
    problem, solution = fit.solves[0]
    assert problem.P is not None and solution.status == "optimal" and abs(solution.objective) < 1e-6


def test_problem_3_is_not_the_distance_between_the_gains(solver):
    K = noisy(observed("6.1")[2], 0.3, np.random.default_rng(0))
    kkt, ml = (ilq_fit(A, B, K, t, method=method, solver=solver) for method in ("kkt", "ml"))
    direct = Problem3(A, B, K, t)
    assert direct.at(kkt) < 0.998 * direct.at(ml) and ml.residual < 0.998 * kkt.residual


def test_section_6_2_errors(solver):
    K, random, x0 = observed("6.1")[2], np.random.default_rng(0), [1, -0.5, 0]
    assert ilq_exist(A, B, noisy(K, 0.1, random), t, solver=solver).exists is False
    fitted = [ilq_fit(A, B, noisy(K, 0.1, random), t, method="kkt", solver=solver).K for _ in range(40)]
    gain = [np.linalg.norm(other - K, axis=(0, 1)).max() for other in fitted]
    x = ilq_simulate(A, B, K, t, x0).x
    state = [np.linalg.norm(ilq_simulate(A, B, other, t, x0).x - x, axis=0).max() for other in fitted]
    assert np.median(gain) == pytest.approx(0.18, abs=0.03)
    # The printed figures come from one draw, and a typical one here does better.
    assert min(gain) < 0.2280 < max(gain) and np.median(state) < 0.0296

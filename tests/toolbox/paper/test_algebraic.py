"""``ilq_exist(method="algebraic")``: right where it answers, and answering where it should."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from ilq import InputError, ilq_exist, ilq_forward
from ilq._optim.objective import Minimum
from ilq._paper import algebraic
from ilq._paper.construction import Construction, chain_lengths
from ilq._paper.derivatives import fits
from test_kkt import A, B, F, Q, noisy

t = np.linspace(0, 1, 101)
K = ilq_forward(A, B, Q, F, t).K
SMALL = [(1, 1), (2, 1), (2, 2), (3, 1), (3, 2), (4, 1), (4, 2), (5, 3)]


def exist(*arguments, **options):
    return ilq_exist(*arguments, method="algebraic", **options)


def assert_abstains(found, why):
    assert found.exists is None and found.Q is None
    assert why in found.reason and 'method="convex"' in found.reason


def riccati_gain(A, B, Q, F, t):
    """The gain for weights that may be indefinite, and a Q that may be a function of time."""

    def slope(time, flat):
        P = flat.reshape(A.shape)
        return -(A.T @ P + P @ A - P @ B @ B.T @ P + (Q(time) if callable(Q) else Q)).ravel()

    path = solve_ivp(slope, t[[-1, 0]], np.ravel(F), "DOP853", t[::-1], rtol=1e-13, atol=1e-14)
    return np.einsum("ia,ijk->ajk", B, path.y[:, ::-1].reshape(*A.shape, -1))


def random_problem(n, m, seed, T=1.0, samples=81):
    """By turns: definite weights, F = 0, rank-one weights, Q = 0; odd seeds have uneven times."""
    random = np.random.default_rng([n, m, seed])
    A, B = random.standard_normal((n, n)), random.standard_normal((n, m))
    L, M = (random.standard_normal((n, rank)) for rank in [(n, n), (n, 0), (1, 1), (0, n)][seed % 4])
    t = np.linspace(0, T, samples)
    if seed % 2:
        t[1:-1] = np.sort(random.uniform(0, T, samples - 2))
    return A, B, L @ L.T / n, M @ M.T / n, t


@pytest.mark.parametrize(("n", "m"), SMALL)
def test_small_plants_are_found_optimal(solver, n, m):
    for seed in range(4):
        A, B, Q, F, t = random_problem(n, m, seed)
        K = ilq_forward(A, B, Q, F, t).K
        found = exist(A, B, K, t, solver=solver)
        assert found.exists is True, found.reason
        assert np.linalg.norm(ilq_forward(A, B, found.Q, found.F, t).K - K) < 1e-9 * np.linalg.norm(K)
        names = [problem.name for problem, _ in found.solves]
        assert "convex fit" not in names and ("existence LMI" in names) == (n > m)


@pytest.mark.parametrize(("n", "m"), SMALL)
def test_the_construction_alone_finds_the_weights(n, m, monkeypatch):
    monkeypatch.setattr(algebraic, "refine", lambda model, point, session: Minimum(point, None))
    A, B, Q, F, t = random_problem(n, m, 0)
    found = exist(A, B, ilq_forward(A, B, Q, F, t).K, t, tol=1e-7)
    change = found.F - F
    assert_allclose(B.T @ change, 0, atol=1e-6)
    assert_allclose(found.Q - Q, -A.T @ change - change @ A, atol=1e-5)


@pytest.mark.parametrize(("n", "m"), SMALL)
def test_small_plants_are_refuted(solver, n, m):
    A, B, Q, F, t = random_problem(n, m, 0)
    F = F + np.eye(n)
    negative = exist(A, B, riccati_gain(A, B, -0.1 * np.eye(n), F, t), t, solver=solver)
    assert negative.exists is False and "LMI is infeasible" in negative.reason
    varying = exist(A, B, riccati_gain(A, B, lambda s: Q + 4 * s * s * np.eye(n), F, t), t, solver=solver)
    assert varying.exists is False and "B_Q must be constant" in varying.reason
    assert min(negative.residual, varying.residual) > 1e-4


def test_an_indefinite_weight_is_optimal_only_if_it_has_an_admissible_equivalent(solver):
    A, B, dQ = np.array([[2.0, 1], [0, -1]]), np.array([[0.0], [1]]), np.array([[4, 1], [1, 0]])
    assert (
        exist(A, B, riccati_gain(A, B, np.diag([0, 2]) - dQ, np.eye(2), t), t, solver=solver).exists is True
    )
    only_F = exist(A, B, riccati_gain(A, B, np.diag([0, 2]), np.diag([-0.05, 1]), t), t, solver=solver)
    assert only_F.exists is False and "LMI is infeasible" in only_F.reason


def test_a_constant_skew_part_is_refuted():
    skewed = K + 0.1 * np.array([[0, 1], [-1, 0]]).dot(np.linalg.pinv(B))[..., None]
    found = exist(A, B, skewed, t)
    assert found.exists is False and "symmetric" in found.reason


@pytest.mark.parametrize(("n", "m"), [(3, 1), (5, 1), (6, 2), (7, 1), (10, 1), (10, 3)])
@pytest.mark.parametrize(
    ("T", "samples", "decimals"), [(1, 101, 16), (1, 41, 6), (12, 61, 16), (0.02, 41, 16)]
)
def test_an_optimal_gain_breaks_no_condition(n, m, T, samples, decimals, monkeypatch):
    monkeypatch.setattr(algebraic, "_beyond_tol", lambda inputs, tol, broken: pytest.fail(broken))
    for seed in (n, n + 1):
        A, B, Q, F, t = random_problem(n, m, seed, T, samples)
        found = exist(A, B, ilq_forward(A, B, Q, F, t).K.round(decimals), t)
        if found.exists is not True:
            assert_abstains(found, "derivatives")


def test_a_change_within_tol_is_never_false_though_it_breaks_the_theorem():
    wavy = K * (1 + 6e-3 * np.sin(9 * t))
    assert exist(A, B, wavy, t).exists is False
    for tol in np.geomspace(2e-3, 0.1, 6):
        assert exist(A, B, wavy, t, tol=tol).exists in (None, ilq_exist(A, B, wavy, t, tol=tol).exists)
    assert exist(A, B, K * (1 + 1e-5 * np.sin(9 * t)), t).exists is True


def test_a_poor_candidate_is_not_rescued(monkeypatch):
    solve = algebraic._solve_lmi
    monkeypatch.setattr(algebraic, "_solve_lmi", lambda *given: (1.1 * solve(*given)[0], np.ones(4)))
    assert_abstains(exist(A, B, K, t), "miss K by")


def test_gains_that_are_typed_rescaled_constant_or_dense():
    assert exist(A, B, K.round(4), t).exists is True
    units = np.array([1e-3, 1, 1e4])
    assert exist(A * units / units[:, None], B / units[:, None], K * units[:, None], t).exists is True
    assert exist(1e3 * A, 1e3 * B, K, 5 + t / 1e3).exists is True
    assert exist(A, B, 0 * K, t).exists is True
    assert exist(A, B, np.repeat(ilq_forward(A, B, Q).K[..., None], len(t), 2), t).exists is True
    dense = np.linspace(0, 20, 5001)
    assert exist(A, B, ilq_forward(A, B, Q, F, dense).K, dense).exists is True


def test_incomplete_samples_are_left_out():
    gaps = K.copy()
    gaps[0, 1, ::7] = gaps[..., 40:46] = gaps[..., -1] = np.nan
    kept = gaps.copy()
    assert exist(A, B, gaps, t).residual < 1e-10
    np.testing.assert_array_equal(gaps, kept)
    gaps[0, 0] = np.nan
    assert_abstains(exist(A, B, gaps, t), "complete samples")


def test_noise_leaves_no_derivatives():
    A, B, Q, F, t = random_problem(3, 1, 0)
    rough = noisy(ilq_forward(A, B, Q, F, t).K, 0.02, np.random.default_rng(0))
    assert_abstains(exist(A, B, rough, t), "too roughly")


@pytest.mark.parametrize(
    ("A", "B", "samples", "why"),
    [
        (np.diag([-1.0, 1]), [[1], [0]], 41, "controllable"),
        (A, B[:, [0, 0, 1]], 41, "full column rank"),
        ([[1]], [[1, 2]], 41, "full column rank"),
        (A, B, 6, "at least 10"),
        (np.eye(12, k=1), np.eye(12)[:, -1:], 41, "order 12"),
        (-np.eye(21), np.eye(21), 11, "at most 20 states"),
    ],
)
def test_beyond_the_construction(A, B, samples, why):
    t = np.linspace(0, 1, samples)
    assert_abstains(exist(A, B, ilq_forward(A, B, 1, 1, t).K, t), why)


@pytest.mark.parametrize("weight", [Q, -0.1 * Q])
def test_a_failed_solve_is_undecided(solver, weight):
    gain = riccati_gain(A, B, weight, F + np.eye(3), t)
    assert_abstains(
        exist(A, B, gain, t, solver=solver, solver_options={"max_iterations": 1}), "existence LMI"
    )


@pytest.mark.parametrize(
    ("argument", "options"),
    [
        ("dt", {"dt": True, "t": None}),
        ("t", {"K": K[..., 0], "t": None}),
        ("R", {"R": 2}),
        ("R", {"R": "diag"}),
        ("N", {"N": "free"}),
        ("N", {"N": np.ones((3, 2))}),
        ("Q", {"Q": "diag"}),
        ("Q", {"Q": Q[None]}),
        ("F", {"F": 0}),
    ],
)
def test_what_the_paper_does_not_cover_is_refused(argument, options):
    with pytest.raises(InputError, match=rf"^{argument} must be .*, but .*; use method='convex'"):
        exist(A, B, **{"K": K, "t": t} | options)


def test_derivatives_near_a_pole_on_an_uneven_grid():
    times, at = np.sort(np.random.default_rng(0).uniform(0, 2, 60)), np.array([0.5, 1.5, 2])
    times[-1] = 2
    best = fits(times, (1 / (2.02 - times) + np.exp(times))[:, None, None], (0, 2))[0]
    exact = [factor / (2.02 - at) ** (k + 1) + np.exp(at) for k, factor in enumerate([1, 1, 2, 6])]
    assert_allclose(best.derivatives(at, 3)[..., 0, 0], exact, rtol=1e-6)


@pytest.mark.parametrize(("n", "m", "lengths"), [(4, 1, [4]), (5, 2, [2, 3]), (6, 3, [2, 2, 2])])
def test_the_rows_of_H_are_independent_and_of_low_order(n, m, lengths):
    A, B = random_problem(n, m, 0)[:2]
    assert sorted(chain_lengths(A, B)) == lengths
    assert np.linalg.matrix_rank(Construction(A, B, chain_lengths(A, B)).H) == n * n


def test_the_printed_P0_gives_the_same_B_Q():
    paper, at = Construction(A, B, chain_lengths(A, B)), np.array([0.3, 0.6])
    gains = np.moveaxis(ilq_forward(A, B, Q, F, t).K, 2, 0)
    jet = fits(t, gains, (0, 1))[0].derivatives(at, paper.order)
    printed = fits(t, gains.mT @ np.linalg.pinv(gains @ B) @ gains, (0, 1))[0].derivatives(at, paper.order)
    for P0 in (paper.P0(jet), printed):
        assert_allclose(B.T @ P0[0], jet[0], atol=1e-9)
        assert_allclose(paper.B_Q(paper.G(jet, P0)), [paper.A_Q @ Q.ravel()] * 2, atol=1e-6)


@pytest.mark.parametrize("weight", [0, 1])
def test_KB_may_lose_rank_at_T_where_the_printed_P0_jumps(weight):
    A, B, Q, F = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.diag([1, 0]), np.diag([weight, 0])
    gains = np.moveaxis(ilq_forward(A, B, Q, F, [0, 1 - 1e-4, 1]).K, 2, 0)
    printed = gains.mT @ np.linalg.pinv(gains @ B) @ gains
    assert printed[1:, 0, 0] == pytest.approx([weight, 0], abs=1e-3)
    assert exist(A, B, ilq_forward(A, B, Q, F, t).K, t).exists is True

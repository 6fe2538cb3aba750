import numpy as np
import pytest

from cases import AXES, INTEGRATOR, A, B, F, Q, T, definite, gain_of, random_plant, reference_gain, relative
from ilq import NotOptimalError, SolverError, ilq_exist, ilq_forward, ilq_space

K = reference_gain(A, B, Q, F, T)


def test_the_papers_plant(solver):
    found = ilq_exist(A, B, K, T, solver=solver.upper())
    assert found.exists is True
    assert relative(reference_gain(A, B, found.Q, found.F, T), K) < 1e-10
    assert found.residual == pytest.approx(relative(gain_of(found, A, B, T), K), abs=1e-14)
    assert {solve.solution.solver for solve in found.solves} == {solver}


@pytest.mark.parametrize("kind", ["plain", "F=0", "Q=0", "rank one", "unstable", "21 samples", "uneven"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (4, 4), (6, 2), (10, 1), (10, 3)])
def test_exact_gains_are_optimal(kind, n, m, solver):
    random = np.random.default_rng([n, m, len(kind)])
    A, B = random_plant(random, n, m)
    rank = 1 if kind == "rank one" else None
    Q, F = definite(random, n, rank) * (kind != "Q=0"), definite(random, n, rank) * (kind != "F=0")
    t = {
        "unstable": np.linspace(0, 40, 201),
        "21 samples": np.linspace(0, 2, 21),
        "uneven": np.sort(random.uniform(3, 5, 60)),
    }.get(kind, np.linspace(0, 2, 101))
    A = A + 0.5 * np.eye(n) * (kind == "unstable")
    K = ilq_forward(A, B, Q, F, t).K
    space = ilq_space(A, B, K, t, solver=solver)
    assert relative(gain_of(space, A, B, t), K) < 1e-8
    assert space.contains(Q, F)
    assert len(space.dQ) == (n - m) * (n - m + 1) // 2


def test_a_zero_gain_is_optimal_for_the_zero_cost():
    found = ilq_exist(A, B, 0 * K, T)
    assert found
    assert np.abs(found.Q).max() < 1e-10


@pytest.mark.parametrize("axis", AXES)
def test_the_wrong_sign_is_named(axis, solver):
    t, dt = AXES[axis]
    found = ilq_exist(A, B, -reference_gain(A, B, Q, F, t, dt=dt), t, dt=dt, solver=solver)
    assert found.exists is False
    assert not found
    assert found.Q is None
    assert "u = -Kx" in found.reason


@pytest.mark.parametrize("inputs", [1, 2])
def test_gains_that_are_not_optimal(inputs, solver):
    b = B[:, -inputs:]
    exact = reference_gain(A, b, Q, F, T)
    noise = 0.05 * np.sqrt(np.mean(exact**2)) * np.random.default_rng(0).normal(size=exact.shape)
    for gain, words in [
        (reference_gain(A, b, -0.1 * np.eye(3), 5 * np.eye(3), T), "indefinite weights"),
        (reference_gain(A, b, lambda s: Q * (1 + np.sin(9 * s)), F, T), "vary in time"),
        (exact + noise, "noise"),
    ]:
        found = ilq_exist(A, b, gain, T, solver=solver)
        assert found.exists is False
        assert words in found.reason
        assert "t = " in found.reason
        assert "ilq_fit" in found.reason
        assert "other sign" not in found.reason
        with pytest.raises(NotOptimalError, match=words):
            ilq_space(A, b, gain, T, solver=solver)


def test_an_indefinite_weight_with_an_admissible_equivalent(solver):
    dQ, dF = np.array([[0, -1, 1], [-1, -3, 0], [1, 0, 3]]), np.outer([0, 1, -1], [0, -0.5, 0.5])
    assert np.linalg.eigvalsh(Q - 2 * dQ)[0] < -1
    assert ilq_exist(A, B, reference_gain(A, B, Q - 2 * dQ, F - 2 * dF, T), T, solver=solver).residual < 1e-10


def test_tol_admits_four_decimals_and_does_not_limit_the_witness():
    assert ilq_exist(A, B, K.round(4), T).exists is True
    assert ilq_exist(A, B, K.round(4), T, tol=1e-7).exists is False
    assert ilq_exist(A, B, K, T, tol=0.5).residual < 1e-10
    assert ilq_exist(A, B, K, T, tol=1e-17).exists is not False


@pytest.mark.parametrize(("gain", "dt", "pole"), [([-2, 1], 0, "pole 1,"), ([0.5, 2.5], 1, "pole -2.281")])
def test_a_gain_that_does_not_stabilise(gain, dt, pole):
    found = ilq_exist(*INTEGRATOR, gain, dt=dt, N="free")
    assert found.exists is False
    assert pole in found.reason


def test_only_a_singular_R_would_do():
    # Two separate double integrators, of which only the first has an optimal gain.
    A, B = np.kron(np.eye(2), INTEGRATOR[0]), np.kron(np.eye(2), INTEGRATOR[1])
    found = ilq_exist(A, B, [[1, 2, 0, 0], [0, 0, 1, 1]], R="free")
    assert found.exists is False
    assert "singular R" in found.reason


def test_a_solvers_failure_is_undecided(solver):
    starved = {"solver": solver, "solver_options": {"max_iterations": 1}}
    found = ilq_exist(A, B, K, T, **starved)
    assert found.exists is None
    assert solver in found.reason
    with pytest.raises(SolverError, match="undecided"):
        ilq_space(A, B, K, T, **starved)


def test_coarse_samples_refute_only_where_they_resolve():
    t, b = np.linspace(0, 5, 101), B[:, 1:]
    heavy = ilq_forward(A, b, Q, 300 * np.eye(3), t).K
    assert ilq_exist(A, b, heavy, t).exists is True
    bent = heavy * (1 + 0.05 * np.sin(3 * t))
    assert "Already the samples up to" in ilq_exist(A, b, bent, t).reason
    assert ilq_exist(1e3 * A, b, 1e3 * bent, t).exists is None


def test_too_few_samples_are_said():
    found = ilq_exist(A, B[:, 1:], ilq_forward(A, B[:, 1:], Q, F, [0, 1]).K, [0, 1])
    assert "Too few samples" in str(found)


@pytest.mark.parametrize("dt", [0, 1])
def test_single_input_verdicts_follow_kalmans_inequality(dt):
    """|1 + K(sI − A)⁻¹B| ≥ 1 on the axis; in discrete time that bound is scaled by the value at infinity."""
    from scipy.signal import place_poles

    random, seen = np.random.default_rng(dt), set()
    for _ in range(40):
        n = int(random.integers(2, 5))
        A, B = random_plant(random, n, 1)
        K = place_poles(A, B, random.uniform(-0.6, 0.6, n) if dt else -random.uniform(0.1, 3, n)).gain_matrix
        s = np.exp(1j * np.linspace(0, np.pi, 4000)) if dt else 1j * np.r_[0, np.geomspace(1e-3, 1e3, 4000)]
        difference = np.abs(1 + K @ np.linalg.solve(s[:, None, None] * np.eye(n) - A, B)).ravel() ** 2
        # Without a cross term, det(A − BK) / det(A) = R / (R + B'PB).
        level = np.linalg.det(A - B @ K) / np.linalg.det(A) if dt else 1.0
        margin = difference.min() / level - 1 if level > 0 else -1
        # A huge gain lies within any tolerance of an optimal one, whatever its margin.
        if np.abs(K).max() < 30 and (abs(margin) > 0.02 or (not dt and margin > 0)):
            expected = bool(margin > 0)
            assert ilq_exist(A, B, K, dt=dt, tol=1e-6).exists is expected
            seen.add(expected)
    assert seen == {True, False}


@pytest.mark.parametrize("junk", [0, 1e-15, 1e-11, 1e-8])
@pytest.mark.parametrize("speed", [1e-5, 1])
def test_round_off_in_a_column_that_should_be_zero(junk, speed):
    # The third state feeds nothing back, yet with Q11 given its weight cannot be left at 0.
    A, B = np.array([[0, -1, 0], [-0.5, 1, 0], [0.5, 0, -0.5]]), -np.ones((3, 1))
    gain = reference_gain(A, B, np.outer([1.0, 1, -1], [1.0, 1, -1]), None, None)
    gain[0, 2] = junk
    known = np.full((3, 3), np.nan)
    known[0, 0] = 1
    assert ilq_exist(speed * A, speed * B, gain, Q=known).residual < 1e-7


def test_missing_samples_are_skipped():
    holes = K.copy()
    holes[..., ::3] = np.nan
    assert relative(ilq_exist(A, B, holes, T).K, K) < 1e-10

import warnings

import numpy as np
import pytest
import scipy.linalg as sl

from cases import AXES, INTEGRATOR, A, B, F, Q, T, definite, gain_of, random_plant, reference_gain, relative
from ilq import IlqWarning, InputError, ilq_exist, ilq_forward, ilq_space

K = reference_gain(A, B, Q, F, T)


def random_case(axis, seed, n=4, m=2, cross=False):
    random, (t, dt) = np.random.default_rng(seed), AXES[axis]
    A, B = random_plant(random, n, m)
    W, F = definite(random, n + m), None if t is None else definite(random, n)
    weights = {"Q": W[:n, :n], "F": F, "R": W[n:, n:], "N": W[:n, n:] * cross}
    return A, B, reference_gain(A, B, t=t, dt=dt, **weights), t, dt, weights


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("free", ["", "R", "N", "RN"])
@pytest.mark.parametrize("seed", range(2))
def test_true_cost_is_a_member_and_members_give_the_gain(axis, free, seed):
    A, B, K, t, dt, true = random_case(axis, seed, cross="N" in free)
    space = ilq_space(A, B, K, t, dt=dt, **{name: "free" if name in free else true[name] for name in "RN"})
    assert space.contains(**true)
    assert not space.contains(**true | {"Q": true["Q"] + 0.1 * np.eye(4)})
    assert space.unique is False
    assert not space.weak
    criteria = ["min_norm", "max_eig", "cond", "trace", "sparse", "min_cross"]
    for member in [*space.sample(5, seed=1), *map(space.select, criteria)]:
        assert relative(reference_gain(A, B, member.Q, member.F, t, member.R, member.N, dt), K) < 1e-7
        assert np.linalg.eigvalsh(np.block([[member.Q, member.N], [member.N.T, member.R]]))[0] > -1e-12
        assert np.trace(member.R) == pytest.approx(2 if "R" in free else np.trace(true["R"]))
        assert np.array_equal(member.Q, member.Q.T)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("free", ["", "R", "N"])
def test_directions_are_the_null_space_of_the_forward_map(axis, free):
    A, B, K, t, dt, true = random_case(axis, 3, n=3, cross=free == "N")
    space = ilq_space(A, B, K, t, dt=dt, **{name: "free" if name in free else true[name] for name in "RN"})
    columns = []
    for name in ["Q", *free] + ["F"] * (t is not None):
        for i, j in np.ndindex(true[name].shape):
            if name == "N" or i <= j:
                E = np.zeros(true[name].shape)
                E[i, j] = 1e-5
                E = E if name == "N" else E + E.T
                up, down = (
                    ilq_forward(A, B, t=t, dt=dt, **true | {name: true[name] + s * E}).K for s in (1, -1)
                )
                columns.append((up - down).ravel())
    nullity = sl.null_space(np.array(columns).T, rcond=1e-7).shape[1]
    assert space.dim == len(space.dQ) == nullity - (free == "R")


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("seed", range(5))
def test_units_of_the_states_do_not_matter(axis, seed):
    A, B, K, t, dt, true = random_case(axis, seed, n=5, m=1 + seed % 2)
    d = 10 ** np.random.default_rng(seed).uniform(-4, 4, 5)
    scaled = np.einsum("ij...,j->ij...", K, d)
    space = ilq_space(A * d / d[:, None], B / d[:, None], scaled, t, dt=dt, R=true["R"])
    back = ilq_forward(
        A, B, space.Q / np.outer(d, d), None if t is None else space.F / np.outer(d, d), t, R=space.R, dt=dt
    )
    assert relative(back.K, K) < 1e-7
    assert space.dim == (10, 6)[seed % 2]


def test_each_criterion_beats_every_sampled_member(solver):
    A, B, K, t, _, true = random_case("continuous", 0)
    space = ilq_space(A, B, K, t, R=true["R"], solver=solver)
    members, bounds, off = space.sample(100, seed=0), space.bounds(), 1 - np.eye(4)
    for criterion, score in {
        "min_norm": lambda c: np.sum(c.Q**2) + np.sum(c.F**2),
        "max_eig": lambda c: np.linalg.eigvalsh(c.Q)[-1],
        "cond": lambda c: np.linalg.cond(c.Q),
        "trace": lambda c: np.trace(c.Q + c.F),
        "sparse": lambda c: np.sum(off * (abs(c.Q) + abs(c.F))),
    }.items():
        assert score(space.select(criterion)) <= min(map(score, members)), criterion
    for name in "QF":
        entries = np.array([getattr(member, name) for member in members])
        lower, upper = getattr(bounds.lower, name), getattr(bounds.upper, name)
        assert (lower - 1e-7 <= entries).all()
        assert (entries <= upper + 1e-7).all()
        assert (np.ptp(entries, axis=0) >= 0.5 * (upper - lower) - 1e-7).all()
    assert np.array_equal(space.sample(3, seed=0)[2].Q, members[2].Q)


def test_nearest_takes_a_target_in_any_form():
    space = ilq_space(A, B, K, T)
    for target in (Q, (Q, F), {"F": F}, space.select("nearest", target=Q.tolist())):
        assert relative(space.select("nearest", target=target).Q, Q) < 1e-7
    for criterion, target in [("nearest", None), ("trace", Q), ("nearest", {"P": Q}), ("nearest", np.eye(2))]:
        with pytest.raises(InputError, match=r"^target"):
            space.select(criterion, target=target)


def test_contains_fills_in_what_is_left_out_and_respects_the_cones():
    space = ilq_space(A, B, K, T)
    assert space.contains(Q)
    assert not space.contains(Q, 2 * F)
    assert not space.contains(2 * Q, 2 * F, 2)
    assert not space.contains(Q + 9 * space.dQ[0], F + 9 * space.dF[0])


def test_double_integrator_in_closed_form(solver):
    # K = [1, 2] needs Q11 = 1 and Q22 = 2, and leaves Q12 free within the cone.
    space = ilq_space(*INTEGRATOR, [1, 2], solver=solver)
    assert space.F is space.dF is space.certificate is None
    assert space.bounds().upper.Q == pytest.approx(np.array([[1, 2**0.5], [2**0.5, 2]]), abs=1e-6)
    assert space.select("sparse").Q == pytest.approx(np.diag([1, 2]), abs=1e-6)
    edge = ilq_space(*INTEGRATOR, [1, 2**0.5], solver=solver)
    assert (edge.dim, edge.unique, len(edge.dQ)) == (0, True, 1)
    assert ilq_space(*INTEGRATOR, [1, 1], N="free").select("min_cross").N.ravel() == pytest.approx(
        [0.5, 0], abs=1e-6
    )


@pytest.mark.parametrize("n", [3, 4, 5, 6])
@pytest.mark.parametrize("turned", [False, True])
def test_a_chain_of_blocked_directions_is_never_called_a_set(n, turned, solver):
    # Weighing only the end of a chain of integrators, each zero of Q forces the next.
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0] if turned else np.eye(n)
    A, B, weight = U @ np.eye(n, k=1) @ U.T, U[:, -1:], np.outer(U[:, 0], U[:, 0])
    space = ilq_space(A, B, reference_gain(A, B, weight, None, None), solver=solver)
    assert space.unique is True or (n > 3 and space.unique is None)
    assert np.abs(space.Q - weight).max() < 1e-5


def test_rounding_leaves_uniqueness_undecided_rather_than_wrong():
    A, B = np.array([[2.0, 1], [0, -1]]), INTEGRATOR[1]
    exact = reference_gain(A, B, np.array([[4.0, 2], [2, 1]]), np.eye(2), T)
    for digits in range(4, 13):
        assert ilq_space(A, B, exact.round(digits), T).unique is not False


def test_cond_on_a_set_of_singular_weights_says_so():
    A = np.array([[1.0, -1, 1], [0, 2, -1], [0, 0, 3]])
    space = ilq_space(A, B, ilq_forward(A, B, np.diag([0, 2, 1]), 25, T).K, T)
    with pytest.warns(IlqWarning, match="singular"):
        assert np.linalg.cond(space.select("cond").Q[1:, 1:]) <= 2


@pytest.mark.parametrize("axis", AXES)
def test_an_uncontrollable_mode_is_unbounded_freedom(axis, solver):
    t, dt = AXES[axis]
    A, B = np.array([[0.9, 1], [0, -0.5]]), np.array([[1.0], [0]])
    space = ilq_space(A, B, reference_gain(A, B, np.eye(2), np.eye(2), t, dt=dt), t, dt=dt, solver=solver)
    bounds = space.bounds()
    assert space.dim == (1 if t is None else 2)
    assert bounds.upper.Q[1, 1] == np.inf
    assert (bounds.lower.Q[1, 1], bounds.upper.Q[0, 0]) == pytest.approx((0, 1), abs=1e-5)
    assert all(np.isfinite(member.Q).all() for member in space.sample(3, seed=0))


def test_a_set_unbounded_along_a_parabola(solver):
    # With Q11 = 1 fixed by the gain, Q12 can grow for ever only as Q22 grows with its square.
    A, B = np.array([[-1.0, 0, 0], [0, -1, 0], [0, 0, -2]]), np.array([[1.0], [0], [0]])
    bounds = ilq_space(A, B, reference_gain(A, B, np.eye(3), None, None), solver=solver).bounds()
    assert (bounds.lower.Q[1, 2], bounds.upper.Q[1, 2]) == (-np.inf, np.inf)


def test_rank_deficient_B_adds_directions():
    b = np.c_[B[:, 1], 2 * B[:, 1]]
    space = ilq_space(A, b, reference_gain(A, b, Q, F, T), T)
    assert len(space.dQ) == 3
    assert space.contains(Q, F)


@pytest.mark.parametrize("axis", AXES)
def test_separate_loops_have_a_scale_each(axis):
    t, dt = AXES[axis]
    A, weight = np.diag([0.5, -0.8]), np.diag([1.0, 3])
    K = reference_gain(A, np.eye(2), weight, weight, t, dt=dt)
    space = ilq_space(A, np.eye(2), K, t, dt=dt, Q="diag", F="diag", R="diag")
    assert (space.dim, space.unique) == (1, False)
    assert space.bounds().upper.Q[1, 1] == pytest.approx(6, abs=1e-5)
    assert np.linalg.eigvalsh(space.select("max_eig").R)[0] > 1e-6


def test_singular_discrete_plant():
    A, B = INTEGRATOR
    t = np.arange(6)
    K = reference_gain(A, B, np.array([[2.0, 1], [1, 2]]), np.array([[1, 0.5], [0.5, 1]]), t, dt=1)
    space = ilq_space(A, B, K, dt=True)
    assert space.contains([[2, 1], [1, 2]], [[1, 0.5], [0.5, 1]])
    assert all(relative(gain_of(member, A, B, t, 1), K) < 1e-9 for member in space.sample(4, seed=0))


def test_redundant_inputs_leave_R_free(solver):
    # Only BR⁻¹B' matters, and K = R⁻¹B'P fixes the ratio of the inputs.
    K = reference_gain(-np.eye(1), np.array([[1.0, 3]]), np.eye(1), np.eye(1), T)
    space = ilq_space(-1, [[1, 3]], K, T, R=[[1, np.nan], [np.nan, np.nan]], solver=solver)
    bounds = space.bounds()
    assert (space.dim, space.unique) == (1, False)
    assert (bounds.lower.R[1, 1], bounds.upper.R[1, 1]) == pytest.approx((1 / 9, 9), abs=1e-5)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("seed", range(3))
def test_redundant_inputs_with_R_and_N_unknown(axis, seed):
    A, B, _, t, dt, true = random_case(axis, seed, n=3, cross=True)
    B = B[:, :1] * [1, 2]
    K = reference_gain(A, B, t=t, dt=dt, **true)
    space = ilq_space(A, B, K, t, dt=dt, R="free", N="free")
    for criterion in ("cond", "min_cross", "max_eig"):
        assert relative(gain_of(space.select(criterion), A, B, t, dt), K) < 1e-7


def test_rounding_does_not_close_an_unbounded_direction():
    A, B = np.array([[0.5, -0.5], [0, 0]]), np.array([[-1.0, -1], [0, 0]])
    t = np.linspace(0, 1.5, 41)
    space = ilq_space(A, B, ilq_forward(A, B, 0, 1, t).K.round(4), t, R="diag")
    with warnings.catch_warnings(action="ignore", category=IlqWarning):
        assert space.bounds().upper.Q[1, 1] == np.inf
    assert "nearest optimal gain" in str(space)


def test_a_weight_left_out_may_be_anything_even_on_the_boundary():
    A, B, weight = [[0, -0.5], [1, -1]], np.ones((2, 1)), 2 * np.ones((2, 2))
    space = ilq_space(A, B, ilq_forward(A, B, weight, dt=1).K.round(4), N="free", dt=1)
    assert space.contains(weight)
    assert not space.contains(0)


@pytest.mark.parametrize("dt", [0, 1])
def test_a_cost_whose_cost_to_go_cancels(dt):
    A, B, K, *_ = random_case("discrete infinite" if dt else "continuous infinite", 0)
    found = ilq_forward(A, B, K.T @ K, N=K.T, dt=dt)
    assert relative(found.K, K) < 1e-12


def test_invisible_directions_are_weak_not_free():
    n = 10
    A, B = 20 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)), np.eye(n)[:, :1]
    space = ilq_space(A, B, ilq_forward(A, B, 1, 1, T).K, T)
    assert len(space.dQ) == n * (n - 1) // 2
    assert space.weak
    assert "do not determine" in str(space)
    assert ilq_exist(A, B, space.K, T).residual < 1e-9

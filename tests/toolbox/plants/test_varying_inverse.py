"""Verdicts, sets and fits for a plant that varies in time."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import interp1d

from cases import definite, relative, significant
from ilq import IlqWarning, InputError, ilq_exist, ilq_fit, ilq_forward, ilq_space
from varying import joint, ode_gain, pages, recursion, riccati_path, wavy

T = np.linspace(0, 3, 61)
PUSH, Q2, F2 = np.array([[0], [1.0]]), np.diag([2, 1.0]), np.eye(2)


def pendulum(s):
    return np.array([[0, 1], [-9 * np.cos(s), -0.1]])


def falling_mass(s):
    return np.array([[0, 1 / (2 - s / 3)], [0, 0]])


def design(seed, n=4, m=1, frequency=1.5):
    random = np.random.default_rng(seed)
    return *wavy(random, n, m, frequency), definite(random, n), definite(random, n)


@pytest.mark.parametrize(
    ("name", "dim"), [("drake_pendulum", 1), ("drake_acrobot", 3), ("pendulum_tvlqr", 1)]
)
def test_public_swing_ups(data, name, dim):
    case = np.load(data / "varying" / f"{name}.npz")
    problem, R = [case[key] for key in "ABKt"], case["R"]
    assert ilq_exist(*problem, R=R).exists is True
    assert relative(ilq_fit(*problem, R=R, Q="diag").Q, case["Q"]) < 1e-4
    space = ilq_space(*problem, R=R)
    assert space.dim == dim and space.contains(case["Q"], case["F"])


@pytest.mark.parametrize(("n", "m", "options"), [(2, 1, {}), (4, 1, {}), (4, 2, {"N": "free"}), (6, 2, {})])
def test_a_random_plant_leaves_one_cost(n, m, options):
    A, B, Q, F = design(n + m, n, m)
    space = ilq_space(A, B, ode_gain(A, B, Q, F, T), T, **options)
    assert (space.dim, space.unique) == (0, True)
    assert max(relative(space.Q, Q), relative(space.F, F)) < 1e-7


def test_discrete_pages_with_free_R_and_a_discount():
    (A, B, Q, F), R, t = design(1, 3, 2), np.diag([0.5, 1.5]), 0.2 * np.arange(13)
    K = recursion([(A(s), B(s), joint(Q, R)) for s in t[:-1]], F, 0.9)
    fit = ilq_fit(pages(A, t), pages(B, t), K, dt=0.2, R="free", discount=0.9)
    assert max(relative(fit.Q, Q), relative(fit.R, R)) < 1e-7
    assert np.array_equal(fit.A, pages(A, t[:-1])) and fit.discount == 0.9


@pytest.mark.parametrize("jitter", [0, 1e-15])
def test_constant_pages_give_the_constant_plants_space(jitter):
    A, B, Q, F = design(2)
    K, factors = ode_gain(A(0), B(0), Q, F, T), 1 + jitter * np.random.default_rng(0).normal(size=len(T))
    constant, space = (ilq_space(a, B(0), K, T) for a in (A(0), A(0)[..., None] * factors))
    assert space.dim == constant.dim == 6 and space.A.shape == (4, 4, 61)
    assert relative(space.Q, constant.Q) < 1e-6 and space.contains(Q, F)


@pytest.mark.parametrize(
    ("A", "paged", "dQ", "dF"),
    [
        (pendulum, False, [[0, -1], [-1, 0]], [[1, 0], [0, 0]]),
        (pendulum, True, [[0, -1], [-1, 0]], [[1, 0], [0, 0]]),
        # X = diag(mass, 0), so ΔQ = −(Ẋ + A'X + XA) and ΔF = X(T).
        (falling_mass, False, [[1 / 3, -1], [-1, 0]], [[1, 0], [0, 0]]),
        (falling_mass, True, [[1 / 3, -1], [-1, 0]], [[1, 0], [0, 0]]),
    ],
)
@pytest.mark.parametrize("basis", [np.eye(2), np.array([[1, 2], [-0.3, 1e3]])], ids=["plain", "skewed"])
def test_the_direction_of_a_mechanism_and_of_a_falling_mass(A, paged, dQ, dF, basis):
    back, K = np.linalg.inv(basis), np.einsum("ijk,jl->ilk", ode_gain(A, PUSH, Q2, F2, T), basis)
    a = lambda s: back @ A(s) @ basis  # noqa: E731
    space = ilq_space(pages(a, T) if paged else a, back @ PUSH, K, T)
    assert (space.dim, space.unique, space.weak) == (1, False, ())
    found = np.array([back.T @ X[0] @ back for X in (space.dQ, space.dF)])
    assert np.allclose(found / found[1, 0, 0], [dQ, dF], atol=1e-5)
    for cost in space.sample(3, seed=0):
        assert relative(ode_gain(a, back @ PUSH, cost.Q, cost.F, T, rtol=1e-10), K) < 1e-5


def test_a_mass_that_does_not_fall_linearly_has_no_direction():
    A = lambda s: np.array([[0, 1 / (2 - s**2 / 9)], [0, 0]])  # noqa: E731
    assert ilq_space(A, PUSH, ode_gain(A, PUSH, Q2, F2, T), T).unique is True


def test_a_mode_that_no_page_reaches_may_have_any_weight():
    A, B = (
        (lambda s: np.array([[0, 1, np.sin(s)], [-np.cos(s), 0, 1], [0, 0, -1 - s]])),
        np.array([[0], [1.0], [0]]),
    )
    space = ilq_space(A, B, ode_gain(A, B, np.eye(3), np.eye(3), T), T)
    assert space.dim == 2 and space.contains(np.diag([1, 1, 7]), np.diag([1, 1, 3]))


@pytest.mark.parametrize("paged", [False, True])
def test_gains_frozen_at_each_instant_are_a_schedule_and_not_optimal(paged):
    A = pages(pendulum, T) if paged else pendulum
    K = np.stack([ilq_forward(pendulum(s), PUSH, Q2).K for s in T], -1)
    verdict = ilq_exist(A, PUSH, K, T)
    assert verdict.exists is False and 'horizon="infinite"' in verdict.reason
    assert ilq_exist(A, PUSH, K, T, horizon="infinite").exists is True


@pytest.mark.parametrize("frequency", [1.5, 10])
@pytest.mark.parametrize("count", [3, 4, 6, 9, 21])
def test_coarse_pages_never_refute_an_optimal_gain(count, frequency):
    (A, B, Q, F), t = design(3, 3, 1, frequency), np.linspace(0, 3, count)
    verdict = ilq_exist(pages(A, t), pages(B, t), pages(riccati_path(A, B, Q, F, t), t), t)
    assert verdict.exists is True or (verdict.exists is None and "too coarse" in verdict.reason)


def test_a_gain_made_with_straight_lines_between_the_pages_is_undecided():
    t = T[::3]
    A = pages(pendulum, t)
    verdict = ilq_exist(
        A, PUSH, ode_gain(interp1d(t, A, fill_value="extrapolate"), PUSH, Q2, F2, t, rtol=1e-9), t
    )
    assert verdict.exists is None and "straight lines" in verdict.reason


def test_fine_pages_still_refute_a_small_change_and_coarse_ones_get_a_note():
    A, B, Q, F = design(4, 3)
    K = ode_gain(A, B, Q, F, T)
    assert ilq_exist(pages(A, T), pages(B, T), K * (1 + 2e-3 * np.sin(3 * T)), T).exists is False
    with pytest.warns(IlqWarning, match="pages of A and B are coarse"):
        ilq_fit(pages(A, T[::10]), pages(B, T[::10]), K[..., ::10], T[::10])


def test_the_other_sign_is_refuted_on_the_page_where_it_shows():
    A, B, Q, F = design(5, 3)
    verdict = ilq_exist(A, B, -ode_gain(A, B, Q, F, T), T)
    assert verdict.exists is False and "KB must be" in verdict.reason and "other sign" in verdict.reason


def test_a_rounded_gain_holds_its_cost_within_the_bounds():
    K = significant(ode_gain(pendulum, PUSH, Q2, F2, T), 3)
    bounds = ilq_space(pendulum, PUSH, K, T, digits=3, Q="diag", F="diag").bounds()
    assert (bounds.lower.Q <= Q2).all() and (bounds.upper.Q >= Q2).all()
    assert (bounds.upper.Q - bounds.lower.Q).max() < 0.05


def test_standard_errors_match_differences_of_the_ode_solve_and_survive_a_pickle():
    A = lambda s: pendulum(s)  # noqa: E731
    K = ode_gain(A, PUSH, Q2, F2, T)
    noisy = K + 0.01 * np.random.default_rng(0).normal(size=K.shape)
    fit = pickle.loads(pickle.dumps(ilq_fit(A, PUSH, noisy, T, Q="diag", F=F2, sigma=0.01)))
    J = [
        np.subtract(*(ode_gain(A, PUSH, fit.Q + s * np.diag(e), F2, T) for s in (1e-4, -1e-4))).ravel() / 2e-4
        for e in np.eye(2)
    ]
    assert relative(fit.stderr.Q.diagonal(), 0.01 * np.sqrt(np.linalg.inv(np.inner(J, J)).diagonal())) < 1e-3
    interval = fit.confidence(0.999)
    assert (interval.lower.Q <= Q2).all() and (interval.upper.Q >= Q2).all()
    assert (
        np.array_equal(fit.A, pages(A, T)) and np.array_equal(fit.B, PUSH) and len(fit.bootstrap(2, 0)) == 2
    )
    assert relative(np.einsum("ji,jlk->ilk", PUSH, fit.P), fit.K) < 1e-9
    with pytest.raises(InputError, match=r"within \[0, 3\]"):
        fit.predict([1, 0], T + 1)


@pytest.mark.parametrize(("routine", "method"), [(ilq_exist, "algebraic"), (ilq_fit, "kkt")])
def test_the_papers_methods_refuse_by_name(routine, method):
    with pytest.raises(InputError, match=f"A and B must be constant for method='{method}'"):
        routine(pendulum, PUSH, ilq_forward(pendulum, PUSH, Q2, F2, T).K, T, method=method)


@pytest.mark.parametrize("when", [1.5, 1.507, 0.93])
def test_pages_of_a_plant_that_jumps_do_not_refute_its_gain(when):
    A = lambda s: np.array([[0, 1], [-1 if s < when else -4, -0.1]])  # noqa: E731
    K = ode_gain(A, PUSH, Q2, F2, T)
    assert ilq_exist(A, PUSH, K, T).exists is True
    verdict = ilq_exist(pages(A, T), PUSH, K, T)
    assert verdict.exists is None and "too coarse" in verdict.reason


def test_a_gain_made_with_each_page_held_is_undecided():
    A = lambda s: pendulum(T[np.searchsorted(T, s, "right").clip(1) - 1])  # noqa: E731
    verdict = ilq_exist(pages(pendulum, T), PUSH, ilq_forward(A, PUSH, Q2, F2, T).K, T)
    assert verdict.exists is None and "held until the next" in verdict.reason


@pytest.mark.parametrize(("count", "decimals"), [(61, 4), (61, 6), (201, 6), (7, 16)])
@pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
def test_rounded_or_few_pages_do_not_make_a_cost_unique(count, decimals):
    t = np.linspace(0, 3, count)
    problem = pages(falling_mass, t).round(decimals), PUSH, ode_gain(falling_mass, PUSH, Q2, F2, t), t
    assert ilq_space(*problem).unique is not True
    interval = ilq_fit(*problem).confidence()
    assert (interval.lower.Q <= Q2 + 1e-3).all() and (interval.upper.Q >= Q2 - 1e-3).all()


def test_rounding_does_not_make_a_schedules_cost_unique_but_round_numbers_may():
    A = [np.array([[0, 1], [-k, -0.1]]) for k in np.sqrt([2, 3, 5])]
    turn = np.array([[1, 0.3], [0.7, 1]])
    A, B = [np.linalg.solve(turn, a @ turn) for a in A], np.linalg.solve(turn, PUSH)
    K = ilq_forward(A, B, Q2, horizon="infinite").K
    assert ilq_space([a.round(6) for a in A], B, K, horizon="infinite").unique is not True
    A = [np.array([[-k, 1], [0, -1]]) for k in (0.25, 0.5, 1.125)]
    assert (
        ilq_space(A, PUSH, ilq_forward(A, PUSH, Q2, horizon="infinite").K, horizon="infinite").unique is True
    )

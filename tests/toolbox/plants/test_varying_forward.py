"""The gain and the motion of plants that vary, are discounted or are held, against SciPy's solvers."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from cases import INTEGRATOR, definite, random_plant, relative
from ilq import ilq_forward, ilq_simulate
from varying import (
    held_step,
    joint,
    ode_gain,
    ode_motion,
    pages,
    recursion,
    riccati_path,
    steady_gain,
    stepped_motion,
    wavy,
)


def design(seed, n=3, m=2, frequency=1.5):
    random = np.random.default_rng(seed)
    return *wavy(random, n, m, frequency), definite(random, n), definite(random, n)


@pytest.mark.parametrize(
    ("n", "m", "frequency", "t"),
    [
        (1, 1, 2, np.linspace(0, 20, 5)),
        (2, 1, 1.5, np.linspace(-1, 2, 101)),
        (4, 2, 1.5, np.array([0, 3.0])),
        (4, 1, 10, np.linspace(0, 2, 7) ** 2),
        (8, 3, 1.5, np.linspace(0, 3, 31)),
    ],
)
def test_functions_match_a_tight_ode_solve_on_any_grid(n, m, frequency, t):
    A, B, Q, F = design(n, n, m, frequency)
    assert relative(ilq_forward(A, B, Q, F, t).K, ode_gain(A, B, Q, F, t)) < 1e-9


def test_cross_term_discount_and_other_units():
    (A, B, Q, F), t, d = design(0), np.linspace(0, 3, 21), np.array([1e-4, 1, 1e5])
    R, N = np.array([[2, 0.5], [0.5, 1]]), 0.1 * np.ones((3, 2))
    scaled = (
        (lambda s: A(s) * d / d[:, None]),
        (lambda s: B(s) / d[:, None]),
        *(X * d * d[:, None] for X in (Q, F)),
    )
    K = ilq_forward(*scaled, t, R=R, N=N * d[:, None], discount=0.5).K
    assert relative(K / d[:, None], ode_gain(A, B, Q, F, t, R=R, N=N, discount=0.5)) < 1e-9


HARD = {
    "stiff": lambda s: np.array([[0, 1, 0], [np.cos(s), 0, 1], [0, 0, -1e6 * (2 + np.sin(s))]]),
    "ringing": lambda s: np.array([[0, 1, 0], [-400 * (2 + np.sin(s)), 0, 1], [0, 0, -1]]),
    "jump": lambda s: np.array([[0, 1, 0], [3 if s < 1.234 else -3, 0, 1], [0, 0, -1]]),
    "kinks": lambda s: np.array([[0, 1, 0], [np.interp(s, [0, 0.77, 3], [1, 3, -1]), 0, 1], [0, 0, -1]]),
    "unstable": lambda s: np.array([[9, 1, 0], [np.cos(s), 0, 1], [0, 0, -1]]),
}


@pytest.mark.parametrize("kind", HARD)
def test_hard_plants(kind):
    A, B, t = HARD[kind], np.array([[0], [1], [1e6 if kind == "stiff" else 1]]), np.linspace(0, 3, 4)
    Q, F = np.eye(3) * (kind != "unstable"), np.diag([1.0, 1, kind != "stiff"])
    expected = ode_gain(A, B, Q, F, t, method="LSODA" if kind == "stiff" else "DOP853", rtol=1e-12)
    assert relative(ilq_forward(A, B, Q, F, t).K, expected) < 1e-8


@pytest.mark.parametrize("count", [2, 3, 4, 9])
def test_between_pages_lies_the_not_a_knot_spline(count):
    (A, B, Q, F), t = design(1), 3 * np.linspace(0, 1, count) ** 1.3
    A, B = pages(A, t), pages(B, t)
    expected = ode_gain(CubicSpline(t, A, axis=2), CubicSpline(t, B, axis=2), Q, F, t)
    assert relative(ilq_forward(A, B, Q, F, t).K, expected) < 1e-9


def test_constant_pages_keep_the_exact_steps():
    (A, B, Q, F), t = design(2), np.linspace(0, 3, 5)
    constant = ilq_forward(A(0), B(0), Q, F, t).K
    for a in ([A(0)] * 5, A(0)[..., None], lambda s: A(0)):
        assert np.array_equal(ilq_forward(a, B(0), Q, F, t).K, constant)


@pytest.mark.parametrize("discount", [1, 0.7])
@pytest.mark.parametrize("form", ["functions", "steps", "times", "no t"])
def test_discrete_pages_follow_dynamic_programming(form, discount):
    (A, B, Q, F), t, x0 = design(3), 0.3 * np.arange(9), np.ones(3)
    steps = [(A(s), B(s), joint(Q, np.eye(2))) for s in t[:-1]]
    plant = (A, B) if form == "functions" else [pages(X, t if form == "times" else t[:-1]) for X in (A, B)]
    times = None if form == "no t" else t
    K = ilq_forward(*plant, Q, F, times, dt=0.3, discount=discount).K
    assert relative(K, recursion(steps, F, discount)) < 1e-12
    assert relative(ilq_simulate(*plant, K, times, x0, dt=0.3).x, stepped_motion(steps, K, x0)[0]) < 1e-12


@pytest.mark.parametrize("discount", [1, 0.6])
@pytest.mark.parametrize("varies", [False, True])
def test_a_hold_integrates_the_cost_over_each_step(varies, discount):
    (A, B, Q, F), t, x0 = design(4), 0.3 * np.arange(6), np.ones(3)
    plant, N = (A, B) if varies else (A(0), B(0)), 0.1 * np.ones((3, 2))
    steps = [held_step(*plant, joint(Q, np.eye(2), N), s, 0.3, discount) for s in t[:-1]]
    K = ilq_forward(*plant, Q, F, t, N=N, hold=0.3, discount=discount).K
    assert relative(K, recursion(steps, F, discount**0.3)) < 1e-9
    assert relative(ilq_simulate(*plant, K, t, x0, hold=0.3).x, stepped_motion(steps, K, x0)[0]) < 1e-9


@pytest.mark.parametrize("fast", [1, 1e4])
def test_steady_hold_in_widely_spread_units(fast):
    A, B = np.array([[0, 1, 0], [2, 0, 1], [0, 0, -fast]]), np.array([[0], [0], [fast]])
    d, expected = np.array([1e3, 1e-4, 1]), steady_gain(*held_step(A, B, np.eye(4), 0, 0.2))
    K = ilq_forward(A * d / d[:, None], B / d[:, None], np.diag(d**2), hold=0.2).K
    assert relative(K / d, expected) < 1e-9


def test_a_short_hold_tends_to_the_continuous_gain():
    assert relative(ilq_forward(*INTEGRATOR, np.diag([1, 2]), hold=1e-4).K, np.array([[1, 2]])) < 1e-3


def test_scalar_discount_in_closed_form():
    # ẋ = u with the cost ∫ exp(−ρt)(x² + u²) has k² + ρk = 1.
    assert ilq_forward(0, 1, 1, discount=np.exp(-1.5)).K.item() == pytest.approx(0.5, rel=1e-12)


def test_a_schedule_is_each_points_own_regulator():
    random = np.random.default_rng(5)
    points, Q = [random_plant(random, 3, 2) for _ in range(4)], definite(random, 3)
    regulator = ilq_forward(*map(list, zip(*points, strict=True)), Q, dt=1, horizon="infinite", discount=0.9)
    assert regulator.t is None and regulator.P.shape == (3, 3, 4) and "4 operating points" in repr(regulator)
    for k, point in enumerate(points):
        assert relative(regulator.K[..., k], steady_gain(*point, joint(Q, np.eye(2)), 0.9)) < 1e-10


def test_simulation_follows_an_ode_solve():
    (A, B, Q, F), t, x0 = design(6), np.linspace(0, 3, 301), np.ones(3)
    K = riccati_path(A, B, Q, F, t)
    motion, (x, u) = ilq_simulate(A, B, K, t, x0), ode_motion(A, B, K, t, x0)
    assert max(relative(motion.x, x), relative(motion.u, u)) < 1e-7
    assert relative(ilq_simulate(A, B, K(0), t[::150], x0).x, ode_motion(A, B, K(0), t[::150], x0)[0]) < 1e-9

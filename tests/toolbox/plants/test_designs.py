"""Gain schedules, discounted costs, held inputs and games."""

import pickle
import runpy

import numpy as np
import pytest
import scipy.linalg as sl

from cases import INTEGRATOR, definite, random_plant, relative, reported, significant
from conftest import ROOT
from ilq import IlqWarning, InputError, ilq_exist, ilq_fit, ilq_forward, ilq_learn, ilq_simulate, ilq_space
from varying import held_step, joint, steady_gain, stepped_motion

SCHEDULE = {"horizon": "infinite"}


def schedule(count, seed=0):
    """Lists of A and B, and the gains for a cost, by SciPy."""
    random = np.random.default_rng(seed)
    A, B = map(list, zip(*(random_plant(random, 3, 1) for _ in range(count)), strict=True))
    return A, B, lambda Q: [b.T @ sl.solve_continuous_are(a, b, Q, 1) for a, b in zip(A, B, strict=True)]


@pytest.mark.parametrize("case", [*reported("schedule"), *reported("discount"), *reported("sampled")])
def test_public_designs_have_their_weights_in_the_space(case):
    options = {"schedule": SCHEDULE, "discount": {"discount": case.get("discount")}}.get(case["kind"])
    options = {"hold": case["dt"]} if options is None else options | {"dt": case["dt"]}
    space = ilq_space(case["A"], case["B"], case["K"], R=case["R"], **options)
    assert space.contains(case["Q"]) and not space.weak and not space.contains(1.5 * np.array(case["Q"]))
    for cost in space.sample(2, seed=0):
        assert relative(ilq_forward(case["A"], case["B"], cost.Q, R=cost.R, **options).K, space.K) < 1e-6


def test_two_points_fix_what_one_cannot():
    (A, B, gains), Q = schedule(2), definite(np.random.default_rng(1), 3)
    assert ilq_space(A[0], B[0], gains(Q)[0]).dim == 3
    space = pickle.loads(pickle.dumps(ilq_space(A, B, gains(Q), **SCHEDULE)))
    assert space.unique is True and relative(space.Q, Q) < 1e-9
    assert (space.K.shape, space.P.shape, space.t, space.horizon) == ((1, 3, 2), (3, 3, 2), None, "infinite")


def test_the_reason_names_the_point_that_disagrees():
    A, B, gains = schedule(5)
    K = gains(np.eye(3))
    K[3] = gains(np.diag([4.0, 1, 2]))[3]
    verdict = ilq_exist(A, B, K, **SCHEDULE)
    assert verdict.exists is False and "disagree" in verdict.reason and "Without point 3," in verdict.reason


def test_the_reason_names_a_point_that_fails_alone_or_is_unstable():
    A, B = [INTEGRATOR[0] * k for k in (1, 2, 3)], INTEGRATOR[1]
    K = [ilq_forward(a, B, 1).K for a in A]
    assert (
        "point 1 is not optimal even by itself"
        in ilq_exist(A, B, [K[0], np.ones((1, 2)), K[2]], **SCHEDULE).reason
    )
    assert (
        "not stabilise the plant at point 2"
        in ilq_exist(A, B, [K[0], K[1], K[2] * [-1, 1]], **SCHEDULE).reason
    )


def test_a_rounded_schedule_with_gaps():
    (A, B, gains), Q = schedule(4), np.diag([3.0, 1, 2])
    K = significant(np.stack(gains(Q), -1), 3)
    K[..., 1], K[0, 2, 3] = np.nan, np.nan
    bounds = ilq_space(A, B, K, digits=3, Q="diag", **SCHEDULE).bounds()
    assert (
        (bounds.lower.Q <= Q).all()
        and (bounds.upper.Q >= Q).all()
        and (bounds.upper.Q < 1.1 * Q + 1e-9).all()
    )


def test_a_noisy_schedule_has_intervals_but_no_motion():
    (A, B, gains), Q = schedule(8), np.diag([3.0, 1, 2])
    K = np.stack(gains(Q), -1) + 0.01 * np.random.default_rng(0).normal(size=(1, 3, 8))
    fit = ilq_fit(A, B, K, Q="diag", sigma=0.01, **SCHEDULE)
    interval = fit.confidence(0.999)
    assert (interval.lower.Q <= Q).all() and (interval.upper.Q >= Q).all() and fit.p_value > 1e-3
    with pytest.raises(InputError, match="gain schedule"):
        fit.predict([1, 0, 0], [0, 1])


def test_a_schedule_that_ignores_a_carts_position():
    A, B = [np.array([[0, 1], [0, -drag]]) for drag in (1.0, 2, 3)], INTEGRATOR[1]
    K = [np.array([[0, np.sqrt(drag**2 + 5) - drag]]) for drag in (1, 2, 3)]
    space = ilq_space(A, B, K, **SCHEDULE)
    assert np.allclose(space.Q, np.diag([0, 5])) and "marginal" in space.notes[0]
    with pytest.warns(IlqWarning, match="marginal"):
        assert np.allclose(ilq_forward(A, B, space.Q, **SCHEDULE).K, np.stack(K, -1))


@pytest.mark.parametrize(
    ("A", "dt"), [([[0.5, 1], [0, 1]], 1), ([[0.5, 1], [0, 1.02]], 1), ([[-1, 1], [0, 0]], 0)]
)
def test_a_mode_that_nothing_stabilises_suggests_a_discount(A, dt):
    K = ilq_forward(A, [1, 0], 1, dt=dt, discount=0.9).K
    verdict = ilq_exist(A, [1, 0], K, dt=dt)
    assert verdict.exists is False and "discount=" in verdict.reason
    assert ilq_space(A, [1, 0], K, dt=dt, discount=0.9).contains(np.eye(2))
    with pytest.raises(InputError, match="discount="):
        ilq_forward(A, [1, 0], 1, dt=dt)


def test_a_mode_that_the_input_reaches_does_not():
    assert "discount" not in ilq_exist([[2, 1], [0, 0.5]], [1, 0], [0.2, 0.5], dt=1).reason


@pytest.mark.parametrize("model", ["rollout", "policy"])
@pytest.mark.parametrize("kind", ["dt", "hold"])
def test_steady_motion_under_a_discount(kind, model):
    (A, B), Q, t = random_plant(np.random.default_rng(0), 2, 1), np.diag([3.0, 1]), 0.5 * np.arange(9)
    step = (
        held_step(A, B, joint(Q, np.eye(1)), 0, 0.5, 0.8) if kind == "hold" else (A, B, joint(Q, np.eye(1)))
    )
    K = steady_gain(*step, 0.8**0.5 if kind == "hold" else 0.8)
    x, u = stepped_motion([step] * 8, np.repeat(K[..., None], 8, -1), np.ones(2))
    fit = ilq_learn(A, B, x, t, u, Q="diag", horizon="infinite", discount=0.8, model=model, **{kind: 0.5})
    assert relative(fit.Q, Q) < 1e-6 and relative(fit.predict(np.ones(2)).x, x) < 1e-8
    assert np.array_equal(fit.A, A) and fit.dt == 0.5 * (kind == "dt")


@pytest.mark.parametrize("seed", range(4))
def test_a_held_gain_keeps_its_continuous_cost(seed):
    random = np.random.default_rng(seed)
    (A, B), Q, R = random_plant(random, 3, 1 + seed % 2), definite(random, 3), definite(random, 1 + seed % 2)
    step = held_step(A, B, joint(Q, R), 0, 0.8)
    space = ilq_space(A, B, K := steady_gain(*step), R=R, hold=0.8)
    assert space.contains(Q) and space.dim == (3, 1)[seed % 2] and (space.hold, space.dt) == (0.8, 0)
    for cost in space.sample(2, seed=0):
        assert relative(steady_gain(*held_step(A, B, joint(cost.Q, R), 0, 0.8)), K) < 1e-7
    assert (
        relative(
            ilq_simulate(A, B, K, [0, 0.8], np.ones(3), hold=0.8).x[:, 1], (step[0] - step[1] @ K).sum(1)
        )
        < 1e-10
    )


def test_the_games_gains_are_best_replies_and_give_both_costs(capsys):
    game = runpy.run_path(str(ROOT / "examples" / "nash_game.py"))
    for player, fit in enumerate(game["recovered"]):
        best = steady_gain(*game["faced"](player, game["K"]), joint(game["Q"][player], np.eye(1)))
        assert relative(best, game["K"][player]) < 1e-9 and relative(fit.Q, game["Q"][player]) < 1e-7

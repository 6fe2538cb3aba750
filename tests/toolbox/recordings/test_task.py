"""Goals, references, nominal motions and limits, against motion that SciPy integrates."""

import json
import pickle
from itertools import product

import numpy as np
import pytest
from scipy.interpolate import interp1d
from scipy.io import savemat

from cases import relative
from ilq import InputError, Trajectory, ilq_fit, ilq_learn, ilq_load, ilq_save
from ilq._cli.main import main
from ilq._errors import IlqWarning
from ilq._models.records import Records
from recordings import CART, Design, F, Q, R, measured, swinging
from varying import held_step, joint, recursion

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
SPRING = np.array([[0, 1], [-1, -0.2]]), CART[1]  # It takes the input g to rest at g.
T, STARTS, GOAL = (
    np.linspace(0, 3, 31),
    2 * np.random.default_rng(0).normal(size=(2, 4)),
    np.array([[3.0], [0]]),
)
MODELS = ["rollout", "policy", "kalman"]


def target(s):
    """Its second entry is not the rate of its first, so no input can follow it."""
    return np.array([np.sin(2 * s) + 0.3 * s, 0.5 * np.cos(s)])


def learn(design, x, u, model, noise=1e-4, **options):
    random = np.random.default_rng(1)
    x = x if model == "policy" else measured(random, noise, x)[0]
    u = u if u is None else measured(random, noise, u)[0]
    return ilq_learn(*design.stated, x, design.t, u, model=model, **design.options | options)


def to_goal(design, goal, limit=np.inf):
    K = design.gain(Q, F)
    return design.steered(STARTS, lambda s, x: goal[:1] - K(s) @ (x - goal), limit)


def agrees(fit, x, u, design):
    motion = pickle.loads(pickle.dumps(fit)).predict(STARTS, design.t)
    shown = np.stack([trial.y_fit for trial in fit.trials], 1)
    return (
        max(relative(motion.x, x), relative(motion.u, u[..., : motion.u.shape[-1]]), relative(shown, x))
        < 1e-3
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("axis", "finite"), [("continuous", True), ("continuous", False), ("dt", True), ("hold", False)]
)
@pytest.mark.parametrize("kind", ["known", "each", "free"])
def test_goals(kind, axis, finite, model):
    design, goal = Design(axis, finite, SPRING, T, 0.9), GOAL * ([1, -1, 0.5, 2] if kind == "each" else 1)
    x, u = to_goal(design, goal)
    fit = learn(design, x, u, model, goal={"known": [3, 0], "each": goal, "free": "free"}[kind])
    assert (
        relative(fit.Q, Q) < 1e-3
        and np.allclose(fit.goal, goal.squeeze(), atol=1e-3)
        and agrees(fit, x, u, design)
    )
    assert not any("settle" in note for note in fit.notes)


def test_a_free_goal_from_positions_alone_widens_the_errors():
    design = Design(plant=SPRING, t=T)
    x = to_goal(design, GOAL)[0][:1]
    free, known = (
        learn(design, x, None, "rollout", 1e-3, C=[1, 0], goal=goal, F=F) for goal in ("free", [3, 0])
    )
    assert (np.abs(free.Q - Q) <= 4 * free.stderr.Q).all() and free.stderr.Q[0, 0] > known.stderr.Q[0, 0]
    assert abs(free.goal[0] - 3) < 0.01 and free.goal[1] == 0
    assert relative(free.predict([0, 0], goal=[-3, 0]).x, -free.predict([0, 0]).x) < 1e-2


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("axis", "plant", "discount"),
    [("continuous", SPRING, 1), ("continuous", (swinging, CART[1]), 0.7), ("dt", SPRING, 0.9)],
)
def test_a_reference_that_the_plant_cannot_follow(axis, plant, discount, model):
    design = Design(axis, True, plant, T, discount)
    x, u = design.steered(STARTS, design.tracking_law(target))
    fit = learn(design, x, u, model, reference=target if discount < 1 else target(T))
    assert relative(fit.Q, Q) < 1e-3 and agrees(fit, x, u, design) and np.allclose(fit.reference, target(T))


def test_a_step_in_the_reference_is_anticipated():
    design, step = Design(plant=SPRING, t=T), lambda s: np.array([float(s > 1.53), 0])
    x, u = design.steered(STARTS, design.tracking_law(step))
    fit = learn(design, x, u, "rollout", reference=step)
    assert relative(fit.Q, Q) < 1e-3 and agrees(fit, x, u, design)


def test_a_ramp_under_a_hold():
    # The error's plant has the constant forcing Ar − ṙ = (−1, 0).
    design, A = Design("hold", t=T), np.array([[0, 1, -1], [0, -0.2, 0], [0, 0, 0]])
    step = held_step(A, np.array([[0], [1.0], [0]]), joint(np.pad(Q, (0, 1)), R), 0, 0.1)
    K = recursion([step] * 30, np.pad(F, (0, 1)))

    def law(s, x):
        return -K[..., min(round(10 * s), 29)] @ np.vstack([x - [[s], [0]], np.ones(4)])

    x, u = design.steered(STARTS, law)
    assert relative(learn(design, x, u, "rollout", reference=[T, 0 * T]).Q, Q) < 1e-3


def test_a_reference_tells_apart_costs_that_share_a_gain():
    design = Design(t=T)
    K = design.gain(Q, F)
    plain = learn(design, *design.steered(STARTS, lambda s, x: -K(s) @ x), "policy", 0, Q="free", F="free")
    fit = learn(
        design,
        *design.steered(STARTS, design.tracking_law(target)),
        "policy",
        0,
        Q="free",
        F="free",
        reference=target,
    )
    assert (plain.space.dim, fit.space.dim) == (1, 0) and relative(fit.Q, Q) < 1e-5
    twin = Q + 0.5 * np.array([[0, -1], [-1, 0]]), F + np.diag([0.5, 0])
    assert plain.space.contains(*twin) and not fit.space.contains(*twin) and fit.space.contains(Q, F)


@pytest.mark.parametrize(
    ("model", "inputs"), [("rollout", True), ("rollout", False), ("policy", True), ("kalman", True)]
)
@pytest.mark.parametrize(("axis", "finite"), [("continuous", True), ("dt", False)])
def test_inputs_at_their_limit_for_a_third_of_the_time(axis, finite, model, inputs):
    design = Design(axis, finite, SPRING, T)
    x, u = to_goal(design, 0 * GOAL, 0.8)
    fit = learn(design, x, u if inputs else None, model, u_max=0.8)
    assert np.mean(np.abs(u) == 0.8) > 1 / 3 and relative(fit.Q, Q) < 3e-3 and agrees(fit, x, u, design)
    assert np.abs(fit.trials[0].u_fit).max() <= 0.8 and fit.converged


@pytest.mark.parametrize("model", MODELS)
def test_uneven_limits_with_a_free_goal(model):
    design = Design("dt", True, SPRING, T)
    x, u = to_goal(design, GOAL, (1.5, 4))
    fit = learn(design, x, u, model, goal="free", u_min=1.5, u_max=4)
    assert relative(fit.Q, Q) < 1e-3 and agrees(fit, x, u, design)


def test_a_sample_at_the_limit_says_only_that_the_demand_was_at_least_that():
    # With noise before the limit, a line through the unsaturated samples is too flat.
    random = np.random.default_rng(0)
    x = random.normal(size=4000)
    u = (-2 * x + 0.5 * random.normal(size=4000)).clip(-1, 1)
    fit = ilq_learn(0, 1, x, None, u, model="policy", horizon="infinite", u_max=1)
    assert abs(fit.Q.item() - 4) < 3 * fit.stderr.Q.item() < 0.5 and abs(fit.sigma["u"][0] - 0.5) < 0.03
    assert (
        ilq_learn(
            0, 1, x, None, np.where(np.abs(u) < 1, u, np.nan), model="policy", horizon="infinite"
        ).Q.item()
        < 2
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", ["series", "functions", "trajectory"])
def test_departures_from_a_nominal_whose_input_counts_towards_the_limit(form, model):
    design, plan = Design("dt", True, (swinging, CART[1]), T), (target, lambda s: np.array([0.5 * np.cos(s)]))
    K, x_plan, u_plan = design.gain(Q, F), plan[0](T), plan[1](T)
    x, u = design.steered(
        STARTS, lambda s, x: (plan[1](s)[:, None] - K(s) @ x).clip(-2, 2) - plan[1](s)[:, None]
    )
    x, u = x + x_plan[:, None], u + u_plan[:, None]
    nominal = {
        "series": (x_plan, u_plan[:, :-1]),
        "functions": plan,
        "trajectory": Trajectory(x_plan, u_plan, T),
    }[form]
    fit = learn(design, x, u, model, nominal=nominal, u_max=2)
    assert relative(fit.Q, Q) < 1e-3 and relative(fit.predict(x[..., 0]).x, x) < 1e-3
    assert relative(fit.trials[1].y, x[:, 1]) < 1e-3 and relative(fit.trials[1].y_fit, x[:, 1]) < 1e-3


@pytest.mark.parametrize(("name", "error"), [("acrobot", 0.002), ("pendubot", 0.17)])
def test_a_real_robots_swing_ups(data, name, error):
    log = np.load(data / "varying" / f"dfki_{name}.npz")
    options = {"dt": log["dt"], "R": log["R"], "F": log["F"], "nominal": (log["x_ref"], log["u_ref"])}
    fit = ilq_learn(
        log["A"],
        log["B"],
        log["x"],
        log["t"],
        log["u"],
        model="policy",
        Q="diag",
        u_max=log["u_max"],
        **options,
    )
    assert relative(fit.Q, log["Q"]) < error
    if name == "pendubot":
        unlimited = ilq_learn(
            log["A"], log["B"], log["x"], log["t"], log["u"], model="policy", Q="diag", **options
        )
        assert any("u_max=" in note for note in unlimited.notes)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_a_goal_or_a_limit_that_was_not_stated_is_named(model, noise):
    design = Design("dt", False, t=np.linspace(0, 5, 101))
    K = design.gain(Q, F)
    laws = {
        "goal=": (lambda s, x: -K(s) @ (x - GOAL),),
        "u_max=": (lambda s, x: -K(s) @ x, 1),
        "": (lambda s, x: -K(s) @ x,),
    }
    for named, law in laws.items():
        notes = learn(design, *design.steered(STARTS, *law), model, noise).notes
        assert [
            word
            for word in ("goal=", "u_max=")
            if any(word in note for note in notes if "almost none" not in note)
        ] == [named] * bool(named)


def test_an_input_that_comes_to_rest_and_a_motion_that_coasts_are_not_named():
    design = Design(finite=False, plant=SPRING, t=np.linspace(0, 12, 121))
    assert learn(design, *to_goal(design, GOAL), "policy", 0, goal=[3, 0]).notes == ()
    t = np.linspace(0, 1, 41)
    assert ilq_learn(0, 1, np.cosh(1 - t), t, F=0).notes == ()


@pytest.mark.parametrize("model", MODELS)
def test_score_is_the_residual_of_other_trials(model):
    design = Design("dt", True, SPRING, T)
    x, u = measured(np.random.default_rng(2), 0.01, *to_goal(design, GOAL, (1.5, 4)))
    fit = learn(design, x[:, :3], u[:, :3], model, 0, goal="free", u_min=1.5, u_max=4)
    assert fit.score(x[:, :3], T, u[:, :3]) == pytest.approx(fit.residual, rel=1e-2)
    held_out = pickle.loads(pickle.dumps(fit)).score(x[:, 3], T, u[:, 3])
    assert 0.3 < held_out / fit.residual < 3 and fit.score(x[:, 3], T, u[:, 3], goal=[2, 0]) > 3 * held_out


def test_a_fit_of_a_gain_scores_trials_by_their_least_squares():
    design = Design(finite=False, t=T)
    K = design.gain(Q, F)
    flow = design.steered(np.eye(2), lambda s, x: -K(s) @ x)[0]
    x = flow[:, 0] + 0.01 * np.random.default_rng(0).normal(size=(2, 31))
    left = np.linalg.lstsq(flow.transpose(0, 2, 1).reshape(-1, 2), x.ravel())[1].item() ** 0.5
    assert ilq_fit(*CART, K(0)).score(x, T) == pytest.approx(left / np.linalg.norm(x), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": [1, 1]}, "at which some input holds the plant.*state 0 still moves.*reference="),
        ({"goal": [3, 0], "u_max": 1}, "beyond its limit"),
        ({"goal": [1, 0, 0]}, r"goal must have shape \(2,\), or \(2, 4\)"),
        ({"goal": "end"}, "goal must be one of 'free'"),
        ({"goal": [1, 0], "reference": target}, "reference must be the only target"),
        ({"reference": target, "horizon": "infinite"}, "horizon must be 'finite' for a reference"),
        ({"reference": target(T)[:, :20]}, "reference must span the trials"),
        ({"reference": T}, r"reference must have shape \(2, times\)"),
        ({"reference": lambda s: s}, r"reference\(t\) must return 2 numbers"),
        ({"nominal": target(T)}, r"nominal must be the pair \(x, u\)"),
        ({"nominal": (target(T[:20]), T[:20])}, "nominal x must span the trials.*31 times"),
        (
            {"nominal": (interp1d(T[:20], target(T[:20])), np.cos)},
            "nominal x must span the trials.*no value at t = 1.9",
        ),
        (
            {"nominal": Trajectory(target(T[5:]), T[None, 5:], T[5:])},
            "nominal must span the trials.*runs from 0.5",
        ),
        ({"u_max": -1}, "u_max must be above u_min"),
        ({"u_max": [1, 2]}, "one for each of the 1 input"),
        ({"u_min": "low"}, "u_min must be one number"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        ilq_learn(*SPRING, np.ones((2, 4, 31)), T, **options)


def test_new_trials_need_a_goal_where_each_had_its_own_and_times_within_the_reference():
    design = Design("dt", True, SPRING, T)
    goals = GOAL * [1, -1, 0.5, 2]
    with pytest.raises(InputError, match="pass goal="):
        learn(design, *to_goal(design, goals), "policy", goal=goals).predict([1, 0])
    fit = learn(design, *design.steered(STARTS, design.tracking_law(target)), "policy", reference=target)
    with pytest.raises(InputError, match="where the reference is known"):
        fit.predict([1, 0], T + 1)


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".json"])
def test_the_command_and_a_saved_fit(suffix, tmp_path, capsys):
    design = Design("dt", True, SPRING, T)
    (x, u), (A, B) = measured(np.random.default_rng(0), 1e-3, *to_goal(design, GOAL, (1.5, 4))), design.stated
    plan = {"xd": np.ones((2, 31)), "ud": np.ones((1, 31))}
    savemat(
        path := tmp_path / "log.mat",
        {"A": A, "B": B, "Ts": 0.1, "x": x + 1, "u": u + 1, "t": T, "top": 5} | plan,
    )
    flags = (
        "--Q diag --F diag --model kalman --W diag --goal free --u-min 2.5 --u-max top --nominal xd,ud --json"
    )
    saved = tmp_path / f"fit{suffix}"
    assert main(["learn", str(path), *flags.split(), "-o", str(saved)]) == 0
    assert relative(np.array(json.loads(capsys.readouterr().out)["Q"]), Q) < 0.01
    fit = ilq_load(saved)
    assert np.allclose(fit.goal, [3, 0], atol=0.01) and (fit.model, fit.u_max[0], fit.W.shape) == (
        "kalman",
        5,
        (2, 2),
    )
    assert (
        np.array_equal(fit.nominal[0], plan["xd"])
        and fit.trials[0]["x"].shape == (2, 31)
        and fit.log_likelihood > 0
    )


def test_the_command_reads_a_reference_only_when_told(tmp_path, capsys):
    design = Design(plant=SPRING, t=T)
    x, u = design.steered(STARTS, design.tracking_law(target))
    ilq_save(
        path := tmp_path / "log.npz",
        {"A": SPRING[0], "B": SPRING[1], "x": x, "u": u, "t": T, "reference": target(T)},
    )
    for flags, near in (([], False), (["--reference", "reference"], True)):
        main(["learn", str(path), "--Q", "diag", "--model", "policy", "--json", *flags])
        assert (relative(np.array(json.loads(capsys.readouterr().out)["Q"]), Q) < 1e-3) == near


def steady(random, limit, W=0.0, trials=20):
    """The states and demands of a cart under a steady gain, with a limit and process noise."""
    design = Design("dt", False, t=0.1 * np.arange(50))
    (A, B), K, x = design.stated, design.gain(Q, F)(0), [random.normal(size=(2, trials))]
    for _ in design.t[1:]:
        x.append(A @ x[-1] + B @ (-K @ x[-1]).clip(-limit, limit) + W**0.5 * random.normal(size=(2, trials)))
    return design, np.stack(x, -1), np.stack([-K @ state for state in x], -1)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("stated", [0.667, 0.7])
def test_a_limit_that_was_typed_roughly(stated, model):
    design, x, demand = steady(np.random.default_rng(0), 2 / 3, trials=6)
    fit = ilq_learn(
        *design.stated, x, design.t, demand.clip(-2 / 3, 2 / 3), model=model, u_max=stated, **design.options
    )
    assert relative(fit.Q, Q) < (0.01 if stated < 0.7 else 0.2)
    assert any("u[0] at 0.666667" in note for note in fit.notes) == (stated == 0.7)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("noise", ["before", "after", "after, and clipped again"])
def test_heavy_noise_on_either_side_of_the_limit(noise, model):
    random = np.random.default_rng(1)
    design, x, demand = steady(random, 1, 1e-3 * (model != "rollout"))
    u = (demand if noise == "before" else demand.clip(-1, 1)) + 0.2 * random.normal(size=demand.shape)
    x = x if model == "policy" else measured(random, 0.05, x)[0]
    fit = ilq_learn(
        *design.stated,
        x,
        design.t,
        u if noise == "after" else u.clip(-1, 1),
        model=model,
        u_max=1,
        **design.options,
    )
    assert (np.abs(fit.Q - Q) <= 3 * fit.stderr.Q).all() and fit.stderr.Q.max() < 0.6 and fit.notes == ()


def test_a_demand_that_was_recorded_before_the_limit_gets_a_note():
    design, x, demand = steady(np.random.default_rng(0), 1, trials=6)
    assert "pass the limit" in learn(design, x, demand, "policy", u_max=1).notes[0]


def test_mild_disturbances_are_named_and_their_absence_is_not():
    named = {0: 0, 1e-3: 0}
    for W, seed in product(named, range(10)):
        design, x, u = steady(random := np.random.default_rng(seed), np.inf, W, 10)
        fit = ilq_learn(
            *design.stated, *measured(random, 0.2, x), design.t, *measured(random, 0.2, u), **design.options
        )
        named[W] += any('model="kalman"' in note for note in fit.notes)
    assert named[0] == 0 and named[1e-3] >= 9


def test_the_check_for_disturbances_takes_only_the_first_trials_of_many(monkeypatch):
    design, x, u = steady(random := np.random.default_rng(0), np.inf, 1e-3, 60)
    goal, taken, leading = np.outer([1, 0], random.normal(size=60)), [], Records.leading
    monkeypatch.setattr("ilq._analysis.fit.symptoms.SCORE_ENTRIES", 50 * (5**3 + 30 * 5**2))
    monkeypatch.setattr(Records, "leading", lambda self, count: taken.append(count) or leading(self, count))
    x, u = measured(random, 0.3, x + goal[..., None], u)
    fit = ilq_learn(*design.stated, x, design.t, u, goal=goal, **design.options)
    assert taken == [30] and "disturbances push" in fit.notes[0]


def test_the_memory_estimate_counts_each_trials_own_clock():
    random, need = np.random.default_rng(0), []
    for jitter in (0, 0.01):
        t = [*(T + jitter * random.uniform(size=(100, len(T))))]
        with pytest.raises(InputError, match="max_memory=") as refusal:
            ilq_learn(*CART, [*random.normal(size=(100, 2, len(T)))], t, model="kalman", max_memory=1)
        need.append(float(str(refusal.value).split("max_memory=")[1].split()[0]))
    assert need[1] > 10 * need[0]


@pytest.mark.parametrize("model", ["rollout", "kalman"])
def test_a_goal_that_the_outputs_cannot_fix_gets_a_note(model):
    t = np.linspace(0, 3, 31)
    y = 1 + np.exp(-2 * t) + 1e-4 * np.random.default_rng(0).normal(size=31)
    with pytest.warns(IlqWarning, match="do not determine the goal: it is arbitrary along 1"):
        ilq_learn(
            np.zeros((2, 2)),
            np.eye(2),
            y,
            t,
            C=[1, 0],
            goal="free",
            horizon="infinite",
            Q="diag",
            model=model,
        )


def test_a_square_table_of_goals_gets_a_note_if_it_could_be_read_both_ways():
    t, goals = np.linspace(0, 3, 31), np.array([[1.0, 2], [3, 4]])
    x = goals[..., None] + np.eye(2)[..., None] * np.exp(-2 * t)
    learnt = [
        ilq_learn(np.zeros((2, 2)), np.eye(2), x, t, goal=goal, horizon="infinite", Q="diag")
        for goal in (goals, list(goals.T))
    ]
    assert "goal is square" in learnt[0].notes[0] and learnt[1].notes == ()
    assert all(np.allclose(fit.Q, 4 * np.eye(2)) for fit in learnt)


def test_the_command_takes_values_for_a_nominal_and_an_infinite_limit(tmp_path, capsys):
    design = Design("dt", False, SPRING, T)
    (x, u), (A, B) = to_goal(design, GOAL, (-np.inf, 4)), design.stated
    ilq_save(path := tmp_path / "log.npz", {"A": A, "B": B, "dt": 0.1, "x": x, "u": u, "t": T})
    flags = "--Q diag --horizon infinite --model policy --nominal [3,0],3 --u-min -inf --u-max 4 --json"
    assert main(["learn", str(path), *flags.split()]) == 0
    assert relative(np.array(json.loads(capsys.readouterr().out)["Q"]), Q) < 1e-6

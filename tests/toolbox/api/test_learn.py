"""ilq_learn recovers costs from motion, and says when it cannot."""

import json
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ilq import IlqWarning, InputError, ilq_learn
from motion import AXES, Problem, definite, holds, random_problem

pytestmark = pytest.mark.filterwarnings("error")


def recovered(fit, p):
    return fit.converged and fit.residual < 1e-9 and fit.space.contains(p.Q, p.F, p.R, p.N)


@pytest.mark.parametrize(("dt", "horizon"), AXES)
@pytest.mark.parametrize("seen", ["x, u", "x", "y", "policy"])
def test_exact_motion_from_n_starts_gives_the_true_space(dt, horizon, seen):
    p = random_problem(1, dt, horizon)
    x, u = p.motion(np.eye(3))
    C = np.eye(3)[:2] if seen == "y" else None
    model = "policy" if seen == "policy" else "rollout"
    fit = ilq_learn(
        p.A,
        p.B,
        x[:2] if seen == "y" else x,
        p.times,
        None if seen in "xy" else u,
        C=C,
        model=model,
        **p.axis,
    )
    assert recovered(fit, p) and fit.determined and not fit.notes
    assert_allclose([trial.x0 for trial in fit.trials], np.eye(3), atol=1e-7)
    assert_allclose(fit.trials[1].u_fit[:, : u.shape[-1]], u[:, 1], atol=1e-7)
    assert np.isnan(fit.trials[1].u_fit[:, -1]).all() == (dt and horizon == "finite")
    assert_allclose(fit.predict(np.eye(3), p.times).x, x, atol=1e-7)


@pytest.mark.parametrize(("dt", "horizon"), AXES)
@pytest.mark.parametrize("model", ["rollout", "policy"])
@pytest.mark.parametrize("form", ["diag", "R known", "R free", "N free", "partly", "span", "all known"])
def test_every_form_of_known_weights(dt, horizon, model, form):
    p, random = random_problem(2, dt, horizon, diagonal=form == "diag"), np.random.default_rng(0)
    R = definite(random, 2)
    p = replace(p, R=2 * R / np.trace(R)) if form.startswith("R") else p
    p = replace(p, N=0.2 * random.standard_normal((3, 2))) if form == "N free" else p
    known = {
        "diag": {"Q": "diag", "F": "diag"},
        "R known": {"R": p.R},
        "R free": {"R": "free"},
        "N free": {"N": "free"},
        "partly": {"Q": np.where(np.eye(3), np.nan, p.Q)},
        "span": {"Q": np.array([p.Q, np.eye(3)])},
        "all known": {"Q": p.Q, "F": p.F},
    }[form]
    x, u = p.motion(random.standard_normal((3, 4)))
    fit = ilq_learn(p.A, p.B, x, p.times, u, model=model, **p.axis, **known)
    assert recovered(fit, p)
    assert holds(fit.confidence(), p, 1e-5)
    if form in ("diag", "partly", "span", "all known"):
        assert_allclose(fit.Q, p.Q, atol=1e-6)


@pytest.mark.parametrize(("dt", "horizon"), AXES)
@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_trials_with_their_own_stamps_repeats_and_dropouts(dt, horizon, model):
    p, random = random_problem(3, dt, horizon), np.random.default_rng(1)
    xs, ts, us = [], [], []
    for length in (9, 14, 20, 31, 45):
        t = 3 + np.cumsum(np.ones(length) if dt else random.uniform(0.02, 0.1, length))
        x, u = p.motion(random.standard_normal(3), t)
        u = np.pad(u, ((0, 0), (0, dt)), constant_values=np.nan)
        kept = np.sort(np.r_[0, random.integers(length, size=length), length - 1])
        x, u = x[:, kept], u[:, kept]
        x[random.random(x.shape) < 0.1] = np.nan
        xs.append(x), ts.append(t[kept]), us.append(u)
    fit = ilq_learn(p.A, p.B, xs, ts, us, model=model, **p.axis)
    assert recovered(fit, p)
    assert all(np.array_equal(trial.y, x, equal_nan=True) for trial, x in zip(fit.trials, xs, strict=True))


@pytest.mark.parametrize("horizon", ["finite", "infinite"])
def test_unstable_plant_over_a_long_horizon_in_mixed_units(horizon):
    p, t = random_problem(4, 0, horizon), np.linspace(0, 8, 60)
    p, units = replace(p, A=p.A + 2 * np.eye(3), F=None if p.F is None else 0 * p.F), np.array([1e-4, 1, 1e4])
    x, _ = p.motion(np.eye(3), t)
    A, B = p.A * units[:, None] / units, p.B * units[:, None]
    fit = ilq_learn(A, B, x * units[:, None, None], t, F=None, horizon=horizon)
    assert fit.residual < 1e-9
    assert_allclose(fit.K.reshape(2, 3, -1)[..., 0] * units, p.gains(t)(0), rtol=1e-6)


def test_stiff_plant_with_samples_that_miss_its_fast_mode():
    A, B = np.array([[0, 1, 0], [0, -1, 1], [0, 0, -1e5]]), np.array([[0], [0], [1e5]])
    p = Problem(A, B, np.diag([4.0, 1, 0]), None, np.eye(1), np.zeros((3, 1)), 0)
    x, _ = p.motion(np.eye(3))
    fit = ilq_learn(A, B, x, p.times, Q=np.diag([np.nan, np.nan, 0]), **p.axis)
    assert_allclose(fit.Q, p.Q, atol=1e-6)


@pytest.mark.parametrize(("dt", "horizon"), AXES)
def test_jacobian_agrees_with_differences_of_the_misfit(dt, horizon):
    p = random_problem(5, dt, horizon)
    x, u = p.motion(np.eye(3))
    space = ilq_learn(p.A, p.B, x, p.times, u, R="free", N="free", **p.axis)._set
    theta, model = space.point.theta, space.model
    steps = 1e-6 * np.eye(len(theta))
    J = np.array(
        [(model.evaluate(theta + h).misfit - model.evaluate(theta - h).misfit).ravel() for h in steps]
    )
    expected = J @ J.T / 4e-12
    assert_allclose(space.jacobian.R.T @ space.jacobian.R, expected, atol=1e-6 * expected.max())


@pytest.mark.parametrize(("dt", "horizon"), AXES)
def test_convex_start_runs_on_the_named_back_end(dt, horizon, solver):
    p = random_problem(6, dt, horizon, diagonal=True)
    x, u = p.motion(np.eye(3))
    fit = ilq_learn(p.A, p.B, x, p.times, u, Q="diag", F="diag", method="convex", solver=solver, **p.axis)
    assert_allclose(fit.Q, p.Q, atol=1e-4)
    assert {solve.solution.solver for solve in fit.solves} == {solver}


@pytest.mark.parametrize("inputs", [True, False])
def test_error_is_near_the_cramer_rao_bound(inputs):
    p, random = random_problem(7, 1, diagonal=True), np.random.default_rng(2)
    starts, sigma = random.standard_normal((3, 12)), 0.02

    def record(unknowns):
        own = replace(p, Q=np.diag(unknowns[:3]), F=np.diag(unknowns[3:6]))
        return np.concatenate(
            [part.ravel() for part in own.motion(unknowns[6:].reshape(3, -1))[: 1 + inputs]]
        )

    truth = np.r_[np.diag(p.Q), np.diag(p.F), starts.ravel()]
    J = np.array([record(truth + h) - record(truth - h) for h in 1e-5 * np.eye(len(truth))]).T / 2e-5
    covariance = sigma**2 * np.linalg.inv(J.T @ J)[:6, :6]
    x, u = p.motion(starts)
    errors = []
    for _ in range(30):
        seen = [part + sigma * random.standard_normal(part.shape) for part in (x, u)]
        fit = ilq_learn(p.A, p.B, seen[0], None, seen[1] if inputs else None, Q="diag", F="diag", dt=1)
        errors.append(np.r_[np.diag(fit.Q), np.diag(fit.F)] - truth[:6])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.transpose(errors))
    assert 0.8 < np.sqrt(np.mean(whitened**2)) < 1.2


def test_noise_is_estimated_for_each_channel_that_lacks_a_level():
    p, random = random_problem(8, diagonal=True), np.random.default_rng(3)
    x, u = p.motion(random.standard_normal((3, 30)))
    of_x, of_u = np.array([1e-4, 1e-2, 1e-1]), np.array([0.05, 0.002])
    x, u = (X + s[:, None, None] * random.standard_normal(X.shape) for X, s in ((x, of_x), (u, of_u)))
    fit = ilq_learn(p.A, p.B, x, p.times, u, Q="diag", F="diag")
    assert fit.p_value is None
    assert_allclose(np.r_[fit.sigma["x"], fit.sigma["u"]], np.r_[of_x, of_u], rtol=0.08)
    partly = ilq_learn(p.A, p.B, x, p.times, u, Q="diag", F="diag", sigma={"x": of_x})
    assert partly.p_value is None
    assert_allclose(partly.sigma["x"], of_x, rtol=1e-12)
    assert_allclose(partly.sigma["u"], of_u, rtol=0.08)
    assert 0.01 < ilq_learn(p.A, p.B, x, p.times, u, Q="diag", F="diag", sigma=fit.sigma).p_value < 0.99


@pytest.mark.parametrize(("dt", "horizon"), AXES)
@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_huber_resists_outliers(dt, horizon, model):
    p, random = random_problem(9, dt, horizon, diagonal=True), np.random.default_rng(4)
    x, u = p.motion(random.standard_normal((3, 20)))
    if model == "policy":
        # Disturbances have moved the states anywhere.
        x, K = random.standard_normal(x.shape), p.gains(p.times)
        u = np.stack([-K(k if dt else p.times[k]) @ x[..., k] for k in range(u.shape[-1])], -1)
    u += 0.01 * random.standard_normal(u.shape) + 50 * (random.random(u.shape) < 0.05)
    x += 0.01 * (model == "rollout") * random.standard_normal(x.shape)
    fit = ilq_learn(p.A, p.B, x, p.times, u, model=model, loss="huber", Q="diag", F="diag", **p.axis)
    assert_allclose(fit.Q, p.Q, rtol=0.05)
    assert_allclose(fit.sigma["u"], 0.01, rtol=0.3)
    assert fit.converged and holds(fit.confidence(0.9999), p)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("sigma", [None, 1e-3])
def test_huber_resists_one_wild_sample(noise, sigma):
    p = random_problem(9, diagonal=True)
    x, _ = p.motion(np.eye(3))
    x += noise * np.random.default_rng(0).standard_normal(x.shape)
    x[0, 0, 5] = 1e9
    fit = ilq_learn(p.A, p.B, x, p.times, loss="huber", sigma=sigma, Q="diag", F="diag")
    assert_allclose(fit.Q, p.Q, rtol=0.05)


def test_inputs_of_the_other_sign_are_reported():
    p = random_problem(1, 0, "infinite")
    x, u = replace(p, A=p.A - 3 * np.eye(3)).motion(np.eye(3))
    with pytest.warns(IlqWarning) as caught:
        ilq_learn(p.A - 3 * np.eye(3), p.B, x, p.times, -u, model="policy", **p.axis)
    assert any("Check the sign" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("trials", [1, 60])
def test_motion_along_one_mode_is_reported_as_undetermined(noise, trials):
    p, random = random_problem(10, 0, "infinite", m=3), np.random.default_rng(5)
    poles, modes = np.linalg.eig(p.A - p.B @ p.gains(None)(0))
    mode = modes[:, np.argmin(np.abs(poles.imag))].real
    x, u = p.motion(np.outer(mode, random.uniform(1, 2, trials)))
    x, u = (X + noise * random.standard_normal(X.shape) for X in (x, u))
    with pytest.warns(IlqWarning, match="do not determine"):
        fit = ilq_learn(p.A, p.B, x, p.times, u, horizon="infinite")
    assert not fit.determined
    if not noise:
        assert len(fit.undetermined) == 3
        assert_allclose([change.Q @ mode for change in fit.undetermined], 0, atol=1e-6)
    bounds = fit.confidence()
    assert holds(bounds, p, 1e-6) and np.diag(bounds.upper.Q - bounds.lower.Q).max() > np.abs(p.Q).max()


def test_an_idle_subsystem_leaves_the_other_determined():
    p = Problem(np.diag([0.3, -0.5]), np.eye(2), np.diag([2.0, 3.0]), None, np.eye(2), np.zeros((2, 2)), 0)
    x, u = p.motion(np.array([1.0, 0]))
    with pytest.warns(IlqWarning, match="do not determine"):
        fit = ilq_learn(p.A, p.B, x, p.times, u, Q="diag", horizon="infinite")
    (change,), bounds = fit.undetermined, fit.confidence()
    assert_allclose(change.Q, np.diag([0, 1]), atol=1e-9)
    assert_allclose(np.diag(bounds.lower.Q), [2, 0], atol=1e-6)
    assert_allclose(np.diag(bounds.upper.Q), [2, np.inf], atol=1e-6)


def test_motion_that_is_not_optimal_is_reported():
    p, random = random_problem(11, diagonal=True), np.random.default_rng(6)
    x, _ = p.motion(random.standard_normal((3, 12)))
    x += 0.05 * np.sin(9 * p.times) + 0.005 * random.standard_normal(x.shape)
    with pytest.warns(IlqWarning) as caught:
        fit = ilq_learn(p.A, p.B, x, p.times, Q="diag", F="diag", sigma=0.005)
    assert fit.p_value < 1e-10 and [str(w.message) for w in caught] == list(fit.notes)
    assert "does not explain" in str(fit) and "correlated" in str(fit)
    assert caught[0].filename == __file__


def test_acrobot_weights_from_its_unsaturated_samples(data):
    logged = json.loads((data / "acrobot" / "acrobot_lqr.json").read_text())
    log = np.genfromtxt(data / "acrobot" / "acrobot_balance.csv", delimiter=",", names=True)
    x = np.array([log["pos_filt1"] - np.pi, log["pos_filt2"], log["vel_filt1"], log["vel_filt2"]])
    u = log["tau_con2"] - log["tau_fric2"]
    free = (np.abs(log["tau_con2"]) < 4 - 1e-6) & (np.abs(u) < 4 - 1e-6)
    known = {"Q": "diag", "R": logged["R"], "horizon": "infinite", "model": "policy"}
    fit = ilq_learn(logged["A"], logged["B"], x[:, free], log["time"][free], u[free], **known)
    assert free.sum() == 363 and fit.determined
    assert_allclose(fit.Q, logged["Q"], rtol=1e-3)


def test_memory_grows_in_proportion_to_jittered_trials():
    p, random = random_problem(12, 0, "infinite", n=2, m=1, diagonal=True), np.random.default_rng(7)
    ts = [np.sort(random.uniform(0, 2, 20)) for _ in range(100)]
    xs = [p.motion(random.standard_normal(2), t)[0] for t in ts]
    peaks = []
    for count in (10, 10, 100):
        tracemalloc.start()
        ilq_learn(p.A, p.B, xs[:count], ts[:count], Q="diag", **p.axis)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 12 * peaks[1]
    with pytest.raises(InputError, match="max_memory"):
        ilq_learn(p.A, p.B, xs, ts, max_memory=1e3, **p.axis)


@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_a_fit_pickles_and_follows_its_selection(model):
    p = random_problem(13)
    x, u = p.motion(np.eye(3))
    fit = ilq_learn(p.A, p.B, x, p.times, u, model=model, select="nearest", target=(p.Q, p.F))
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.Q, p.Q, atol=1e-5)
    assert_allclose(copy.confidence().upper.Q, fit.confidence().upper.Q)
    assert copy.observed is None and len(copy.trials) == 3

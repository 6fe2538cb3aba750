"""Learning from the motion of plants that vary, are discounted or are held."""

import pickle

import numpy as np
import pytest

from cases import relative
from ilq import InputError, ilq_learn
from varying import held_step, joint, ode_motion, pages, recursion, riccati_path, stepped_motion, wavy

A, B = wavy(np.random.default_rng(2), 3, 1)
Q, F, T = np.diag([3, 1, 2.0]), np.diag([1, 2, 0.5]), np.linspace(0, 3, 41)
STARTS = np.random.default_rng(0).normal(size=(4, 3))


def recording(kind, varies, discount):
    """The arguments of ilq_learn for exact trials."""
    plant = (A, B) if varies else (A(0), B(0))
    if kind == "continuous":
        K, t, options = riccati_path(*plant, Q, F, T, discount=discount), T, {}
        trials = [ode_motion(*plant, K, t, x0) for x0 in STARTS]
    else:
        t, options, W = 0.2 * np.arange(13), {kind: 0.2}, joint(Q, np.eye(1))
        steps = [held_step(*plant, W, s, 0.2, discount) for s in t[:-1]]
        if kind == "dt":
            steps = [(a, b, W) for a, b, _ in steps]
            plant = ([step[0] for step in steps], [step[1] for step in steps]) if varies else steps[0][:2]
        K = recursion(steps, F, discount if kind == "dt" else discount**0.2)
        trials = [stepped_motion(steps, K, x0) for x0 in STARTS]
    x, u = (np.stack(signal, 1) for signal in zip(*trials, strict=True))
    return (*plant, x, t, u), options | {"discount": discount, "Q": "diag", "F": "diag"}


@pytest.mark.parametrize("model", ["rollout", "policy"])
@pytest.mark.parametrize(("varies", "discount"), [(True, 1.0), (True, 0.6), (False, 0.6)])
@pytest.mark.parametrize("kind", ["continuous", "dt", "hold"])
def test_exact_trials_give_the_cost_and_predict_the_real_motion(kind, varies, discount, model):
    arguments, options = recording(kind, varies, discount)
    fit = pickle.loads(pickle.dumps(ilq_learn(*arguments, **options, model=model)))
    assert max(relative(fit.Q, Q), relative(fit.F, F)) < 1e-7
    assert relative(fit.predict(STARTS[0]).x, arguments[2][:, 0]) < 1e-7
    assert relative(ilq_learn(*arguments, **options, model=model, method="convex").Q, Q) < 0.05


@pytest.mark.parametrize("kind", ["continuous", "dt", "hold"])
@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_the_jacobian_matches_differences(kind, model):
    arguments, options = recording(kind, True, 0.6)
    space = ilq_learn(*arguments, **options, model=model)._fitted
    theta, steps = space.point.theta, 1e-5 * np.eye(len(space.point.theta))
    J = np.array(
        [
            (space.model.evaluate(theta - s).misfit - space.model.evaluate(theta + s).misfit).ravel() / 2e-5
            for s in steps
        ]
    )
    assert relative(space.jacobian.R.T @ space.jacobian.R, J @ J.T) < 1e-5


@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_trials_on_their_own_clocks_share_one_absolute_horizon(model):
    K, random = riccati_path(A, B, Q, F, T), np.random.default_rng(1)
    times = [np.sort(random.uniform(0.4 * k, 2.8, 20)) for k in range(4)]
    times[2] = np.append(times[2], 3.0)
    x, u = map(
        list, zip(*(ode_motion(A, B, K, t, x0) for t, x0 in zip(times, STARTS, strict=True)), strict=True)
    )
    fit = ilq_learn(A, B, x, times, u, Q="diag", F="diag", model=model)
    assert relative(fit.Q, Q) < 1e-6 and fit.t[-1] == 3 and fit.A.shape == (3, 3, len(fit.t))
    with pytest.raises(InputError, match="t must be shared by all trials"):
        ilq_learn(pages(A, times[0]), B, x, times, u)


def test_discrete_trials_that_start_late_or_stop_early():
    (*plant, x, t, u), options = recording("hold", True, 1.0)
    spans = [slice(0, 13), slice(3, 13), slice(0, 9), slice(2, 8)]
    x, u = ([signal[:, k, span] for k, span in enumerate(spans)] for signal in (x, u))
    for model in ("rollout", "policy"):
        assert (
            relative(ilq_learn(*plant, x, [t[span] for span in spans], u, **options, model=model).Q, Q) < 1e-7
        )


def test_noisy_trials_with_gaps_on_falling_times():
    (_, _, x, t, u), options = recording("continuous", True, 1.0)
    random = np.random.default_rng(3)
    x, u = x + 1e-3 * random.normal(size=x.shape), u + 1e-2 * random.normal(size=u.shape)
    x[:, 1, :10], u[:, 1, :10] = np.nan, np.nan
    fit = ilq_learn(*(X[..., ::-1] for X in (pages(A, t), pages(B, t), x, t, u)), **options)
    assert (np.abs(fit.Q - Q) <= 4 * fit.stderr.Q).all() and relative(fit.Q, Q) < 0.02


def test_a_varying_plant_has_no_infinite_horizon():
    arguments, _ = recording("continuous", True, 1.0)
    with pytest.raises(InputError, match="horizon must be 'finite'"):
        ilq_learn(*arguments, horizon="infinite")


def test_pages_follow_samples_that_are_out_of_order():
    (_, _, x, t, u), options = recording("continuous", True, 1.0)
    order = np.random.default_rng(0).permutation(len(t))
    fit = ilq_learn(*(X[..., order] for X in (pages(A, t), pages(B, t), x, t, u)), **options, model="policy")
    assert relative(fit.Q, Q) < 1e-5

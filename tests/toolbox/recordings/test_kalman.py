"""The Kalman model, against statsmodels' filter and the joint Gaussian of all the samples."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from cases import relative
from ilq import IlqWarning, InputError, ilq_learn
from ilq._lq.kalman import Measurement, Step, kalman_filter
from recordings import CART, Design, F, Q, measured, swinging

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
W, SIGMA = np.diag([0.01, 0.05]), 0.03
SHORT = np.linspace(0, 3, 16)
DESIGNS = {
    f"{axis}, {name}": Design(axis, finite, plant, SHORT, discount)
    for axis in ("continuous", "dt", "hold")
    for name, finite, plant, discount in (
        ("finite", True, CART, 1),
        ("infinite", False, CART, 1),
        ("varying", True, (swinging, CART[1]), 0.8),
    )
} | {"uneven": Design(t=3 * np.linspace(0, 1, 16) ** 2)}


def record(design, trials=8, seed=0, W=W):
    random = np.random.default_rng(seed)
    return np.concatenate(measured(random, SIGMA, *design.disturbed(random, trials, W)))


def learn(design, data, outputs=2, **options):
    u = data[outputs:] if len(data) > outputs else None
    options = design.options | {"C": np.eye(2)[:outputs], "model": "kalman"} | options
    return ilq_learn(*design.stated, data[:outputs], design.t, u, **options)


def test_the_filter_matches_statsmodels(data):
    case = json.loads((data / "varying" / "kalman_loglike.json").read_text())
    A, c, W, C, d, V, y = (np.moveaxis(np.array(case[key], float), -1, 0) for key in "AcWCdVy")
    events = []
    for k, seen in enumerate(~np.isnan(y)):
        measurement = Measurement(C[k][seen], (y[k] - d[k])[seen, None], V[k][np.ix_(seen, seen)])
        events.append((measurement if seen.any() else None, Step(A[k], c[k][:, None], W[k])))
    terms = [
        0
        if node.e is None
        else -(np.linalg.slogdet(2 * np.pi * node.S)[1] + (node.e.T @ np.linalg.solve(node.S, node.e)).item())
        / 2
        for node in kalman_filter(np.array(case["x0"])[:, None], np.array(case["P0"]), events)
    ]
    assert np.abs(np.array(terms) - case["loglike_steps"]).max() < 1e-12 > abs(sum(terms) - case["loglike"])


@pytest.mark.parametrize("kind", ["gaps", "positions"])
@pytest.mark.parametrize("name", DESIGNS)
def test_likelihood_and_smoothed_states_match_the_joint_gaussian(name, kind):
    design, outputs = DESIGNS[name], 1 if kind == "positions" else 2
    data = record(design)[: 1 if kind == "positions" else 3]
    data[np.random.default_rng(1).random(data.shape) < 0.2 * (kind == "gaps")] = np.nan
    fit = learn(design, data, outputs, F=F if design.finite else "free")
    sigma = np.concatenate([*fit.sigma.values()])
    likelihood, states = design.likelihood(data, np.eye(2)[:outputs], fit.Q, fit.F, fit.W, sigma)
    # Within a held step, the noise of a varying plant is that of its middle page.
    allowed = 0.1 if name == "hold, varying" else 1e-5
    assert abs(fit.log_likelihood - likelihood) < allowed and fit.converged
    assert relative(np.stack([trial.x for trial in fit.trials], 1), states) < allowed / 100
    assert np.array_equal(fit.trials[0].y_fit, fit.trials[0].x[:outputs])
    assert kind == "positions" or (np.abs(fit.Q - Q) <= 4 * fit.stderr.Q).all()


def test_the_fit_is_the_likelihoods_maximum():
    data = record(design := DESIGNS["dt, infinite"], 4)
    fit = learn(design, data)

    def deviance(logs):
        q, w, sigma = np.split(np.exp(logs), [2, 4])
        return -design.likelihood(data, np.eye(2), np.diag(q), F, np.diag(w), sigma)[0]

    start = np.log(np.concatenate([fit.Q.diagonal(), fit.W.diagonal(), *fit.sigma.values()]))
    assert -minimize(deviance, start, options={"maxiter": 10}).fun < fit.log_likelihood + 0.01


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("name", ["continuous, varying", "hold, finite", "dt, infinite"])
def test_the_gradient_matches_differences(name, unbiased):
    fitted = learn(
        DESIGNS[name], record(DESIGNS[name]), W="free", goal="free" if "fin" in name else None
    )._fitted
    model, theta = fitted.model.at(response=None), 1.2 * fitted.point.theta + 0.01
    noise = replace(model.covariances, W=2 * model.covariances.W, V=1.5 * model.covariances.V)
    model = model.at(covariances=noise)
    model = model.held_at(model.evaluate(theta)) if unbiased else model

    def likelihood(step):
        of_theta, of_W, of_V = np.split(step, np.cumsum([len(theta), len(noise.directions)]))
        moved = replace(noise, W=noise.W + np.tensordot(of_W, noise.directions, 1), V=noise.V + of_V)
        return -model.at(covariances=moved).evaluate(theta + of_theta).solved.deviance / 2

    factor, gradient = model.information(model.evaluate(theta))
    errors = 1 / np.linalg.norm(factor, axis=0)
    slopes = np.array([likelihood(step) - likelihood(-step) for step in 1e-4 * np.diag(errors)]) / 2e-4
    assert np.abs(gradient * errors - slopes).max() < 1e-4


def test_many_short_trials_of_positions_are_not_biased_by_the_flat_prior():
    design = Design("dt", False)
    with pytest.warns(IlqWarning, match="corrected for that"):
        fit = learn(design, record(design, 2000, W=W / 10)[:1], 1)
    assert (np.abs(fit.Q - Q) <= 3 * fit.stderr.Q).all() and fit.stderr.Q.max() < 0.08


def test_intervals_cover_and_p_is_uniform():
    design, hits, chances = DESIGNS["dt, finite"], [], []
    for seed in range(30):
        fit = learn(design, record(design, 6, seed), F=F, **({"W": W, "sigma": SIGMA} if seed % 2 else {}))
        bounds = fit.confidence(0.8)
        hits += [*((bounds.lower.Q <= Q) & (bounds.upper.Q >= Q)).diagonal()]
        chances += [fit.p_value] * (seed % 2)
        assert (fit.p_value is None) == (seed % 2 == 0)
    assert 0.65 < np.mean(hits) < 0.95 and 0.3 < np.mean(chances) < 0.7


def test_the_bootstrap_agrees_with_the_standard_errors_after_a_pickle():
    design = DESIGNS["dt, infinite"]
    fit = learn(design, record(design))
    again = pickle.loads(pickle.dumps(fit))
    spread = np.std([cost.Q.diagonal() for cost in again.bootstrap(30, seed=0)], axis=0)
    assert np.allclose(spread, fit.stderr.Q.diagonal(), rtol=0.4) and np.allclose(
        again.stderr.Q, fit.stderr.Q
    )
    assert np.array_equal(again.W, fit.W) and again.log_likelihood == fit.log_likelihood


@pytest.mark.parametrize(
    ("known", "fixed"),
    [
        ("free", []),
        (np.diag([0.01, np.nan]), [(0, 0), (0, 1)]),
        ([W], [(0, 1)]),
        (W, [(0, 0), (0, 1), (1, 1)]),
    ],
)
def test_what_is_known_of_W(known, fixed):
    design = Design("dt", False)
    fit = learn(design, record(design, 20), W=known)
    assert relative(fit.W, W) < 0.15 and all(
        fit.W[place] == pytest.approx(W[place], abs=1e-15) for place in fixed
    )


@pytest.mark.parametrize(("process", "sigma"), [(0, 0), (1, 0), (0, SIGMA)])
def test_a_noise_that_is_absent_is_found_so(process, sigma):
    design, random = DESIGNS["continuous, finite"], np.random.default_rng(0)
    fit = learn(design, np.concatenate(measured(random, sigma, *design.disturbed(random, 8, process * W))))
    assert fit.converged and relative(fit.Q, Q) < 1e-6 + sigma
    assert np.abs(fit.W - process * W).max() < 0.02 * process + sigma / 30 + 1e-9
    assert np.abs(fit.sigma["x"] - sigma).max() < 1e-3 + sigma / 5


def test_other_units_own_clocks_repeated_stamps_and_a_late_start():
    design, d = Design(), np.array([1e4, 1e-3])
    data, (A, B) = record(design), CART
    fit = learn(design, data)
    scaled = ilq_learn(
        A * d[:, None] / d,
        B * d[:, None],
        data[:2] * d[:, None, None],
        design.t,
        data[2:],
        model="kalman",
        **design.options,
    )
    assert (
        relative(scaled.Q * d * d[:, None], fit.Q) < 1e-3
        and relative(scaled.W / d / d[:, None], fit.W) < 1e-2
    )
    keep = [np.sort(np.r_[np.random.default_rng(k).integers(0, 31, 25), 30]) for k in range(8)]
    x, u = (
        [data[rows, k][:, own] + 0.01 * np.sin(np.arange(26.0) ** 2) for k, own in enumerate(keep)]
        for rows in (slice(2), slice(2, 3))
    )
    assert (
        relative(
            ilq_learn(A, B, x, [design.t[own] + 7 for own in keep], u, model="kalman", **design.options).Q, Q
        )
        < 0.1
    )
    data[:, 0, :20] = np.nan
    late = learn(design, data)
    assert relative(late.Q, Q) < 0.05 and np.isnan(late.trials[0].x[:, :20]).all()
    assert np.array_equal(late.trials[0].x0, late.trials[0].x[:, 20])


def test_the_convex_start_gets_its_own_noises():
    design = DESIGNS["dt, finite"]
    data = record(design, W=W / 100)
    start, best = (learn(design, data, method=method) for method in ("convex", "ml"))
    assert start.log_likelihood < best.log_likelihood and relative(start.stderr.Q, best.stderr.Q) < 0.05
    expected = design.likelihood(
        data, np.eye(2), start.Q, start.F, start.W, np.concatenate([*start.sigma.values()])
    )
    assert start.log_likelihood == pytest.approx(expected[0], abs=1e-6)


def test_it_says_when_the_two_noises_cannot_be_told_apart():
    # With a loop this fast, each sample is all but white, whichever noise made it.
    x = 0.1 * np.random.default_rng(0).normal(size=200)
    with pytest.warns(IlqWarning, match="cannot tell the process noise from the measurement noise on x"):
        ilq_learn(0.05, 1, x, dt=1, horizon="infinite", Q=1, model="kalman")


@pytest.mark.parametrize(
    ("model", "noisy_x", "named"), [("rollout", True, True), ("policy", True, True), ("policy", False, False)]
)
def test_the_other_models_name_it_when_they_are_biased(model, noisy_x, named):
    design, random = Design(t=np.linspace(0, 4, 81)), np.random.default_rng(0)
    x, u = design.disturbed(random, 10, W)
    x, u = x + noisy_x * SIGMA * random.normal(size=x.shape), u + SIGMA * random.normal(size=u.shape)
    assert (
        any('model="kalman"' in note for note in learn(design, np.concatenate([x, u]), model=model).notes)
        == named
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"W": [[1, 2], [2, 1]]}, "W must be a covariance.*eigenvalue -1"),
        ({"W": [[-1, 0], [0, np.nan]]}, "W must be a covariance"),
        ({"W": [[1, 0.5], [0, 1]]}, "W must be symmetric"),
        ({"W": np.eye(3)}, r"W must have shape \(2, 2\)"),
        ({"W": 1, "model": "rollout"}, "pass model='kalman'"),
        ({"loss": "huber"}, "loss must be 'squares'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        learn(Design(), np.ones((3, 2, 31)), **options)

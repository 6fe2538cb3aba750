"""Intervals, the test of fit and the bootstrap, for fits of gains and of motion."""

import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from ilq import IlqWarning, InputError, ilq_fit, ilq_learn
from motion import AXES, holds, random_problem

pytestmark = pytest.mark.filterwarnings("error")
DIAGONAL = {"Q": "diag", "F": "diag"}


def gains_of(p):
    K = p.gains(p.times)
    if p.F is None:
        return K(0), None
    return np.stack([K(s) for s in (range(len(p.times) - 1) if p.dt else p.times)], -1), p.times


def experiments(p, kind, sigma, seed, *, given=True, known=DIAGONAL, **options):
    """Fits to ever new noisy data."""
    random = np.random.default_rng(seed)
    options |= known | {"sigma": sigma if given else None}
    (K, t), (x, u) = gains_of(p), p.motion(random.standard_normal((len(p.A), 10)))
    while True:
        if kind == "gain":
            yield ilq_fit(p.A, p.B, K + sigma * random.standard_normal(K.shape), t, dt=p.dt, **options)
        else:
            seen = x + sigma * (kind == "rollout") * random.standard_normal(x.shape)
            noisy = u + sigma * random.standard_normal(u.shape)
            yield ilq_learn(p.A, p.B, seen, p.times, noisy, model=kind, **p.axis, **options)


@pytest.mark.parametrize(
    ("kind", "dt", "horizon", "given"),
    [
        ("gain", 0, "finite", False),
        ("gain", 1, "finite", True),
        ("gain", 0, "infinite", True),
        ("rollout", 1, "finite", True),
        ("rollout", 0, "infinite", False),
        ("policy", 1, "infinite", True),
    ],
)
def test_intervals_cover_and_p_is_uniform(kind, dt, horizon, given):
    p = random_problem(7, dt, horizon, diagonal=True)
    hits, chances = [], []
    for _, fit in zip(range(60), experiments(p, kind, 0.02, 0, given=given), strict=False):
        bounds = fit.confidence()
        hits.append(np.diag((bounds.lower.Q <= p.Q) & (p.Q <= bounds.upper.Q)))
        chances.append(fit.p_value)
    assert 0.9 <= np.mean(hits) <= 0.99
    assert stats.kstest(chances, "uniform").pvalue > 0.01 if given else chances[0] is None


def test_width_is_the_textbook_one_where_no_cone_is_near():
    p, sigma = random_problem(7, 1, diagonal=True), 1e-4
    fit, truth = next(experiments(p, "gain", sigma, 1)), np.r_[np.diag(p.Q), np.diag(p.F)]

    def gain(entries):
        return gains_of(replace(p, Q=np.diag(entries[:3]), F=np.diag(entries[3:])))[0].ravel()

    J = np.array([gain(truth + h) - gain(truth - h) for h in 1e-5 * np.eye(6)]).T / 2e-5
    errors = sigma * np.sqrt(np.diag(np.linalg.inv(J.T @ J)))
    for level in (0.5, 0.99):
        bounds = fit.confidence(level)
        widths = np.r_[np.diag(bounds.upper.Q - bounds.lower.Q), np.diag(bounds.upper.F - bounds.lower.F)]
        assert_allclose(widths, 2 * stats.norm.ppf((1 + level) / 2) * errors, rtol=0.01)
    squares = np.sum((fit.K - fit.observed) ** 2) / sigma**2
    assert_allclose(fit.p_value, stats.chi2.sf(squares, fit.K.size - 6), rtol=1e-6)


def test_interval_reaches_as_far_as_the_true_likelihood():
    # On ẋ = u the gain is √Q, so the exact interval ends at (K + 1.96 sigma)².
    bounds = ilq_fit(0, 1, 1.0, sigma=0.3).confidence()
    assert_allclose(bounds.upper.Q, (1 + 1.96 * 0.3) ** 2, rtol=0.02)
    assert 0 <= bounds.lower.Q.item() <= (1 - 1.96 * 0.3) ** 2


def symmetric(n):
    return [np.outer(a, b) + np.outer(b, a) for i, a in enumerate(np.eye(n)) for b in np.eye(n)[i:]]


def equivalents(p, known):
    """Costs with p's gain, built by hand, each almost as far along a ray from p as is admissible."""
    n, m = p.B.shape
    now, plant = np.eye(n, n + m), np.c_[p.A, p.B]
    # A cost is one matrix, with [[Q, N], [N', R]] and then any F on its diagonal.
    ends = 0 if p.F is None else n

    def whole(running, terminal):
        return linalg.block_diag(running, terminal) if ends else running

    def rate(X):
        """The derivative of x'Xx, or its change in a step, as a form in x and u."""
        return plant.T @ X @ plant - now.T @ X @ now if p.dt else plant.T @ X @ now + now.T @ X @ plant

    cost = whole(np.block([[p.Q, p.N], [p.N.T, p.R]]), p.F)
    moves = [whole(-rate(X), X) for X in symmetric(n)]
    if ends:
        moves.append(cost)
    else:
        # A constant weight on u + Kx keeps the gain too, and with these the scale is already in the span.
        error = np.c_[gains_of(p)[0], np.eye(m)]
        moves += [error.T @ Y @ error for Y in symmetric(m)]
    x, u, final = slice(n), slice(n, n + m), slice(n + m, None)
    fixed = [
        np.r_[np.trace(D[u, u]), D[u, u].ravel() * ("R" not in known), D[x, u].ravel() * ("N" not in known)]
        for D in moves
    ]
    moves = np.tensordot(linalg.null_space(np.transpose(fixed), 1e-10).T, moves, 1)
    rays = np.tensordot(np.random.default_rng(0).standard_normal((8, len(moves))), moves, 1)
    for ray in moves if len(moves) == 1 else rays:
        for D in (ray, -ray):
            # A ray that never leaves the cone stops at a hundred times the cost.
            shrinking = linalg.eigvalsh(-D, cost)
            C = cost + (1 - 1e-6) * D / max(shrinking[-1], -shrinking[0] / 100)
            R, N = C[u, u] if "R" in known else p.R, C[x, u] if "N" in known else p.N
            yield replace(p, Q=C[x, x], F=C[final, final] if ends else None, R=R, N=N)


@pytest.mark.parametrize(("dt", "horizon"), AXES)
@pytest.mark.parametrize("known", [{}, {"R": "free"}, {"N": "free"}], ids=str)
@pytest.mark.parametrize("sigma", [1e-10, 0.01])
def test_intervals_hold_the_whole_space(dt, horizon, known, sigma):
    p = random_problem(2, dt, horizon)
    fit = next(experiments(p, "gain", sigma, 2, known=known))
    bounds, same = fit.confidence(0.9999), fit.space.bounds()
    members, K = list(equivalents(p, known)), gains_of(p)[0]
    assert members and holds(bounds, p, 1e-6)
    for member in members:
        assert np.linalg.norm(member.Q - p.Q) > 0.01
        assert_allclose(gains_of(member)[0], K, atol=1e-7)
        assert holds(bounds, member, 1e-6)
    assert (np.diag(bounds.lower.Q) >= -1e-7).all()
    if sigma < 1e-9:
        assert_allclose([bounds.lower.Q, bounds.upper.Q], [same.lower.Q, same.upper.Q], atol=1e-4, rtol=1e-4)
    if sigma < 1e-9 and not known:
        # The set is a segment, and the members are its ends, so the intervals must reach no further.
        ends = np.sort([member.Q for member in members], axis=0)
        assert_allclose([bounds.lower.Q, bounds.upper.Q], ends, atol=1e-4, rtol=1e-4)


def test_a_weight_on_the_boundary_keeps_coverage_and_the_tests_size(solver):
    p = random_problem(7, 1, "infinite", diagonal=True)
    p = replace(p, Q=p.Q * [1, 0, 1])
    fits = [fit for _, fit in zip(range(40), experiments(p, "gain", 0.01, 3, solver=solver), strict=False)]
    lowest = np.array([fit.confidence().lower.Q[1, 1] for fit in fits])
    assert (lowest > -1e-9).all() and np.mean(lowest < 1e-7) >= 0.9
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue > 0.01


def test_coverage_holds_at_the_tip_of_a_cone():
    p = random_problem(3, 1)
    p = replace(p, F=0 * p.F)
    fits = zip(range(40), experiments(p, "gain", 0.01, 8, known={"Q": p.Q}), strict=False)
    assert np.mean([np.diag(fit.confidence().lower.F) <= 0 for _, fit in fits]) >= 0.9


def test_p_is_small_for_a_gain_that_is_not_optimal():
    A, B = [[0, 1], [0, 0]], [0, 1]
    # Here K is optimal exactly when K₂² ≥ 2K₁, so only the cone can reject it.
    assert ilq_fit(A, B, [1, 2], sigma=0.01).p_value == 1
    assert 0.1 < ilq_fit(A, B, [1, 1.41], sigma=0.01).p_value < 1
    fit = ilq_fit(A, B, [1, 1], sigma=0.01)
    assert fit.p_value < 1e-10
    with pytest.warns(IlqWarning, match="does not explain"):
        fit.confidence()


def test_noise_that_cannot_be_estimated_is_announced():
    with pytest.warns(IlqWarning, match="pass sigma"):
        bounds = ilq_fit([[0, 1], [0, 0]], [0, 1], [1, 2], Q="diag").confidence()
    assert_allclose([bounds.lower.Q, bounds.upper.Q], [np.diag([1, 2])] * 2, atol=1e-8)


@pytest.mark.parametrize("kind", ["gain", "rollout"])
def test_a_convex_fit_has_the_statistics_of_the_likeliest_cost(kind):
    p = random_problem(7, diagonal=True)
    best, convex = (next(experiments(p, kind, 0.03, 4, method=method)) for method in ("ml", "convex"))
    assert_allclose(convex.p_value, best.p_value, rtol=1e-3)
    assert_allclose(convex.confidence().lower.Q, np.minimum(best.confidence().lower.Q, convex.Q), rtol=1e-2)


@pytest.mark.parametrize("kind", ["gain", "rollout", "policy"])
@pytest.mark.parametrize("given", [True, False])
def test_bootstrap_spread_agrees_with_the_intervals(kind, given):
    fit = next(experiments(random_problem(7, 1, diagonal=True), kind, 0.01, 5, given=given))
    bounds, costs = fit.confidence(), fit.bootstrap(60, seed=0)
    spread = np.std([np.diag(cost.Q) for cost in costs], axis=0)
    assert len(costs) == 60
    assert_allclose(spread, np.diag(bounds.upper.Q - bounds.lower.Q) / 3.92, rtol=0.3)


def test_bootstrap_is_the_same_on_any_executor_and_shows_progress(capsys):
    fit = next(experiments(random_problem(7, 1, "infinite", diagonal=True), "rollout", 0.01, 6))
    here = [cost.Q for cost in fit.bootstrap(4, seed=1, progress=True)]
    assert "bootstrap" in capsys.readouterr().err
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))):
        with executor:
            assert_array_equal([cost.Q for cost in fit.bootstrap(4, seed=1, executor=executor)], here)
    assert not np.array_equal(fit.bootstrap(1, seed=2)[0].Q, here[0])


def test_bootstrap_allows_for_noise_that_is_correlated_in_time():
    p, random = random_problem(7, 1, n=2, diagonal=True), np.random.default_rng(7)
    x, _ = p.motion(random.standard_normal((2, 30)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        drifts = 0.01 * np.cumsum(random.standard_normal((30, *x.shape)), -1)
        fits = [ilq_learn(p.A, p.B, x + drift, Q="diag", F=p.F, **p.axis) for drift in drifts]
    assert len(caught) == 30 and "correlated" in str(caught[0].message)
    spread = np.std([np.diag(cost.Q) for cost in fits[0].bootstrap(60, seed=0)], axis=0)
    assert_allclose(spread, np.std([np.diag(fit.Q) for fit in fits], axis=0), rtol=0.5)


def test_bad_arguments_are_named():
    fit = ilq_fit(0, 1, 1.0, sigma=0.1)
    assert fit.trials is None
    for level in (95, 0, "high", np.nan):
        with pytest.raises(InputError, match="level must lie"):
            fit.confidence(level)
    for arguments, name in (((0,), "count"), ((2, "a"), "seed"), ((2, 0, 4), "executor")):
        with pytest.raises(InputError, match=name):
            fit.bootstrap(*arguments)

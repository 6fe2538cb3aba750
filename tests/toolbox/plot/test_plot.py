"""The pictures show the numbers that they claim to."""

import sys

import numpy as np
import pytest

import ilq
from ilq import InputError, plot
from ilq_solvers import Study

pyplot = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")

A = np.array([[1.0, 0, 1], [-2, -3, -1], [0, 0, 2]])
B = np.array([[1.0, 0], [0, 1], [0, 1]])
Q = np.array([[4.0, -1, 2], [-1, 2, -2], [2, -2, 3]])
F = np.array([[3.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
T = np.linspace(0, 1, 21)
X0 = [1, -0.5, 0]


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def K():
    return ilq.ilq_forward(A, B, Q, F, T).K


@pytest.fixture(scope="module")
def fit(K):
    noisy = K + 0.1 * np.random.default_rng(0).normal(size=K.shape)
    noisy[0, 0, 3] = np.nan
    return ilq.ilq_fit(A, B, noisy, T, sigma=0.1)


def curves(ax, marker):
    return np.array([line.get_ydata() for line in ax.lines if line.get_marker() == marker])


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_gains_and_residuals(fit):
    ax = pyplot.subplots()[1]
    assert plot.gains(fit, ax=ax) is ax
    np.testing.assert_array_equal(curves(ax, "."), fit.observed.reshape(6, -1))
    np.testing.assert_array_equal(curves(ax, "None"), fit.K.reshape(6, -1))
    assert labels(ax)[:2] == ["$K_{11}$", "$K_{12}$"]
    np.testing.assert_array_equal(curves(plot.residuals(fit), "."), (fit.observed - fit.K).reshape(6, -1))


def test_states_under_both_gains(fit):
    ax = plot.states(fit, X0)
    np.testing.assert_allclose(curves(ax, "None"), fit.predict(X0).x, atol=1e-4)
    assert 0 < np.abs(curves(ax, ".") - curves(ax, "None")).max() < 0.1


@pytest.mark.parametrize(("dt", "t"), [(0, None), (0.1, None), (0.1, np.arange(6) / 10)])
def test_other_time_axes(dt, t):
    K = ilq.ilq_forward(A, B, np.eye(3), t=t, dt=dt).K
    fit = ilq.ilq_fit(A, B, K, t, dt=dt)
    np.testing.assert_allclose(plot.gains(fit).lines[0].get_ydata(), K.ravel() if t is None else K[0, 0])
    assert np.abs(plot.residuals(fit).lines[1].get_ydata()).max() < 1e-6
    assert curves(plot.states(fit, X0), "None")[:, 0].tolist() == X0


@pytest.mark.parametrize("model", ["rollout", "policy"])
def test_recorded_trials(K, model):
    motion = ilq.ilq_simulate(A, B, K, T, np.eye(3))
    u = motion.u + 0.01 * np.random.default_rng(0).normal(size=motion.u.shape)
    fit = ilq.ilq_learn(A, B, motion.x, T, u, model=model)
    np.testing.assert_array_equal(curves(plot.states(fit), "."), motion.x.transpose(1, 0, 2).reshape(9, -1))
    assert 0 < np.abs(curves(plot.residuals(fit), ".")).max() < 0.1
    assert len(plot.gains(fit).lines) == 6


def test_the_admissible_interval_is_the_papers(K):
    space = ilq.ilq_space(A, B, K, T)
    band = plot.space(space).patches[0]
    steps = band.get_patch_transform().transform(band.get_path().vertices)[:, 0]
    ends = space.Q[1, 1] + np.array([steps.min(), steps.max()]) * space.dQ[0, 1, 1]
    np.testing.assert_allclose(sorted(ends), [2 - 3 * 0.328981, 2 + 3 * 0.490272], atol=1e-4)


def test_the_region_has_singular_costs_on_its_edge():
    plant = np.diag([-1.0, -2, -3]), np.ones((3, 1))
    known = np.where(np.eye(3)[::-1] * (1 - np.eye(3)), 0, np.nan)
    space = ilq.ilq_space(*plant, ilq.ilq_forward(*plant, np.eye(3)).K, Q=known)
    corners = plot.space(space, (0, 1)).patches[0].get_xy()
    np.testing.assert_allclose(
        np.linalg.eigvalsh(space.Q + np.tensordot(corners, space.dQ, 1))[:, 0], 0, atol=1e-6
    )
    extent = np.ptp(np.tensordot(corners, space.dQ, 1), axis=0)
    np.testing.assert_allclose(extent, space.bounds().upper.Q - space.bounds().lower.Q, rtol=0.02, atol=1e-6)


def test_unbounded_freedom_is_marked():
    space = ilq.ilq_space(-np.eye(2), [1, 0], [1, 0])
    assert "admissible, and beyond the picture" in labels(plot.space(space))
    assert curves(plot.weights(space), "^").size == 1


def test_weights_with_their_intervals(fit):
    ax, bounds, upper = plot.weights(fit, 0.9), fit.confidence(0.9), np.triu_indices(3)
    ends = np.array(ax.collections[0].get_segments())[:6, :, 1]
    np.testing.assert_allclose(ends, np.column_stack([bounds.lower.Q[upper], bounds.upper.Q[upper]]))
    assert len(ax.get_xticks()) == 12
    assert "90% interval" in labels(ax)


def test_the_performance_profile_counts_only_solved_problems():
    runs = [
        ("p", "a", "optimal", 1),
        ("p", "b", "optimal", 4),
        ("q", "a", "failed", 1),
        ("q", "b", "optimal", 9),
    ]
    rows = tuple(
        dict(zip(("problem", "solver", "status", "solver_seconds"), run, strict=True)) for run in runs
    )
    a, b = plot.profile(Study(rows, ())).lines
    assert a.get_xydata().tolist() == [[1, 0.5], [1, 0.5], [8, 0.5]]
    assert b.get_xydata().tolist() == [[1, 0.5], [1, 0.5], [4, 1], [8, 1]]
    with pytest.raises(InputError, match="metric must be"):
        plot.profile(Study(rows, ()), "status")


def test_refusals(fit, K, monkeypatch):
    for call, cause in [
        (lambda: plot.gains(K), "result must be"),
        (lambda: plot.gains(ilq.ilq_exist(A, B, -K, T)), "no K to draw"),
        (lambda: plot.states(fit), "pass x0"),
        (lambda: plot.space(fit, (0, 1)), "below 1"),
        (lambda: plot.space(ilq.ilq_space(0, 1, 1)), "unique"),
        (lambda: plot.gains(fit, ax=pyplot.subplots(2)[1]), "one matplotlib Axes"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    with monkeypatch.context() as patch, pytest.raises(ilq.IlqError, match=r"\.\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.gains(fit)

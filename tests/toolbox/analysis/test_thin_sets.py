"""Sets whose interior is too thin for a diagonal scaling, and selections whose minimum is far away."""

import numpy as np
import pytest
from scipy.signal import place_poles

from cases import AXES, INTEGRATOR, A, B, F, Q, T, gain_of, random_plant, reference_gain, relative, reported
from ilq import IlqWarning, ilq_fit, ilq_space
from ilq._analysis.space import criteria
from ilq_plugins.native import _search

pytestmark = pytest.mark.filterwarnings("error::ilq.IlqWarning")


def space_of(case, solver):
    return ilq_space(case["A"], case["B"], case["K"], dt=case["dt"], solver=solver, **case["options"])


@pytest.mark.parametrize("case", reported("space"))
def test_reported_dimensions(case, solver):
    space = space_of(case, solver)
    assert (space.dim, space.unique, space.certificate) == (case["dim"], False, None)
    members = space.sample(3 * case["dim"], seed=0)
    assert all(space.contains(member.Q, R=member.R, N=member.N) for member in members)
    entries = np.array([np.c_[member.Q, member.N].ravel() for member in members])
    moved = entries[:, np.ptp(entries, axis=0) > 1e-12 * abs(entries).max(axis=0)]
    assert np.linalg.matrix_rank((moved - moved.mean(0)) / np.ptp(moved, axis=0), 1e-7) >= min(case["dim"], 5)


@pytest.mark.parametrize("fast", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("turned", [False, True])
def test_a_gain_that_cancels_a_fast_pole_has_a_full_set(fast, turned):
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] if turned else np.eye(3)
    A, B = np.array([[0, 1, 0], [0, -1, 10], [0, -10, -fast]]), np.array([[0], [0], [fast]])
    K = place_poles(A, B, [-10, -20, -30]).gain_matrix
    space = ilq_space(U.T @ A @ U, U.T @ B, K @ U, N="free")
    assert (space.dim, space.unique) == (6, False)


@pytest.mark.parametrize("small", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("turned", [False, True])
def test_a_thin_interval_in_closed_form(small, turned):
    # Q12 is free within ±√(Q11·Q22).
    U = np.array([[0.6, 0.8], [-0.8, 0.6]]) if turned else np.eye(2)
    A, B = INTEGRATOR
    space = ilq_space(U.T @ A @ U, U.T @ B, np.array([[1, (2 + small) ** 0.5]]) @ U)
    assert (space.dim, space.unique) == (1, False)
    widths = [(U @ member.Q @ U.T)[0, 1] for member in space.sample(50, seed=0)]
    assert 1.5 * small**0.5 < np.ptp(widths) < 2.001 * small**0.5


@pytest.mark.parametrize("case", reported("select"))
def test_reported_selections(case, solver):
    chosen = space_of(case, solver).select(case["criterion"])
    A, B, K = (np.array(case[name]) for name in "ABK")
    assert np.linalg.norm(chosen.N) < 1e-9 * np.linalg.norm(K)
    assert relative(reference_gain(A, B, chosen.Q, None, None, chosen.R, chosen.N, case["dt"]), K) < 1e-8
    fit = ilq_fit(A, B, K, dt=case["dt"], select="min_cross", solver=solver, **case["options"])
    assert np.linalg.norm(fit.N) < 1e-9 * np.linalg.norm(K)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("seed", range(3))
def test_selections_find_a_diagonal_design_in_any_units(axis, seed):
    random, (t, dt) = np.random.default_rng(seed), AXES[axis]
    (A, B), d = random_plant(random, 3, 1), 10 ** random.uniform(-3, 3, 3)
    weight = np.diag(10 ** random.uniform(-1, 3, 3))
    K = np.einsum("ij...,j->ij...", reference_gain(A, B, weight, weight, t, dt=dt), d)
    A, B, weight = A * d / d[:, None], B / d[:, None], weight * d**2
    space, sizes = ilq_space(A, B, K, t, dt=dt, N="free"), np.sqrt(weight.diagonal())
    assert abs(space.select("min_cross").N[:, 0] / sizes).max() < 1e-7
    for chosen in (space.select("sparse"), space.select("nearest", target=weight)):
        assert abs((chosen.Q - np.diag(chosen.Q.diagonal())) / np.outer(sizes, sizes)).max() < 1e-5
        assert relative(gain_of(chosen, A, B, t, dt), K) < 1e-7


def test_the_least_norm_on_a_set_without_an_interior():
    # With F = 0 every member's F is singular, and round-off in the directions can stop a long step.
    random, t = np.random.default_rng(5), np.arange(12)
    for _ in range(6):
        (A, B), d = random_plant(random, 4, 2), 10 ** random.uniform(-3, 3, 4)
        A, B, weight = A * d / d[:, None], B / d[:, None], np.diag(10 ** random.uniform(-2, 2, 4) * d**2)
        space = ilq_space(A, B, reference_gain(A, B, weight, 0 * weight, t, dt=1), t, dt=1)
        norms = [np.linalg.norm([c.Q, c.F]) for c in (space, space.select("max_eig"), space.select("trace"))]
        assert norms[0] <= min(norms) * (1 + 1e-5)


@pytest.mark.parametrize("criterion", ["min_norm", "min_cross", "trace", "cond"])
def test_a_selection_that_is_cut_short_says_so(criterion, monkeypatch):
    space = ilq_space(A, B, reference_gain(A, B, Q, F, T), T)
    placed = ilq_space(*INTEGRATOR, [1, 1], N="free")
    monkeypatch.setattr(_search, "MAX_ITERATIONS", 0)
    monkeypatch.setattr(criteria, "MAX_ROUNDS", 1)
    with pytest.warns(IlqWarning, match="could not be shown to reach its minimum"):
        chosen = (space if criterion in ("trace", "cond") else placed).select(criterion)
    assert np.isfinite(chosen.Q).all()


def test_a_large_bounded_range_is_not_called_endless():
    A, B = np.diag([-1.0, -1.02]), np.ones((2, 1))
    bounds = ilq_space(A, B, reference_gain(A, B, np.eye(2), None, None)).bounds()
    # Members are Q = I + α·(A'X + XA) with X = [1, −1]'[1, −1], which is singular at the ends.
    direction = np.array([[2, -2.02], [-2.02, 2.04]])
    far = -1 / np.linalg.eigvalsh(direction)[0]
    assert bounds.upper.Q[0, 0] == pytest.approx(1 + 2 * far, rel=1e-5)

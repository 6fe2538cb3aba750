"""Benchmark plants and published gains, with every gain and every witness solved without ilq."""

import json

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from cases import definite, load_plant, physical, reference_gain, relative, resolved
from ilq import ilq_exist, ilq_space


def regulator(data, name):
    A, B, plant = load_plant(data, name)
    random, (n, m) = np.random.default_rng(0), B.shape
    return A, B, plant["dt"], definite(random, n), definite(random, n), definite(random, m)


def stepped_gain(A, B, Q, F, t, R):
    """The continuous gain on an even grid, by the Hamiltonian's exponential; an ODE solver would crawl."""
    n, to_gain, step = len(A), np.linalg.solve(R, B.T), t[1] - t[0]
    H = np.block([[A, -B @ to_gain], [-Q, -A.T]])
    # Over a long step the fast modes would swamp the slow ones, so take a short one and double it.
    doublings = int(np.log2(1 + step * np.abs(np.linalg.eigvals(H)).max()))
    back = expm(-H * step / 2**doublings)
    # A step back takes P to S + E'P(I + GP)⁻¹E.
    E = np.linalg.inv(back[:n, :n])
    G, S = E @ back[:n, n:], back[n:, :n] @ E
    for _ in range(doublings):
        W = np.linalg.inv(np.eye(n) + G @ S)
        E, G, S = E @ W @ E, G + E @ W @ G @ E.T, S + E.T @ S @ W @ E
    path = [F]
    for _ in t[1:]:
        P = S + E.T @ path[-1] @ np.linalg.solve(np.eye(n) + G @ path[-1], E)
        path.append((P + P.T) / 2)
    return np.stack([to_gain @ P for P in path[::-1]], -1)


def optimal_gain(A, B, Q, F, t, R, N=None, dt=0):
    if dt or t is None:
        return reference_gain(A, B, Q, F, t, R, N, dt)
    assert not np.any(N)
    return stepped_gain(A, B, Q, F, t, R)


def miss(witness, A, B, K, t=None, dt=0):
    """How far the gain of a witness, which must be admissible, is from K."""
    Q, F, R, N = witness.Q, witness.F, witness.R, witness.N
    for weight in [np.block([[Q, N], [N.T, R]])] + [F] * (t is not None):
        assert np.linalg.eigvalsh(weight)[0] >= -1e-10 * np.linalg.norm(weight, 2)
    assert np.linalg.eigvalsh(R)[0] > 0
    A, B, K = (np.array(X, float) for X in (A, B, K))
    return relative(optimal_gain(A, B, Q, F, t, R, N, dt), K)


@pytest.mark.parametrize("name", physical(30))
@pytest.mark.parametrize("horizon", ["finite", "infinite"])
def test_every_physical_plant(data, name, horizon):
    A, B, dt, Q, F, R = regulator(data, name)
    t = resolved(A, B, Q, F, R, dt)
    t, F = (t, F) if horizon == "finite" else (None, None)
    K = optimal_gain(A, B, Q, F, t, R, dt=dt)
    found = ilq_exist(A, B, K, t, R=R, dt=dt)
    assert found.exists is True
    assert relative(found.R, R) < 1e-12 and not found.N.any()
    assert miss(found, A, B, K, t, dt) < 1e-6


@pytest.mark.parametrize("name", physical(30, continuous_only=True))
def test_a_grid_far_too_coarse_never_refutes(data, name):
    A, B, _, Q, F, R = regulator(data, name)
    t = np.linspace(0, 5, 201)
    K = optimal_gain(A, B, Q, F, t, R)
    found = ilq_exist(A, B, K, t, R=R)
    assert found.exists is not False
    if found.exists:
        assert miss(found, A, B, K, t) <= found.tol


def test_published_gains(data, solver):
    cases = json.loads((data / "published.json").read_text())
    assert len(cases) == 12
    for case in cases:
        design = {name: case[name] for name in ("A", "B", "K", "dt")}
        given = design | {"R": case.get("R", "free")}
        found = ilq_exist(**given, N=case.get("N"), solver=solver)
        assert found.exists is case["optimal"], case["name"]
        if found.exists:
            assert miss(found, **design) == pytest.approx(found.residual, abs=1e-9), case["name"]
            assert found.residual <= found.tol, case["name"]
        crossed = ilq_exist(**given, N="free", solver=solver)
        assert crossed.residual < 1e-9 and miss(crossed, **design) < 1e-9, case["name"]
        if case.get("diagonal_Q_is_identifiable"):
            space = ilq_space(**given, N=case.get("N"), Q="diag", solver=solver)
            assert space.unique is True
            assert relative(space.Q, np.array(case["Q"])) < 1e-8
        if case["name"] == "priess_feasible":
            best = ilq_space(**given, solver=solver).select("cond")
            assert miss(best, **design) < 1e-6
            assert np.linalg.cond(block_diag(best.Q, best.R)) == pytest.approx(15.843, abs=5e-4)


def test_the_acrobots_logged_weights(data):
    log = json.loads((data / "acrobot" / "acrobot_lqr.json").read_text())
    space = ilq_space(log["A"], log["B"], log["K"], Q="diag", R=log["R"])
    assert space.unique is True
    assert space.Q == pytest.approx(np.array(log["Q"]), abs=1e-6)

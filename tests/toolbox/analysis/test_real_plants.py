import json

import numpy as np
import pytest
from scipy.linalg import block_diag

from cases import definite, gain_of, load_plant, physical, relative, resolved
from ilq import ilq_exist, ilq_forward, ilq_space


def regulator(data, name):
    A, B, plant = load_plant(data, name)
    random, (n, m) = np.random.default_rng(0), B.shape
    return A, B, plant["dt"], definite(random, n), definite(random, n), definite(random, m)


@pytest.mark.parametrize("name", physical(30))
@pytest.mark.parametrize("horizon", ["finite", "infinite"])
def test_every_physical_plant(data, name, horizon):
    A, B, dt, Q, F, R = regulator(data, name)
    t = resolved(A, B, Q, F, R, dt)
    t, F = (t, F) if horizon == "finite" else (None, None)
    K = ilq_forward(A, B, Q, F, t, R=R, dt=dt).K
    found = ilq_exist(A, B, K, t, R=R, dt=dt)
    assert found.exists is True
    assert relative(gain_of(found, A, B, t, dt), K) < 1e-6


@pytest.mark.parametrize("name", physical(30, continuous_only=True))
def test_a_grid_far_too_coarse_never_refutes(data, name):
    A, B, _, Q, F, R = regulator(data, name)
    t = np.linspace(0, 5, 201)
    assert ilq_exist(A, B, ilq_forward(A, B, Q, F, t, R=R).K, t, R=R).exists is not False


def test_published_gains(data, solver):
    cases = json.loads((data / "published.json").read_text())
    assert len(cases) == 12
    for case in cases:
        given = {name: case[name] for name in ("A", "B", "K", "dt")} | {"R": case.get("R", "free")}
        assert ilq_exist(**given, N=case.get("N"), solver=solver).exists is case["optimal"], case["name"]
        assert ilq_exist(**given, N="free", solver=solver).residual < 1e-9, case["name"]
        if case.get("diagonal_Q_is_identifiable"):
            space = ilq_space(**given, N=case.get("N"), Q="diag", solver=solver)
            assert space.unique is True
            assert relative(space.Q, np.array(case["Q"])) < 1e-8
        if case["name"] == "priess_feasible":
            best = ilq_space(**given, solver=solver).select("cond")
            assert np.linalg.cond(block_diag(best.Q, best.R)) == pytest.approx(15.843, abs=5e-4)


def test_the_acrobots_logged_weights(data):
    log = json.loads((data / "acrobot" / "acrobot_lqr.json").read_text())
    space = ilq_space(log["A"], log["B"], log["K"], Q="diag", R=log["R"])
    assert space.unique is True
    assert space.Q == pytest.approx(np.array(log["Q"]), abs=1e-6)

"""Rounded gains: digits=, decimals= and atol=, and what is said without them."""

import json
import pickle
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cases import (
    AXES,
    INTEGRATOR,
    A,
    B,
    F,
    Q,
    T,
    load_plant,
    physical,
    random_plant,
    reference_gain,
    reported,
    significant,
)
from ilq import (
    IlqWarning,
    InputError,
    NotOptimalError,
    ilq_exist,
    ilq_fit,
    ilq_forward,
    ilq_load,
    ilq_save,
    ilq_space,
)
from ilq._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::ilq.IlqWarning")


def holds(bounds, **weights):
    return all(
        (getattr(bounds.lower, name) <= X).all() and (X <= getattr(bounds.upper, name)).all()
        for name, X in weights.items()
        if X is not None
    )


def design(axis, seed, n=3, m=2):
    random, (t, dt) = np.random.default_rng(seed), AXES[axis]
    plant = random_plant(random, n, m)
    Q, F = (np.diag(10 ** random.uniform(-1, 1, n)) for _ in "QF")
    F = None if t is None else F
    return plant, reference_gain(*plant, Q, F, t, dt=dt), t, dt, Q, F


@pytest.mark.parametrize("case", reported("printed"))
@pytest.mark.parametrize("structure", ["diag", "free"])
def test_each_printed_gain_holds_its_design(case, structure):
    precision = {name: case[name] for name in ("digits", "decimals") if name in case}
    space = ilq_space(case["A"], case["B"], case["K"], dt=case["dt"], R=case["R"], Q=structure, **precision)
    assert space.contains(case["Q"], R=case["R"])
    assert holds(space.bounds(), Q=np.array(case["Q"]))
    assert not space.contains(1.2 * np.array(case["Q"]), R=case["R"])
    assert "spread" in str(space)


@pytest.mark.parametrize("name", physical(9))
@pytest.mark.parametrize("structure", ["diag", "free"])
def test_three_digits_on_each_small_physical_plant(data, name, structure):
    A, B, plant = load_plant(data, name)
    random, (n, m), dt = np.random.default_rng(1), B.shape, plant["dt"]
    Q, R = (np.diag(10 ** random.uniform(-1, 1, k)) for k in (n, m))
    K = significant(reference_gain(A, B, Q, None, None, R, dt=dt), 3)
    space = ilq_space(A, B, K, dt=dt, R=R, Q=structure, digits=3)
    assert (abs(space.K - K) <= space.atol).all()
    assert space.contains(Q)
    assert holds(space.bounds(), Q=Q)


@pytest.mark.parametrize("gain", [(1.0, 1.73), (3.16, 4.04), (0.316, 10.0), (316.0, 25.2), (1.0, 1.41)])
@pytest.mark.parametrize("structure", ["diag", "free"])
def test_double_integrator_in_closed_form(gain, structure, solver):
    space = ilq_space(*INTEGRATOR, gain, Q=structure, digits=3, solver=solver)
    half = 5e-3 * 10 ** np.floor(np.log10(gain))
    (low1, low2), (high1, high2) = gain - half, gain + half
    # Q11 = K1² and Q22 = K2² − 2·K1, which may not be negative.
    lower = np.array([low1**2, max(low2**2 - 2 * high1, 0)])
    upper = np.array([min(high1, high2**2 / 2) ** 2, high2**2 - 2 * low1])
    bounds = space.bounds()
    for spare in (lower - bounds.lower.Q.diagonal(), bounds.upper.Q.diagonal() - upper):
        assert (spare >= 0).all() and (spare <= 0.05 * (upper - lower)).all()


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("keyword", ["digits", "decimals", "atol"])
def test_the_witness_is_within_the_allowance_and_the_bounds_are_tight(axis, keyword):
    plant, exact, t, dt, Q, F = design(axis, len(keyword))
    K = significant(exact, 3) if keyword == "digits" else exact.round(2)
    half = 5e-3 * 10 ** np.floor(np.log10(abs(K) + 1e-300)) if keyword == "digits" else 5e-3
    given = {"dt": dt, "F": "diag", keyword: {"digits": 3, "decimals": 2, "atol": 5e-3}[keyword]}
    found = ilq_exist(*plant, K, t, Q="diag", **given)
    assert (abs(reference_gain(*plant, found.Q, found.F, t, dt=dt) - K) <= half + 1e-10).all()
    assert found.residual <= found.tol
    space = ilq_space(*plant, K, t, Q="diag", **given)
    bounds = space.bounds()
    assert (space.dim, space.unique) == (0, True)
    assert space.contains(Q, F) and space.contains(Q) and holds(bounds, Q=Q, F=F)
    low, high = bounds.lower.Q[0, 0], bounds.upper.Q[0, 0]
    for share, expected in [(0.1, True), (0.9, True), (2, False)]:
        pinned = np.diag([low + share * (high - low), np.nan, np.nan])
        assert ilq_exist(*plant, K, t, Q=pinned, **given).exists is expected


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("free", ["R", "N"])
def test_unknown_input_and_cross_weights(axis, free):
    plant, exact, t, dt, Q, F = design(axis, 1, n=2)
    space = ilq_space(*plant, exact.round(3), t, dt=dt, decimals=3, Q="diag", F="diag", **{free: "diag"})
    assert space.contains(Q, F, 1, 0)
    assert holds(space.bounds(), Q=Q, F=F, R=np.eye(2), N=np.zeros((2, 2)))


@pytest.mark.parametrize("axis", ["continuous", "discrete"])
def test_one_entry_beyond_its_allowance_is_named(axis, solver):
    plant, exact, t, dt, *_ = design(axis, 0)
    K = exact.round(3)
    K[1, 2, 4] += 3e-3
    found = ilq_exist(*plant, K, t, dt=dt, decimals=3, solver=solver)
    assert found.exists is False
    assert "decimals=3" in found.reason and "most in K[1, 2] (" in found.reason
    wider = np.full(K.shape, 5e-4)
    wider[1, 2, 4] = 4e-3
    for atol in (wider, list(np.moveaxis(wider, -1, 0))):
        assert ilq_exist(*plant, K, t, dt=dt, atol=atol, solver=solver).exists is True
    K[1, 2, 4] = np.nan
    assert ilq_exist(*plant, K, t, dt=dt, decimals=3, solver=solver).exists is True


def test_a_zero_is_exact_under_digits_only():
    # The two loops are apart, so no diagonal cost feeds one's state to the other.
    plant, K = (np.diag([-1.0, -2]), np.array([[1, 1e-3], [0, 1]])), np.array([[0.414, 0], [0, 0.236]])
    assert ilq_exist(*plant, K, Q="diag", decimals=3).exists is True
    assert ilq_exist(*plant, K, Q="diag", digits=3).exists is False
    assert ilq_exist(np.diag([-1.0, -2]), np.eye(2), K, digits=3).exists is True


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_that_ends_in_exact_zeros(seed):
    plant = random_plant(np.random.default_rng(seed), 3, 1 + seed % 2)
    K = significant(reference_gain(*plant, np.diag([1.0, 0, 2]), np.zeros((3, 3)), T[::4]), 3)
    space = ilq_space(*plant, K, T[::4], digits=3)
    assert abs(space.K[..., -1]).max() < 1e-10
    assert space.contains(np.diag([1, 0, 2]), 0)


def test_the_allowance_replaces_tol_and_is_never_under_round_off():
    assert ilq_exist(*INTEGRATOR, [1, 1.41], tol=1e-12, digits=3).exists is True
    assert ilq_exist(*INTEGRATOR, [1, 1.41], tol=0.5, digits=5).exists is False
    for finest in ({"atol": 0}, {"digits": 20}, {"decimals": 30}):
        assert ilq_exist(A, B, ilq_forward(A, B, Q).K, **finest).exists is True
    assert ilq_exist(*INTEGRATOR, [1, 2**0.5 - 1e-10], atol=0).exists is None
    assert ilq_exist(*INTEGRATOR, [10_000, 100], decimals=-2).exists is True


def test_a_stable_gain_that_rounds_to_an_unstable_one():
    assert ilq_exist(*INTEGRATOR, [-1e-3, 1], atol=2e-3).exists is True
    assert ilq_exist(*INTEGRATOR, [-0.1, 1], atol=2e-3).exists is False
    bounds = ilq_space(*INTEGRATOR, [0, 1], decimals=2, Q="diag").bounds()
    assert holds(bounds, Q=np.diag([0, 1.005**2])) and holds(bounds, Q=np.diag([0.005**2, 0.995**2 - 0.01]))
    assert bounds.upper.Q.diagonal() == pytest.approx([0.005**2, 1.005**2], rel=0.03)


@pytest.mark.parametrize("routine", [ilq_exist, ilq_space])
@pytest.mark.parametrize(
    "keywords",
    [
        {"digits": 0},
        {"digits": 2.5},
        {"digits": True},
        {"decimals": "3"},
        {"atol": -1},
        {"atol": np.nan},
        {"atol": np.ones(7)},
        {"digits": 3, "decimals": 3},
        {"decimals": 3, "atol": 1},
    ],
)
def test_a_bad_precision_is_named(routine, keywords):
    with pytest.raises(InputError, match=f"^{next(iter(keywords))} must"):
        routine(*INTEGRATOR, [1, 2], **keywords)


def test_the_papers_construction_refuses_a_rounded_gain():
    with pytest.raises(InputError, match=r"^digits must be left out for method='algebraic'"):
        ilq_exist(A, B, ilq_forward(A, B, Q, F, T).K, T, digits=3, method="algebraic")


def test_the_precision_is_saved_pickled_and_taken_by_the_command(tmp_path, capsys):
    space = ilq_space(*INTEGRATOR, [1, 1.41], Q="diag", digits=3)
    assert np.array_equal(pickle.loads(pickle.dumps(space)).bounds().upper.Q, space.bounds().upper.Q)
    for suffix in (".mat", ".npz", ".json"):
        ilq_save(tmp_path / f"space{suffix}", space)
        saved = ilq_load(tmp_path / f"space{suffix}")
        assert (saved.digits, saved.decimals, saved.atol.tolist()) == (3, None, [[0.005, 0.005]])
    ilq_save(
        tmp_path / "loop.mat", dict(zip("AB", INTEGRATOR, strict=True), K=[[1, 1.41]], error=[[0, 0.005]])
    )
    file = str(tmp_path / "loop.mat")
    for flags, status in [
        ("", 1),
        ("--digits 3", 0),
        ("--decimals 2", 0),
        ("--decimals 4", 1),
        ("--atol 0.005", 0),
        ("--atol [0.001,0.001]", 1),
        ("--atol error", 0),
        ("--digits 3 --decimals 2", 2),
    ]:
        assert main(["exist", file, *flags.split()]) == status, flags
    capsys.readouterr()
    assert main(["space", file, "--digits", "3", "--Q", "diag", "--bounds", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["upper"]["Q"] == pytest.approx(space.bounds().upper.Q)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("keyword", ["digits", "decimals"])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_a_gain_that_looks_rounded_gets_the_keyword_that_works(axis, keyword, kind):
    plant, exact, t, dt, *_ = design(axis, 2, n=4)
    K = (significant(exact, 2) if keyword == "digits" else exact.round(2)).astype(kind)
    found = ilq_exist(*plant, K, t, dt=dt, Q="diag")
    assert found.exists is False
    # Where all entries lie in one decade, the two keywords say the same.
    named = "decimals" if (abs(K) < 1).all() and (abs(K) > 0.1).all() else keyword
    assert f"pass {named}=2" in found.reason
    assert ilq_exist(*plant, K, t, dt=dt, Q="diag", **{named: 2}).exists is True
    with pytest.raises(NotOptimalError, match=f"{named}=2"):
        ilq_space(*plant, K, t, dt=dt, Q="diag")


@pytest.mark.parametrize("gain", [[1, 1], [1.01, 1.23], [1, 1.41 + 1e-13 * np.pi]])
def test_rounding_is_not_blamed_where_it_cannot_be_the_cause(gain):
    assert "round" not in ilq_exist(*INTEGRATOR, gain).reason


def test_a_miss_within_an_ode_solvers_error_says_so():
    def slope(_, p):
        P = p.reshape(3, 3)
        return -(A.T @ P + P @ A - P @ B @ B.T @ P + Q).ravel()

    K = np.einsum("im,ijk->mjk", B, solve_ivp(slope, (1, 0), F.ravel(), t_eval=T[::-1]).y.reshape(3, 3, -1))
    found = ilq_exist(A, B, K, T[::-1])
    assert found.exists is False
    assert "data's own error" in found.reason and "ode45" in found.reason
    assert ilq_exist(A, B, K, T[::-1], tol=float(found.reason.split("pass tol=")[1].split(". ")[0])).exists
    assert "own error" not in ilq_exist(A, B, K * (1 + 0.3 * np.sin(9 * T)), T[::-1]).reason


@pytest.mark.parametrize("axis", AXES)
def test_a_miss_within_the_plants_rounding_says_so(axis):
    (A, B), K, t, dt, *_ = design(axis, 3)
    for plant, words in [((A.round(2), B), "A looks rounded"), ((A, B.round(2)), "B looks rounded")]:
        found = ilq_exist(*plant, K, t, dt=dt, Q="diag")
        assert found.exists is False
        assert "data's own error" in found.reason and words in found.reason
    assert "looks rounded" not in ilq_exist(A.round(7), B, 1.01 * K, t, dt=dt, Q="diag").reason


@pytest.mark.parametrize("case", reported("printed", "nxtway_gs"))
def test_a_unique_cost_that_the_printed_digits_do_not_fix_says_so(case):
    given = {name: case[name] for name in "ABKR"} | {"Q": "diag"}
    for result in (ilq_space(**given), ilq_fit(**given)):
        (note,) = result.notes
        assert "more than 10%" in note and "Q[3, 3]" in note and "decimals=4" in note
        assert "10%" in str(result)
    stated = ilq_space(**given, decimals=4)
    assert stated.unique is True and "Q[3, 3]" in stated.notes[0]


def test_a_unique_cost_that_tol_does_not_fix_says_so():
    # Q22 = K2² − 2·K1 is a small difference of large terms.
    K = reference_gain(*INTEGRATOR, np.diag([np.pi, 1e-3]), None, None)
    space = ilq_space(*INTEGRATOR, K, Q="diag")
    assert space.unique is True
    assert "tol = 0.0001" in space.notes[0] and "Q[1, 1] from" in space.notes[0] and "10%" in str(space)
    assert not ilq_space(*INTEGRATOR, K, Q="diag", tol=1e-7).notes


@pytest.mark.parametrize("gain", [[1, 2], [1, 1.7321], [1, 3**0.5], [1, 2**0.5]])
def test_a_well_determined_cost_gets_no_such_note(gain):
    assert not ilq_space(*INTEGRATOR, gain, Q="diag").notes
    assert not ilq_fit(*INTEGRATOR, gain, Q="diag").notes


@pytest.mark.parametrize("precision", [{}, {"digits": 3}])
def test_a_cost_that_is_wholly_known(precision):
    space = ilq_space(*INTEGRATOR, [1, 1.7321], Q=1, **precision)
    assert space.unique is True and "10%" not in str(space)
    assert "unique" in str(space) and np.array_equal(space.bounds().upper.Q, np.eye(2))
    assert ilq_exist(*INTEGRATOR, [1, 1.75], Q=1, **precision).exists is False
    assert not ilq_fit(*INTEGRATOR, [1, 1.7321], Q=1).notes


@pytest.mark.parametrize("digits", [3, 4])
def test_a_singular_R_that_mimics_the_rounding_does_not_hide_the_design(digits):
    A, b = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    B, Q, R = b * [1, 2], np.diag([1.0, 100]), np.diag([1.15, 0.85])
    K = significant(reference_gain(A, B, Q, None, None, R, dt=1), digits)
    space = ilq_space(A, B, K, dt=0.1, Q="diag", R="free", digits=digits)
    assert np.linalg.cond(space.R) < 1e5 and "local search" in space.notes[0]
    with warnings.catch_warnings(action="ignore", category=IlqWarning):
        assert space.contains(Q, R=R) and holds(space.bounds(), Q=Q, R=R)

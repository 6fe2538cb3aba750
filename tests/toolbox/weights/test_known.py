"""Every form of Q=, F=, R= and N=."""

import numpy as np
import pytest

from cases import AXES, A, B, F, Q, T, reference_gain, relative
from ilq import InputError, ilq_exist, ilq_fit, ilq_space

nan = np.nan
DIAGONAL, R = np.diag([3.0, 1, 2]), np.array([[1.5, 0.3], [0.3, 0.5]])


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize(
    "known",
    [
        {"Q": "diag", "R": R},
        {"Q": DIAGONAL, "R": "free"},
        {"Q": [[nan, 0, nan], [nan, nan, nan], [nan, nan, nan]], "R": R},
        {"Q": [np.eye(3), np.diag([1, -1, 0]), np.diag([2, 0, 1])], "R": R},
        {"Q": "diag", "R": [R]},
        {"Q": "diag", "R": [[1.5, nan], [nan, nan]]},
        {"Q": DIAGONAL, "R": R},
    ],
)
def test_structure_gives_the_one_answer(axis, known, solver):
    t, dt = AXES[axis]
    plant = A / 2 if dt else A
    space = ilq_space(
        plant, B, reference_gain(plant, B, DIAGONAL, F, t, R, dt=dt), t, dt=dt, solver=solver, **known
    )
    assert space.unique is True
    assert space.Q == pytest.approx(DIAGONAL, abs=1e-6)
    assert space.R == pytest.approx(R, abs=1e-6)
    assert space.bounds().upper.Q == pytest.approx(DIAGONAL, abs=1e-6)


def test_known_entries_come_back_exactly():
    noisy = reference_gain(A, B, Q, F, T) + 0.05 * np.random.default_rng(0).normal(size=(2, 3, 101))
    partly = np.where(np.eye(3), nan, Q / 3)
    fit = ilq_fit(A, B, noisy, T, Q=partly, F=0.1, R=R)
    assert np.array_equal(fit.Q[0, 1:], partly[0, 1:])
    assert np.array_equal(fit.F, 0.1 * np.eye(3))
    assert np.array_equal(fit.R, R)


def test_the_wrong_structure_is_false():
    K = reference_gain(A, B, Q, F, T)
    for known in ({"Q": "diag"}, {"F": 0}, {"R": R}, {"Q": Q, "F": 2 * F}):
        assert ilq_exist(A, B, K, T, **known).exists is False
    assert not ilq_space(A, B, K, T, F=F).contains(ilq_space(A, B, K, T).Q)


OUTPUT = np.outer([1.0, 2, 0], [1.0, 2, 0])


@pytest.mark.parametrize(
    ("weight", "known"),
    [
        (np.diag([0, 2.0, 1]), {"Q": [[0, nan, nan], [nan, nan, nan], [nan, nan, nan]]}),
        (2 * OUTPUT, {"Q": [OUTPUT]}),
        (OUTPUT, {"Q": OUTPUT, "N": "free"}),
        (OUTPUT, {"Q": [[1, 2, nan], [2, 4, nan], [nan, nan, nan]]}),
        (np.diag([0, 0, 1.0]), {"Q": [np.diag([1, -1, 0]), np.diag([0, 0, 1])]}),
        (0 * Q, {"Q": 0, "N": "free", "R": "free"}),
        (np.array([[1e4, 90, 0], [90, 1, 0], [0, 0, 1]]), {"Q": [[nan, 90, 0], [90, 1, 0], [0, 0, nan]]}),
    ],
)
def test_knowledge_that_leaves_little_or_no_interior(weight, known, solver):
    K = reference_gain(A, B, weight, F, T)
    found = ilq_exist(A, B, K, T, solver=solver, **known)
    assert found.residual < 1e-8
    assert relative(reference_gain(A, B, found.Q, found.F, T, found.R, found.N), K) < 1e-8
    assert np.linalg.eigvalsh(found.Q)[0] > -1e-11


@pytest.mark.parametrize("axis", AXES)
def test_a_known_cross_term(axis):
    t, dt = AXES[axis]
    N = np.array([[0.5, 0], [0, 0.2], [-0.3, 0.1]])
    K = reference_gain(A, B, DIAGONAL, F, t, R, N, dt)
    assert ilq_space(A, B, K, t, dt=dt, Q="diag", R=R, N=N).Q == pytest.approx(DIAGONAL, abs=1e-6)
    partly = np.where(N == 0, 0, nan)
    assert ilq_space(A, B, K, t, dt=dt, R=R, N=partly).contains(DIAGONAL, None if t is None else F, R, N)


@pytest.mark.parametrize(
    "known",
    [
        {"Q": [[-1, nan, nan], [nan, nan, nan], [nan, nan, nan]]},
        {"Q": [[1, 3, nan], [3, 1, nan], [nan, nan, nan]]},
        {"R": [[0, nan], [nan, nan]]},
        {"R": [np.diag([1, 0])]},
        {"R": [np.diag([1, -1])]},
        {"Q": [np.full((3, 3), nan)]},
    ],
)
def test_knowledge_that_admits_no_cost_is_refused(known):
    with pytest.raises(InputError, match=next(iter(known))):
        ilq_fit(A, B, reference_gain(A, B, Q, F, T), T, **known)

import copy
import pickle

import numpy as np
import pytest
from scipy import signal, sparse

from cases import INTEGRATOR, A, B, F, Q, T, relative
from ilq import IlqError, InputError, SolverError, ilq_exist, ilq_fit, ilq_forward, ilq_simulate, ilq_space

K = ilq_forward(A, B, Q, F, T).K
GAINS = list(np.moveaxis(K, -1, 0))


def cell(items, shape):
    holder = np.empty(len(items), dtype=object)
    holder[:] = items
    return holder.reshape(shape)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        lambda: (A.tolist(), B.tolist(), K.tolist(), T.tolist()),
        lambda: (np.matrix(A), np.matrix(B), K, np.matrix(T)),
        lambda: (sparse.csr_matrix(A), sparse.coo_array(B), [sparse.csr_array(G) for G in GAINS], T),
        lambda: (A.astype(np.int8), B.astype(bool), K, T[:, None]),
        lambda: (A, B, np.moveaxis(K, -1, 0), T),
        lambda: (A, B, GAINS, T),
        lambda: (A, B, cell(GAINS, (1, -1)), T),
        lambda: (A, B, cell(GAINS, (-1, 1)), T),
        lambda: (A, B, K[..., ::-1], T[::-1]),
        lambda: (A, B, lambda s: GAINS[round(100 * s)], T[::-1]),
        lambda: (A, B, K, T + 1000),
        lambda: (signal.StateSpace(A, B, np.eye(3), np.zeros((3, 2))), K, T),
    ],
)
def test_every_form_gives_one_answer(arguments):
    fit = ilq_fit(*arguments())
    assert relative(fit.K, K) < 1e-10
    assert relative(fit.Q, ilq_fit(A, B, K, T).Q) < 1e-7


def test_single_precision():
    assert ilq_exist(*(X.astype(np.float32) for X in (A, B, K, T))).residual < 1e-6


def test_axes_of_length_one_may_be_dropped():
    single = ilq_forward(*INTEGRATOR, 1, 1, T).K
    for gain in (single[0], single[0].T, single.transpose(1, 0, 2), list(single[0].T)):
        assert ilq_fit(INTEGRATOR[0], [0, 1], gain, T).residual < 1e-12
    assert ilq_exist(INTEGRATOR[0], [[0, 1]], [[1], [2]])
    assert ilq_fit(-1, 2, ilq_forward(-1, 2, 3, 0.5, T).K.ravel(), T).Q == pytest.approx(3)


def test_time_is_last_where_shapes_cannot_tell_but_a_list_holds_gains():
    gains = ilq_forward(A / 3, np.eye(3), Q, F, range(4), dt=1).K
    assert gains.shape == (3, 3, 3)
    assert ilq_exist(A / 3, np.eye(3), gains, dt=1)
    assert ilq_exist(A / 3, np.eye(3), [gains[..., k] for k in range(3)], dt=1)


def test_python_control_objects_and_back():
    control = pytest.importorskip("control")
    plant = control.ss(A, B, np.eye(3), 0)
    for system in (plant, control.c2d(plant, 0.1)):
        gain = control.lqr(system, Q, np.diag([1, 3]))[0]
        found = ilq_exist(system, K=gain, R="free")
        assert found.dt == system.dt
        assert relative(control.lqr(system, found.Q, found.R, found.N)[0], gain) < 1e-8
    with pytest.raises(InputError, match=r"^dt must agree"):
        ilq_exist(plant, gain, dt=0.1)
    with pytest.raises(InputError, match="state-space"):
        ilq_exist(control.tf(1, [1, 1]), 1)


def spoil(X, value):
    X = X.copy()
    X.flat[1] = value
    return X


@pytest.mark.parametrize("routine", [ilq_exist, ilq_space, ilq_fit])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("A", A[:2]),
        ("A", spoil(A, np.nan)),
        ("A", A + 1j),
        ("A", "A"),
        ("A", [[1, 2], [3]]),
        ("B", B.T),
        ("B", np.zeros((3, 0))),
        ("K", K.transpose(1, 0, 2)),
        ("K", spoil(K, np.inf)),
        ("K", K * np.nan),
        ("K", None),
        ("t", T[1:]),
        ("t", None),
        ("t", 1.0),
        ("t", spoil(T, 0)),
        ("t", spoil(T, np.nan)),
        ("dt", -1),
        ("dt", "fast"),
        ("Q", "sparse"),
        ("Q", np.eye(2)),
        ("Q", [1, 2, 3]),
        ("F", -np.eye(3)),
        ("R", np.ones((2, 2))),
        ("N", np.zeros((2, 3))),
        ("solver", 3),
        ("solver_options", "tight"),
        ("max_memory", -1),
    ],
)
def test_bad_input_is_named(routine, name, value):
    with pytest.raises(InputError, match=f"^{name} must") as caught:
        routine(**{"A": A, "B": B, "K": K, "t": T, name: value})
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, IlqError)


@pytest.mark.parametrize(
    ("routine", "keywords"),
    [
        (ilq_exist, {"tol": 0}),
        (ilq_exist, {"tol": np.nan}),
        (ilq_exist, {"method": "ml"}),
        (ilq_fit, {"method": "algebraic"}),
        (ilq_fit, {"select": "best"}),
        (ilq_fit, {"sigma": 0}),
        (ilq_fit, {"sigma": np.ones(7)}),
        (ilq_simulate, {"x0": [1, 2]}),
    ],
)
def test_bad_options_are_named(routine, keywords):
    with pytest.raises(InputError, match=f"^{next(iter(keywords))} must"):
        routine(A, B, K, T, **keywords)


def test_an_unknown_solver_is_refused_with_the_known_ones():
    with pytest.raises(SolverError, match="clarabel"):
        ilq_exist(A, B, K, T, solver="sedumi")


def test_too_large_a_problem_is_refused_with_the_remedy(monkeypatch):
    with pytest.raises(InputError, match=r"needs about .* GB .* max_memory="):
        ilq_fit(np.eye(900), np.ones(900), np.ones(900))
    monkeypatch.setenv("ILQ_MAX_MEMORY", "1e3")
    with pytest.raises(InputError, match="ILQ_MAX_MEMORY"):
        ilq_exist(A, B, K, T)
    assert ilq_exist(A, B, K, T, max_memory=1e9)


@pytest.mark.parametrize("routine", [ilq_exist, ilq_space, ilq_fit])
def test_arguments_stay_untouched_and_results_pickle(routine):
    arguments = {"A": A, "B": B, "K": K, "t": T, "R": np.eye(2), "solver_options": {"tolerance": 1e-8}}
    passed = copy.deepcopy(arguments)
    result = routine(**passed)
    np.testing.assert_equal(passed, arguments)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    with pytest.raises(AttributeError):
        result.Q = Q

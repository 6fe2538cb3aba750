"""Pages from a nonlinear plant, against its derivatives by hand."""

import numpy as np
import pytest

from cases import relative
from ilq import InputError, ilq_fit, ilq_linearize

T = np.linspace(0, 2, 7)
X, U = np.array([3 * np.sin(T), 3 * np.cos(T)]), np.array([T - 1])


def f(x, u):
    return [x[1], u[0] * np.cos(x[0]) - 9.81 * np.sin(x[0]) - 0.1 * x[1] ** 3]


def by_hand(x, u):
    one = np.ones(x.shape[1:])
    A = [[0 * one, one], [-u[0] * np.sin(x[0]) - 9.81 * np.cos(x[0]), -0.3 * x[1] ** 2]]
    return np.array(A), np.array([[0 * one], [np.cos(x[0])]])


@pytest.mark.parametrize(
    "motion", [(X, U), (X, U, T), (X.T, U.T), (X.T, U[0], T), (list(X.T), list(U.T)), (X.tolist(), U[0])]
)
def test_pages_in_any_layout(motion):
    for found, expected in zip(ilq_linearize(f, *motion), by_hand(X, U), strict=True):
        assert found.shape == expected.shape and np.abs(found - expected).max() < 1e-9


def test_one_point_one_input_and_an_input_short():
    assert np.allclose(ilq_linearize(f, X[:, 2], U[0, 2])[0], by_hand(X[:, 2], U[:, 2])[0], atol=1e-9)
    assert np.allclose(ilq_linearize(f, X, 0.5)[0], by_hand(X, 0 * U + 0.5)[0], atol=1e-9)
    assert np.allclose(ilq_linearize(f, X, U[:, :-1], T)[1], by_hand(X, U)[1][..., :-1], atol=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_other_units_and_a_state_at_rest(unit):
    d, x = np.array([unit, 1.0]), X * [[0], [1]]
    A, _ = ilq_linearize(lambda z, u: np.array(f(z / d, u)) * d, x, U)
    assert np.abs(A * (d / d[:, None])[..., None] - by_hand(x, U)[0]).max() < 1e-6


def test_many_turns_a_nearby_kink_and_the_edge_of_a_domain():
    turned = np.array([X[0] + 600, X[1]])
    assert np.abs(ilq_linearize(f, turned, U)[0] - by_hand(turned, U)[0]).max() < 1e-7
    A, B = ilq_linearize(lambda x, u: np.abs(x) + np.sqrt(u), [[1e-3, 1]], [[1, 1e-3]])
    assert np.allclose(A, 1) and np.allclose(B.ravel(), [0.5, 0.5 / np.sqrt(1e-3)])


def test_python_controls_system_gets_the_time():
    control = pytest.importorskip("control")
    system = control.nlsys(lambda t, x, u, params: (1 + t) * np.array(f(x, u)), states=2, inputs=1)
    assert relative(ilq_linearize(system, X, U, T)[0], (1 + T) * by_hand(X, U)[0]) < 1e-9


def test_drakes_pendulum_from_its_equations(data):
    case = np.load(data / "varying" / "drake_pendulum.npz")
    # Drake's default pendulum: 1 kg on 0.5 m, with a damping of 0.1.
    rates = lambda x, u: [x[1], (u[0] - 0.1 * x[1] - 9.81 * 0.5 * np.sin(x[0])) / 0.25]  # noqa: E731
    A, B = ilq_linearize(rates, case["x_ref"], case["u_ref"], case["t"])
    assert relative(A, case["A"]) < 1e-9
    assert relative(ilq_fit(A, B, case["K"], case["t"], Q="diag", R=case["R"]).Q, case["Q"]) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, X, U), "f must be a function"),
        ((lambda x, u: [1, 2, 3], X, U), "one number for each of the 2 states"),
        ((lambda x, u: [np.nan, 0], X, U), "at sample 0 must be finite"),
        ((lambda x, u: np.sqrt(x), [0, 1], 0), "must have a derivative"),
        ((f, X, U, T[:-2]), "x and u must have shapes"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        ilq_linearize(*arguments)


@pytest.mark.parametrize("rate", [1e-6, 1e-9, 1e-11])
def test_a_trimmed_point_that_is_all_but_at_rest(rate):
    A, _ = ilq_linearize(lambda x, u: [x[1], (u[0] - 0.3 * x[1]) / 1.5 - 9.81], [2, rate], 1.5 * 9.81)
    assert np.allclose(A, [[0, 1], [0, -0.2]], rtol=0, atol=1e-10)


def test_a_function_of_three_arguments_is_refused():
    with pytest.raises(InputError, match="f must be a function f"):
        ilq_linearize(lambda t, x, u: x, X, U)

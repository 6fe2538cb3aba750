"""Observers, through their dual regulators."""

import numpy as np
import pytest
import scipy.linalg as sl
from scipy import signal
from scipy.integrate import solve_ivp

from cases import definite, random_plant, relative, reported
from ilq import IlqWarning, InputError, ilq_dual, ilq_exist, ilq_fit, ilq_space
from varying import pages, wavy

RANDOM = np.random.default_rng(0)
A, C = (X.T for X in random_plant(RANDOM, 3, 2))
W, V, P0 = np.diag([2.0, 0.5, 1]), definite(RANDOM, 2), definite(RANDOM, 3)
A_OF, B_OF = wavy(RANDOM, 3, 2)


def C_OF(s):
    return B_OF(s).T


def steady_filter():
    P = sl.solve_discrete_are(A.T, C.T, W, V)
    return P @ C.T @ np.linalg.inv(C @ P @ C.T + V)


@pytest.mark.parametrize("case", reported("observer"))
def test_public_observers_have_their_noise_in_the_space(case):
    dual = ilq_dual(case["A"], case["C"], case["L"], form=case["form"])
    assert ilq_space(*dual, dt=case["dt"], R=case["V"]).contains(case["W"])


def test_the_three_steady_forms():
    continuous, M = sl.solve_continuous_are(A.T, C.T, W, V) @ C.T @ np.linalg.inv(V), steady_filter()
    for L, form, dt in ((continuous, "predictor", 0), (A @ M, "predictor", 1), (M, "filter", 1)):
        assert relative(ilq_fit(*ilq_dual(A, C, L, form=form), Q="diag", R=V, dt=dt).Q, W) < 1e-8
    system = signal.StateSpace(A, C.T, C, np.zeros((2, 2)))
    assert all(map(np.array_equal, ilq_dual(system, continuous), (A.T, C.T, continuous.T)))


def test_python_controls_dlqe_gives_the_predictors_gain():
    control = pytest.importorskip("control")
    assert relative(control.dlqe(A, np.eye(3), C, W, V)[0], A @ steady_filter()) < 1e-9


def test_the_wrong_form_can_be_optimal_for_other_noise():
    # For a = 0.9 and unit noises, the variance solves p = 0.81 p / (1 + p) + 1.
    p = np.roots([1, -0.81, -1]).max()
    assert ilq_exist(*ilq_dual(0.9, 1, p / (1 + p), form="filter"), dt=1).Q.item() == pytest.approx(1)
    assert ilq_exist(*ilq_dual(0.9, 1, p / (1 + p)), dt=1).Q.item() > 1.4


@pytest.mark.parametrize("form", ["constant", "functions", "pages", "falling"])
def test_a_kalman_bucy_gain_gives_the_noise_and_the_first_covariance(form):
    t = 1 + 2 * np.linspace(0, 1, 121) ** 1.5
    a, c = (lambda s: A, lambda s: C) if form == "constant" else (A_OF, C_OF)

    def slope(s, p):
        P = p.reshape(3, 3)
        return (a(s) @ P + P @ a(s).T + W - P @ c(s).T @ np.linalg.solve(V, c(s) @ P)).ravel()

    path = solve_ivp(slope, t[[0, -1]], P0.ravel(), "DOP853", dense_output=True, rtol=1e-12, atol=1e-14).sol
    L, times = (
        (lambda s: path(s).reshape(3, 3) @ c(s).T @ np.linalg.inv(V)),
        t[::-1] if form == "falling" else t,
    )
    observer = {"constant": (A, C, pages(L, t)), "functions": (a, c, L)}.get(form) or [
        pages(X, times) for X in (a, c, L)
    ]
    dual = ilq_dual(*observer, times)
    fit = ilq_fit(*dual, Q="diag", R=V)
    assert max(relative(fit.Q, W), relative(fit.F, P0)) < 1e-5 and np.allclose(dual[3], 4 - t[::-1])


@pytest.mark.parametrize("form", ["predictor", "filter"])
@pytest.mark.parametrize("given", ["functions", "steps", "times", "no t"])
def test_a_discrete_filter_on_a_varying_plant(form, given):
    t, P, gains = 0.5 * np.arange(11), P0, []
    for s in t[:-1]:
        M = P @ C_OF(s).T @ np.linalg.inv(C_OF(s) @ P @ C_OF(s).T + V)
        gains.append(M if form == "filter" else A_OF(s) @ M)
        P = A_OF(s) @ (P - M @ C_OF(s) @ P) @ A_OF(s).T + W
    plant = (
        (A_OF, C_OF)
        if given == "functions"
        else [pages(X, t if given == "times" else t[:-1]) for X in (A_OF, C_OF)]
    )
    fit = ilq_fit(*ilq_dual(*plant, gains, None if given == "no t" else t, form=form), R=V, dt=0.5)
    assert max(relative(fit.Q, W), relative(fit.F, P0)) < 1e-7


def test_a_filters_gain_needs_an_invertible_A():
    for singular in (np.diag([1.0, 0]), [[1, -1], [1, -1]], [[0.3, 0.1], [0.9, 0.3]]):
        with pytest.raises(InputError, match="singular"):
            ilq_dual(singular, [1, 0], [0.5, 0.1], form="filter")
    with pytest.warns(IlqWarning, match="nearly singular"):
        ilq_dual(np.diag([1, 1e-9]), [1, 1], [0.5, 0.1], form="filter")
    assert ilq_dual([[1, 1e8], [0, 1]], [1, 0], [0.5, 0], form="filter")[2].tolist() == [[0.5, 0]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, C.T, C.T), r"C must have shape \(outputs, 3\)"),
        ((A, C, C), r"L must have shape \(3, 2\)"),
        ((A, C, C.T, np.arange(5.0)), "leave t out for a constant gain"),
        ((A_OF, C, C.T), "callable A"),
        ((A, C, [C.T] * 3, [0, 1, 3, 4]), "every step"),
        (([A] * 7, C, [C.T] * 4), "A must have a page for each of the 4 gains"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        ilq_dual(*arguments)

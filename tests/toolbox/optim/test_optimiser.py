"""Levenberg-Marquardt, the multistart and the watchdog, on plain problems with known minima."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import least_squares

import ilq._optim.levenberg_marquardt as lm
from ilq._optim.lmi import Lmi, Spectrahedron
from ilq._optim.multistart import multistart, watchdog
from ilq._optim.objective import Jacobian, Point
from ilq._optim.quadratic import compress
from ilq._optim.session import Session

TIMES = np.linspace(0, 3, 40)


@dataclass
class Curve:
    """Data and a function of parameters that must not be negative, with its Jacobian by complex steps."""

    function: object
    data: np.ndarray
    size: int = 2
    jacobians: int = 0
    calls: int = 0

    def __post_init__(self):
        eye = np.eye(self.size)
        self.params = Spectrahedron(
            [Lmi(0 * eye, eye[:, None] * eye, slice(0, self.size))], np.ones(self.size)
        )
        self.scale, self.count = np.linalg.norm(self.data), len(self.data)

    def evaluate(self, theta):
        self.calls += 1
        return Point(theta, self.data - self.function(theta), None)

    def rows(self, point):
        return np.array([self.function(point.theta + 1e-30j * e).imag * 1e30 for e in np.eye(self.size)])

    def linearise(self, point, precise):
        self.jacobians += 1
        quadratic = compress([(self.rows(point), point.misfit)], np.eye(self.size), precise)
        return Jacobian(quadratic, self.rows(point).dot, lambda other: self.rows(other).dot)

    def refined(self, start, session=None, **options):
        return lm.refine(self, self.evaluate(np.array(start, float)), session or Session(), **options)


def decay(theta):
    return theta[0] * np.exp(-theta[1] * TIMES)


def test_exact_data_are_fitted_to_round_off():
    curve, session = Curve(decay, decay([3, 0.7])), Session()
    found = curve.refined([0.1, 5], session)
    assert found.stop is lm.AT_ROUND_OFF
    assert found.point.theta == pytest.approx([3, 0.7], rel=1e-11)
    assert session.evaluations == curve.calls - 1


@pytest.mark.parametrize("rate", [0.7, -0.2])
@pytest.mark.parametrize("seed", range(4))
def test_noisy_data_reach_scipys_minimum_inside_or_on_the_boundary(rate, seed):
    curve = Curve(decay, decay([3, rate]) + 0.05 * np.random.default_rng(seed).normal(size=len(TIMES)))
    found = curve.refined([1, 1])
    true = least_squares(lambda theta: curve.data - decay(theta), [1, 1], bounds=(0, np.inf), xtol=1e-14)
    assert found.stop is lm.AT_MINIMUM
    assert found.point.theta == pytest.approx(true.x, abs=1e-4)
    assert found.point.theta[1] >= 0


def test_a_jacobian_from_nearby_serves_while_the_misfit_collapses():
    curve = Curve(decay, decay([3, 0.7]))
    start = curve.evaluate(np.array([3.001, 0.7002]))
    found = lm.refine(curve, start, Session(), curve.linearise(start, False))
    assert found.point.size < 1e-12 * curve.scale
    assert curve.jacobians == 1


def test_each_failure_is_named():
    curve = Curve(decay, decay([3, 0.7]))
    assert curve.refined([0.1, 5], max_steps=2).stop is lm.STEP_LIMIT
    starved = Session("clarabel", {"time_limit": 1e-9}, polish=False)
    assert Curve(decay, decay([3, -0.2])).refined([1, 1], starved).stop in (lm.NO_STEP, lm.NO_PROGRESS)
    rows, curve.rows = curve.rows, lambda point: -rows(point)
    assert curve.refined([1, 1]).stop is lm.NO_DESCENT
    curve.rows = lambda point: np.inf + rows(point)
    assert curve.refined([1, 1]).stop is lm.NO_JACOBIAN


def test_the_watchdog_follows_a_valley_that_plain_steps_crawl_along():
    def rosenbrock(theta):
        return np.array([1e4 * (theta[1] - theta[0] ** 2), theta[0]])

    curve = Curve(rosenbrock, np.array([0.0, 3.0]))
    crawled = curve.refined([0.1, 0.01])
    assert crawled.stop is lm.NO_PROGRESS
    assert watchdog(curve, crawled, Session()).point.theta == pytest.approx([3, 9])


def test_the_multistart_keeps_the_best_and_draws_no_more_than_it_needs():
    curve = Curve(lambda theta: np.sin(theta[0] * TIMES), np.sin(6 * TIMES) + 0.01, size=1)
    starts = iter([1, 5.8, 12, 6.3, 3])
    best = multistart(curve, (curve.refined([s]) for s in starts), lambda tally: tally.agreeing == 2)
    assert best.point.theta == pytest.approx([6], abs=1e-2)
    assert list(starts) == [3]
    assert multistart(curve, [], lambda tally: False) is None

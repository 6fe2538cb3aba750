"""The Hamiltonian stepper and the spline, against SciPy."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from cases import definite, random_plant, relative
from ilq._lq.hamiltonian import Stepper
from ilq._lq.mesh import interpolate


@pytest.mark.parametrize("length", [0.0, 1e-6, 0.3, 4.0])
def test_a_stack_of_costs_steps_as_each_hamiltonians_exponential_does(length):
    random = np.random.default_rng(0)
    (A, B), Qs = random_plant(random, 3, 2), np.array([definite(random, 3) * size for size in (0.01, 1, 3)])
    (E, W, G), left = Stepper((A + 0 * Qs, B @ B.T + 0 * Qs, Qs), False).maps(np.array([length]))
    assert not left.any()
    for k, Q in enumerate(Qs):
        start = random.normal(size=6)
        end = expm(np.block([[A, -B @ B.T], [-Q, -A.T]]) * length) @ start
        scale = np.abs(end).max()
        assert E[0, k] @ start[:3] - W[0, k] @ end[3:] == pytest.approx(end[:3], abs=1e-12 * scale)
        assert G[0, k] @ start[:3] + E[0, k].T @ end[3:] == pytest.approx(start[3:], abs=1e-12 * scale)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 60])
def test_smooth_samples_get_the_not_a_knot_spline(count):
    t = np.cumsum(np.random.default_rng(count).uniform(0.5, 1.5, count)) / count
    values, at = np.exp(np.outer(t, [1, -0.5])), np.linspace(t[0], t[-1], 101)
    assert relative(interpolate(t, values, at), CubicSpline(t, values)(at)) < 1e-14

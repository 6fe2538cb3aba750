"""The gain's Jacobian and its adjoint, against finite differences."""

import numpy as np
import pytest

from cases import AXES, definite, random_plant, relative
from ilq import ilq_forward
from ilq._lq.system import Plant
from ilq._models.gain import gain_model
from ilq._optim.session import Session
from ilq._parse.gains import check_gains
from ilq._parse.weights import check_known


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("skewed", [False, True])
def test_jacobian_and_adjoint_match_finite_differences(axis, skewed):
    random, (t, dt) = np.random.default_rng(0), AXES[axis]
    A, B = random_plant(random, 4, 2)
    if skewed:  # Close unstable modes, which need the change of axes.
        A, B, t = np.diag(np.linspace(1.5, 2.1, 4)), np.ones((4, 1)), None if t is None else 3 * t
    K = ilq_forward(A, B, definite(random, 4), t=t, dt=dt).K
    plant = Plant(A, B, float(dt))
    known = check_known(plant, t is not None, *["free"] * 4)
    model = gain_model(plant, check_gains(K, t, plant).gains, known, Session())
    theta = model.params.centre
    point = model.evaluate(theta)
    steps = 1e-6 * np.eye(len(theta))
    J = (
        np.array(
            [(model.evaluate(theta - s).misfit - model.evaluate(theta + s).misfit).ravel() for s in steps]
        ).T
        / 2e-6
    )
    for precise in (True, False):
        linear = model.linearise(point, precise)
        assert relative(linear.quadratic.R.T @ linear.quadratic.R, J.T @ J) < 1e-3
        assert relative(linear.quadratic.c @ linear.quadratic.R, point.misfit.ravel() @ J) < 1e-3
    if t is not None:
        assert relative(linear.adjoint(point.misfit), linear.quadratic.c @ linear.quadratic.R) < 1e-8

"""The operator and the barrier iteration, against finite differences and the back ends."""

import numpy as np
import pytest

from cases import AXES, definite, random_plant, relative
from ilq import ilq_forward
from ilq._core.arguments import check_plant
from ilq._core.barrier import descend
from ilq._core.cones import Cone
from ilq._core.gains import gain_model
from ilq._core.inputs import check_inputs
from ilq._core.quadratic import Quadratic
from ilq._core.samples import check_gains
from ilq._core.session import Session
from ilq_solvers import Builder, solve


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("skewed", [False, True])
def test_jacobian_and_adjoint_match_finite_differences(axis, skewed):
    random, (t, dt) = np.random.default_rng(0), AXES[axis]
    A, B = random_plant(random, 4, 2)
    if skewed:  # Close unstable modes, which need the change of axes.
        A, B, t = np.diag(np.linspace(1.5, 2.1, 4)), np.ones((4, 1)), None if t is None else 3 * t
    K = ilq_forward(A, B, definite(random, 4), t=t, dt=dt).K
    inputs = check_inputs(
        plant := check_plant(A, B, dt), check_gains(K, t, plant), ("free",) * 4, Session(), None
    )
    model = gain_model(inputs.plant, inputs.gains, inputs.known, inputs.session)
    theta = model.family.centre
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
        assert relative(linear.quadratic.hessian, J.T @ J) < 1e-3
        assert relative(linear.quadratic.c @ linear.quadratic.R, point.misfit.ravel() @ J) < 1e-3
    if t is not None:
        assert relative(linear.adjoint(point.misfit), linear.quadratic.c @ linear.quadratic.R) < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_barrier_agrees_with_a_back_end(seed, solver):
    random = np.random.default_rng(seed)
    R, c = random.normal(size=(12, 8)), 5 * random.normal(size=12)
    stacks = [random.normal(size=(k, order, order)) for k, order in ((8, 4), (3, 2))]
    cones = [Cone("X", np.eye(S.shape[1]), S + S.mT, slice(0, len(S))) for S in stacks]
    zero = np.zeros(8)
    step = descend(Quadratic(R, c, c @ c, True), cones, zero, zero, zero, accuracy=0, floor=1e-11).step
    builder = Builder()
    x, size = builder.variable(8), builder.variable()
    builder.norm_le(R @ x - c, size)
    for cone in cones:
        builder.psd(cone.expression(x))
    builder.minimize(size)
    assert np.linalg.norm(R @ step - c) == pytest.approx(solve(builder.build(), solver).objective, rel=1e-7)
    assert 0 <= min(np.linalg.eigvalsh(cone.at(step))[0] for cone in cones) < 1e-9

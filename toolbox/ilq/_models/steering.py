"""New motion under a known cost and its task, with the input clipped to its limits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import SolverError
from ilq._lq.curves import spline
from ilq._lq.mesh import closing_poles, graded, subdivide
from ilq._lq.system import Plant
from ilq._models.law import Law
from ilq._models.task import Task
from ilq._weights.parametrisation import Parametrisation

# The law is splined on at least so many steps, and on so many for each that follows it.
FEWEST_STEPS, PIECES = 400, 4
ACCURACY = 1e-10


def steered(params: Parametrisation, task: Task, t: Array, x0: Array) -> tuple[Array, Array]:
    """States and inputs in the user's units, as (times, ·, trials), from first states (n, trials)."""
    plant, units, n = params.plant.moving, params.units, params.plant.n
    trials = range(x0.shape[1])
    mesh = t if plant.discrete else _mesh(params, task, t)
    law = Law(params, task, None if params.t is None else mesh)
    K = law.gains(law.solve(np.zeros(0)))
    K = np.broadcast_to(K, (len(mesh) - plant.discrete, *K.shape[1:]))
    base = np.stack([task.base(params.given, t, k) for k in trials], -1)

    def inputs(gain: Array, time: float, x: Array) -> Array:
        u = -gain @ law.extended(x.T).T
        if task.limits is None:
            return u
        room = task.room(params.given, np.full(len(trials), time), np.array(trials)) / units.inputs
        return np.asarray(u.clip(*room.mT))

    start = (x0 - base[0, :n]) / units.state[:, None]
    if plant.discrete:
        x, pages = [start], plant.along(t)
        for k, gain in enumerate(K):
            x.append(pages.page(k).A @ x[k] + pages.page(k).B @ inputs(gain, t[k], x[k]))
    else:
        x, K = [*_integrated(plant, mesh, K, inputs, t, start)], K[np.searchsorted(mesh, t)]
    u = np.array([inputs(*parts) for parts in zip(K, t.tolist(), x, strict=False)])
    return np.array(x) * units.state[:, None] + base[:, :n], u * units.inputs[:, None] + base[: len(u), n:]


def _mesh(params: Parametrisation, task: Task, t: Array) -> Array:
    """Times between which a spline follows the law."""
    mesh = (task.tracking or params.plant).knots(t)
    mesh = subdivide(mesh, np.ceil(np.diff(mesh) / np.ptp(t) * FEWEST_STEPS / PIECES).astype(int))
    if params.t is not None:
        pages, law = params.plant.at(mesh), Law(params, Task(), mesh)
        closed = pages.A - pages.B @ law.solve(np.zeros(0)).K
        mesh = graded(mesh, closing_poles(closed[-1]))
    return np.unique(subdivide(mesh, np.full(len(mesh) - 1, PIECES)))


def _integrated(
    plant: Plant,
    mesh: Array,
    K: Array,
    inputs: Callable[[Array, float, Array], Array],
    t: Array,
    start: Array,
) -> Array:
    from scipy.integrate import solve_ivp

    gain, size = spline(mesh, K), np.abs(start).max() + np.abs(K[..., plant.n :]).max(initial=0) or 1.0

    def rates(time: float, flat: Any) -> Array:
        page, x = plant.at(np.array(time)), flat.reshape(start.shape)
        return np.asarray(page.A @ x + page.B @ inputs(gain.at(np.array(time)), time, x)).ravel()

    path = solve_ivp(
        rates,
        (float(t[0]), float(t[-1])),
        start.ravel(),
        "LSODA",
        t,
        rtol=ACCURACY,
        atol=ACCURACY * size / 100,
        max_step=float(np.ptp(t)) / FEWEST_STEPS * PIECES,
    )
    if not path.success:
        raise SolverError(f"The motion could not be followed ({path.message}); shorten t.")
    return np.asarray(path.y.T.reshape(len(t), *start.shape))

"""The closed loop's motion under a given gain."""

import numpy as np
from scipy.linalg import expm, matrix_balance

from ilq._arrays import Array
from ilq._lq.mesh import collocate, graded, interpolate, stage_times, subdivide
from ilq._lq.system import Plant

PROBES = 200  # The gains whose poles stand for all.
LONGEST_STEP, EVEN_STEPS = 0.2, 4000  # In time constants, for as long as this budget of steps lasts.
VARYING_STEPS = 400  # The fewest for a plant that varies.
GRADED_STEPS = 20000  # The budget for the transient at the start.


def closed_loop_steps(plant: Plant, K: Array, t: Array) -> tuple[Array, Array]:
    """The closed loop's transitions over a mesh that holds ``t``, and that mesh."""
    plant = plant.moving
    pages = plant.along(t)
    closed = pages.A - pages.B @ K
    if plant.discrete:
        return np.broadcast_to(closed, (len(t) - 1, plant.n, plant.n)), t
    _, (d, _) = matrix_balance(np.abs(closed).mean(0), permute=False, separate=True)
    units = d[:, None] / d
    if len(closed) == 1:
        lengths, which = np.unique(np.diff(t), return_inverse=True)
        return np.asarray(expm(lengths[:, None, None] * closed / units))[which] * units, t
    K, mesh = np.broadcast_to(K, (len(t), plant.m, plant.n)), plant.knots(t)
    probes = mesh[np.unique(np.linspace(0, len(mesh) - 1, PROBES).round().astype(int))]
    pages = plant.at(probes)
    poles = np.linalg.eigvals(pages.A - pages.B @ interpolate(t, K, probes)).astype(complex)
    # A plant can vary where it has no pole to show for that.
    fewest = max(VARYING_STEPS * plant.varies // len(mesh), 2)
    pieces = np.ceil(np.diff(mesh) * np.abs(poles).max() / LONGEST_STEP)
    mesh = subdivide(mesh, pieces.clip(fewest, max(EVEN_STEPS // len(mesh), 2)).astype(int))
    mesh = -graded(-mesh[::-1], poles[0], fineness=3, budget=GRADED_STEPS)[::-1]
    between = interpolate(t, K, stage_times(mesh)) * d
    return collocate(plant.in_units(d), mesh, between)[0] * units, mesh

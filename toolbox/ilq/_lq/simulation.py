"""The closed loop's motion under a given gain."""

import numpy as np
from scipy.linalg import expm, matrix_balance

from ilq._arrays import Array
from ilq._lq.mesh import collocate, graded, interpolate, stage_times, subdivide
from ilq._lq.system import Plant

PROBES = 200  # The gains whose poles stand for all.
LONGEST_STEP, EVEN_STEPS = 0.2, 4000  # In time constants, for as long as this budget of steps lasts.
GRADED_STEPS = 20000  # The budget for the transient at the start.


def closed_loop_steps(plant: Plant, K: Array, t: Array) -> tuple[Array, Array]:
    """The closed loop's transitions over a mesh that holds ``t``, and that mesh."""
    closed = plant.A - plant.B @ K
    if plant.discrete:
        return np.broadcast_to(closed, (len(t) - 1, plant.n, plant.n)), t
    _, (d, _) = matrix_balance(np.abs(closed).mean(0), permute=False, separate=True)
    units = d[:, None] / d
    if len(K) == 1:
        lengths, which = np.unique(np.diff(t), return_inverse=True)
        return np.asarray(expm(lengths[:, None, None] * closed / units))[which] * units, t
    probes = np.unique(np.linspace(0, len(K) - 1, PROBES).round().astype(int))
    poles = np.linalg.eigvals(closed[probes]).astype(complex)
    pieces = np.ceil(np.diff(t) * np.abs(poles).max() / LONGEST_STEP).clip(2, max(EVEN_STEPS // len(t), 2))
    mesh = subdivide(t, pieces.astype(int))
    mesh = -graded(-mesh[::-1], poles[0], fineness=3, budget=GRADED_STEPS)[::-1]
    between = interpolate(t, K, stage_times(mesh)) * d
    balanced = Plant(plant.A / units, plant.B / d[:, None], 0.0)
    return collocate(balanced, mesh, between)[0] * units, mesh

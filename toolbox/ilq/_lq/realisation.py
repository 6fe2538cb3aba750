"""From a plant as the user states it to the one whose plain, undiscounted problem has the same gains."""

from dataclasses import replace

import numpy as np

from ilq._arrays import Array
from ilq._lq.curves import Curve, spline
from ilq._lq.hold import held
from ilq._lq.system import Plant, Stated


def realise(stated: Stated, timed: bool, t: Array | None, curve: Curve | None = None) -> Plant:
    """The plant over the horizon ``t``. Between continuous pages it follows ``curve``, or their spline."""
    A, B, dt, discount, hold = stated
    plant = Plant(A, B, dt, timed)
    if max(A.ndim, B.ndim) > 2:
        pages, n = side_by_side(A, B), A.shape[-1]
        if curve is None and t is not None and not dt and len(pages) == len(t):
            curve = spline(t, pages)
        times, pages, bends = (t, pages, None) if curve is None else curve[:3]
        if t is not None and (pages == pages[0]).all() and (bends is None or not bends.any()):
            plant = Plant(pages[0, :, :n], pages[0, :, n:], dt, timed)
        else:
            plant = Plant(
                pages[..., :n], pages[..., n:], dt, timed, times, bends, bool(curve and curve.interpolated)
            )
    with np.errstate(all="ignore"):
        plant = plant.discounted(discount or 1.0) if hold is None else held(plant, hold, discount or 1.0, t)
    plain = max(A.ndim, B.ndim) == 2 and discount is None and hold is None
    return plant if plain else replace(plant, stated=stated)


def side_by_side(A: Array, B: Array) -> Array:
    """[A B], with a matrix repeated beside pages."""
    lead = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    return np.concatenate([np.broadcast_to(X, (*lead, *X.shape[-2:])) for X in (A, B)], -1)


def rival(plant: Plant, smooth: bool) -> Plant:
    """Another plant with the same pages: one that is as good a guess if ``smooth``, and else straight lines.

    With enough pages the smooth one is the quintic spline, and differs from the cubic by that one's error.
    """
    assert plant.stated is not None and plant.t is not None
    pages = side_by_side(plant.stated.A, plant.stated.B)
    degree = 1 if not smooth else 5 if len(pages) > 5 else int(len(pages) > 2)
    return realise(plant.stated, plant.timed, plant.t, spline(plant.t, pages, degree))

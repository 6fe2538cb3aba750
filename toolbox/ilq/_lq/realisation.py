"""From a plant as the user states it to the one whose plain, undiscounted problem has the same gains."""

from dataclasses import replace

import numpy as np

from ilq._arrays import Array
from ilq._lq.curves import Curve, spline
from ilq._lq.hold import held
from ilq._lq.system import Plant, Stated

QUINTIC = 5
ONE_SIDED = 10.0  # At an end, a smooth plant that speeds up looks like a jump, so it takes this much more.
STANDS_OUT = 3.0  # A slope is a jump if it departs by this many times the change of those around it.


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


def rival(plant: Plant, degree: int | None = None) -> Plant:
    """Another plant with the same pages: the spline of this ``degree``, by default one as good as the cubic.

    With enough pages that is the quintic, which differs from the cubic by that one's error. Where the pages
    jump, it also jumps early, since nothing says when.
    """
    assert plant.stated is not None and plant.t is not None
    t, pages = plant.t, side_by_side(plant.stated.A, plant.stated.B)
    if degree is not None or len(t) <= QUINTIC:
        return realise(
            plant.stated, plant.timed, t, spline(t, pages, int(len(t) > 2) if degree is None else degree)
        )
    curve, h = spline(t, pages, QUINTIC), np.diff(t)[:, None, None]
    jumps = h * _spikes(np.diff(pages, axis=0) / h)
    curve.bends[:, 0] += 3 * jumps
    curve.bends[:, 1] -= 3 * jumps
    return realise(plant.stated, plant.timed, t, curve)


def _spikes(slopes: Array) -> Array:
    """How far each slope stands out from both its neighbours, where the next ones out make that unlikely."""
    padded = np.concatenate(
        [2 * slopes[1:2] - slopes[2:3]] * 2 + [slopes] + [2 * slopes[-2:-1] - slopes[-3:-2]] * 2
    )
    before, after, steps = padded[1:-3], padded[3:-1], np.abs(np.diff(padded, axis=0))
    excess = slopes - slopes.clip(np.minimum(before, after), np.maximum(before, after))
    usual = np.maximum(steps[:-3], steps[3:])
    usual[[0, -1]] *= ONE_SIDED
    return np.asarray(excess * (np.abs(excess) > STANDS_OUT * usual))

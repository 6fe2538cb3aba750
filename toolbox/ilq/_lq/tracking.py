"""Tracking a reference r, as the regulation of a plant with one more state.

The error e = x − r obeys the plant with the known forcing Ar − ṙ, or Arₖ − rₖ₊₁. That is a column of A for a
state that stays 1, and the cost on e and u is then a plain one. The gain on that state is the anticipation.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from ilq._arrays import Array
from ilq._lq.curves import DEGREE, Curve
from ilq._lq.realisation import realise, side_by_side
from ilq._lq.system import Plant, Stated

INSIDE = (chebpts1(DEGREE + 1) + 1) / 2  # The ends of a piece are left out, since ṙ may jump there.


def tracking_plant(
    plant: Plant, reference: Curve, t: Array, discount: float | None, hold: float | None
) -> Plant:
    """The plant of (x − r, 1) over the horizon ``t``, from one that has no discount or hold yet."""
    n, curve = plant.n, None
    if plant.discrete:
        steps, r = plant.along(t), reference.pages
        pages = _bordered(steps, steps.A @ r[:-1] - r[1:])
        pages[:, n, n] = 1
    else:
        knots = plant.knots(reference.t)
        piece, h = np.searchsorted(reference.t[1:-1], knots[:-1], "right")[:, None], np.diff(knots)[:, None]
        s = (knots[:-1, None] - reference.t[piece] + h * INSIDE) / np.diff(reference.t)[piece]
        (r, rate), inner = reference.within(piece, s), plant.at(knots[:-1, None] + h * INSIDE)
        values = _bordered(inner, inner.A @ r - rate)
        fitted = np.einsum(
            "cp,kpij->kcij", np.linalg.inv(np.vander(INSIDE, increasing=True)), values - values[:, :1]
        )
        pages = values[:, 0] + fitted[:, 0]
        pages = np.concatenate([pages, pages[-1:] + fitted[-1:, 1:].sum(1)])
        curve = Curve(knots, pages, fitted[:, 1:], interpolated=False)
    stated = Stated(pages[..., : n + 1], pages[..., n + 1 :], plant.dt, discount, hold)
    return replace(realise(stated, plant.timed, t, curve), stated=None)


def _bordered(plant: Plant, forcing: Array) -> Array:
    rows = side_by_side(side_by_side(plant.A, forcing), plant.B)
    return np.pad(rows, [*[(0, 0)] * (rows.ndim - 2), (0, 1), (0, 0)])


def displacement(tracking: Plant) -> Array:
    """About how far the forcing moves each state of the error over the whole horizon."""
    forcing = np.abs(tracking.A[..., :-1, -1]).reshape(-1, tracking.n - 1)
    if tracking.bends is None or tracking.t is None:
        return np.asarray(forcing.sum(0))
    middle = tracking.at((tracking.t[1:] + tracking.t[:-1]) / 2).A[:, :-1, -1]
    return np.asarray(np.diff(tracking.t) @ np.maximum(forcing[:-1], np.abs(middle)))

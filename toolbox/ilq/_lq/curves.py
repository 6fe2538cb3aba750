"""What a continuous plant does between its pages: a spline through them, or a function that is followed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy.linalg.lapack import dgebal

from ilq._arrays import TINY, Array, Index, chunks
from ilq._lq.mesh import spline_slopes, subdivide
from ilq._lq.system import since_knot

DEGREE = 6  # Of the pieces that follow a function.
NODES = (chebpts2(DEGREE + 1) + 1) / 2
FEWEST_PIECES, MORE_PIECES = 32, 20_000  # Those to start from, and the most that halving may add.
# Pieces are halved until their last two Chebyshev coefficients are this small a part of an entry, on average
# over time. The error that is left is some hundred times less.
ACCURATE = 3e-10
NOISE = 1e-6  # Under this, an error in most pieces that halving no longer lowers is the function's own noise.
PROGRESS = 0.7  # Halving lowers it if it leaves less than this fraction.
LEAST_ENTRY = 1e-6  # In balanced units, a smaller fraction of the largest entry counts as this much.


class Curve(NamedTuple):
    """[A B], or a column, as ``pages`` at the knots ``t``, with the ``bends`` of ``Plant``.

    Its ``error`` is relative. It is ``interpolated`` if some of it is known only at the pages.
    """

    t: Array
    pages: Array
    bends: Array
    error: float = 0.0
    interpolated: bool = True

    def at(self, times: Array) -> Array:
        k, change = since_knot(self.t, self.bends, times)
        return np.asarray(self.pages[k] + change)

    def within(self, piece: Index, s: Array) -> tuple[Array, Array]:
        """The values and the rates at these fractions of the way along these pieces."""
        orders = np.arange(1, self.bends.shape[1] + 1)
        lower, bends = (s[..., None] ** (orders - 1))[..., None, None], self.bends[piece]
        rates = (orders[:, None, None] * lower * bends).sum(-3) / np.diff(self.t)[piece][..., None, None]
        return self.pages[piece] + s[..., None, None] * (lower * bends).sum(-3), rates


def spline(t: Array, pages: Array, degree: int = 3) -> Curve:
    """The not-a-knot spline of degree 1, 3 or 5 through the pages, or the steps of degree 0."""
    h, rises = np.diff(t)[:, None, None], np.diff(pages, axis=0)
    if degree < 3:
        return Curve(t, pages, degree * rises[:, None])
    if degree > 3:
        from scipy.interpolate import make_interp_spline

        # About its first page, an entry that is constant stays so to the last bit.
        curve, bends = (
            make_interp_spline(t, pages - pages[0], degree),
            np.empty((len(h), DEGREE, *pages.shape[1:])),
        )
        for part in chunks(len(h), bends[0].size):
            bends[part] = _bends(curve(t[:-1][part, None] + h[part, 0] * NODES))
        return Curve(t, pages, bends)
    slopes = spline_slopes(h.ravel(), (rises / h).reshape(len(h), -1)).reshape(pages.shape)
    leaving, arriving = slopes[:-1] * h, slopes[1:] * h
    return Curve(
        t, pages, np.stack([leaving, 3 * rises - 2 * leaving - arriving, leaving + arriving - 2 * rises], 1)
    )


def follow(function: Callable[[Array], Array], t: Array) -> Curve:
    """Polynomial pieces that follow a function of times, [A B] or a column, with a knot at each of ``t``."""
    knots = subdivide(t, np.ceil(np.diff(t) / np.ptp(t) * FEWEST_PIECES).astype(int))
    starts, ends, most = knots[:-1], knots[1:], len(knots) + MORE_PIECES
    values = _sampled(function, starts, ends)
    errors, before = _errors(values, sizes := _entry_sizes(values)), np.inf
    while True:
        shares = errors * (ends - starts) / np.ptp(t)
        total, middles = float(shares.sum()), (starts + ends) / 2
        cut = (shares > ACCURATE / len(shares)) & (starts < middles) & (middles < ends)
        noisy = PROGRESS * before < total < NOISE and cut.mean() > 0.5
        if total <= ACCURATE or noisy or not cut.any() or len(cut) + cut.sum() > most:
            break
        first, last = np.append(starts[cut], middles[cut]), np.append(middles[cut], ends[cut])
        new, before = _sampled(function, first, last), total
        starts, ends = np.append(starts[~cut], first), np.append(ends[~cut], last)
        values, errors = np.concatenate([values[~cut], new]), np.append(errors[~cut], _errors(new, sizes))
    values = values[order := np.argsort(starts)]
    pages = np.concatenate([values[:, 0], values[-1:, -1]])
    return Curve(np.append(starts[order], t[-1]), pages, _bends(values), total, False)


def _sampled(function: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """The values at each piece's nodes, (pieces, nodes, n, n + m)."""
    times = starts[:, None] + (ends - starts)[:, None] * NODES
    times[:, -1] = ends
    distinct, which = np.unique(times, return_inverse=True)
    return function(distinct)[which.reshape(times.shape)]


def _entry_sizes(values: Array) -> Array:
    """The size of each entry over time; one that is round-off beside the others is given more."""
    sizes, n = np.abs(values).max((0, 1)), values.shape[2]
    if sizes.shape[1] <= n:
        return np.asarray(np.maximum(sizes, LEAST_ENTRY * sizes.max() + TINY))
    d = dgebal(sizes[:, :n], scale=1)[3]
    balanced = sizes / d[:, None]
    floors = np.append((balanced[:, :n] * d).max() / d, balanced[:, n:].max(0)) * d[:, None]
    return np.asarray(np.maximum(sizes, LEAST_ENTRY * floors + TINY))


def _errors(values: Array, sizes: Array) -> Array:
    last = np.linalg.inv(chebvander(2 * NODES - 1, DEGREE))[-2:]
    return np.asarray(
        (np.abs(np.einsum("cp,kpij->kcij", last, values - values[:, :1])) / sizes).max((1, 2, 3))
    )


def _bends(values: Array) -> Array:
    """The coefficients of the polynomial through each piece's values, from the first power on."""
    inverse = np.linalg.inv(NODES[1:, None] ** np.arange(1, DEGREE + 1))
    return np.asarray(np.einsum("cp,kpij->kcij", inverse, values[:, 1:] - values[:, :1]))

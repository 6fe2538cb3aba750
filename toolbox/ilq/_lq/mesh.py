"""Continuous time between the samples: where to put extra nodes, the gain there, and the motion."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgtsv

from ilq._arrays import Array, chunks
from ilq._lq.system import Plant

# Three-stage Gauss collocation has order 6 and keeps quadratic invariants, so a constant cost-to-go
# is exact at any step, however stiff the plant.
_ROOT = np.sqrt(15.0)
STAGES = np.array([0.5 - _ROOT / 10, 0.5, 0.5 + _ROOT / 10])
WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
TABLEAU = np.array(
    [
        [5 / 36, 2 / 9 - _ROOT / 15, 5 / 36 - _ROOT / 30],
        [5 / 36 + _ROOT / 24, 2 / 9, 5 / 36 - _ROOT / 24],
        [5 / 36 + _ROOT / 30, 2 / 9 + _ROOT / 15, 5 / 36],
    ]
)
MAX_NODES, PROBES = 2000, 200  # The nodes that grading adds by default, and the times that place them.
SHORTEST_STEP = 1e-11  # As a fraction of the times themselves, which hold no more digits.
GRADING = 0.25  # A step is at most this fraction of its distance from the end.
SLACK = 0.01  # An interval is not cut for needing this much of a node more.
DECAYED = 12  # The time constants after which a decaying mode no longer matters.
OVERFLOWED = 300  # Those after which a growing one nears overflow.
EVEN_STEP = 0.5  # The time constants of a varying loop over which collocation keeps eight digits.
DECAYING_STEPS = 8  # So many even steps in an interval do as well for any mode that only decays.
SETTLING = 2.5  # Steps that grow by this factor damp every fast mode, which one long step would not.


def graded(t: Array, poles: NDArray[Any], *, fineness: float = 1.0, budget: int = MAX_NODES) -> Array:
    """``t`` with the nodes added that resolve a transient which starts at its last time.

    Steps grow geometrically away from the end, from the time scale of the fastest pole, and follow
    each oscillating or growing mode for as long as it lasts. About ``budget`` nodes are added at most.
    """
    fastest = float(np.abs(poles).max()) * fineness
    if fastest * np.diff(t).max() <= 0.5:
        return t
    back = t[-1] - t[::-1]
    shortest = max(0.5 / fastest, SHORTEST_STEP * max(abs(t[0]), abs(t[-1])))
    probe = np.union1d(back, np.geomspace(min(shortest, back[-1]), back[-1], PROBES)[:-1])
    middle = (probe[1:] + probe[:-1]) / 2
    density = 1 / np.maximum(shortest, GRADING / fineness * middle)
    for pole in np.unique(poles[(poles.imag > 0) | (poles.real > 0)]):
        lasting = np.abs(pole.real) * middle < (DECAYED if pole.real < 0 else OVERFLOWED)
        density = np.maximum(density, lasting * fineness * (pole.imag if pole.real < 0 else abs(pole)))
    nodes = np.concatenate([[0], np.cumsum(density * np.diff(probe))])
    marks = np.interp(back, probe, nodes)
    need = np.diff(marks)
    pieces = np.ceil(need * min(1.0, budget / max(np.floor(need).sum(), 1)) - SLACK).clip(1).astype(int)
    added = np.interp(subdivide(marks, pieces), nodes, probe)
    inside = np.ones(len(added), dtype=bool)
    inside[np.concatenate([[0], np.cumsum(pieces)])] = False
    return np.union1d(t, t[-1] - added[inside])


def closing_poles(closed: Array) -> NDArray[Any]:
    """The poles of a loop near T, as if they decayed: it has not closed yet, so no growth there lasts."""
    poles = np.linalg.eigvals(closed)
    return np.asarray(-np.abs(poles.real) + 1j * poles.imag)


def followed(t: Array, closed: Array) -> Array:
    """``t`` with the nodes added that follow a loop which varies; ``closed`` holds it at each time.

    What is stiff settles just after each time, so there the steps grow geometrically from its time scale.
    Even ones follow the rest, with about MAX_NODES at most beyond a few for each interval.
    """
    h = np.diff(t)
    spans = h * speeds(closed, h, EVEN_STEP)
    pieces = np.ceil(spans / EVEN_STEP).clip(1)
    if (stiff := pieces > DECAYING_STEPS).any():
        poles = np.linalg.eigvals(closed[:-1][stiff])
        lasting = np.abs(poles) * (poles.real * h[stiff, None] > -DECAYED)
        pieces[stiff] = np.ceil(
            h[stiff] * (lasting * (np.abs(poles.imag) > -poles.real)).max(1) / EVEN_STEP
        ).clip(DECAYING_STEPS)
    pieces = pieces.clip(1, DECAYING_STEPS + MAX_NODES // len(t)).astype(int)
    mesh, spans = subdivide(t, pieces), spans / pieces
    depths = np.ceil(np.log(np.maximum(spans / EVEN_STEP, 1)) / np.log(SETTLING)).astype(int)
    interval = np.repeat(np.arange(len(spans)), depths)
    depth = np.arange(len(interval)) - np.repeat(np.cumsum(depths) - depths, depths) + 1
    offsets = (np.diff(t) / pieces)[interval] / SETTLING**depth
    return np.union1d(mesh, (t[interval] + offsets)[offsets > SHORTEST_STEP * np.abs(t).max()])


def speeds(closed: Array, steps: Array, slow: float) -> Array:
    """The fastest pole at either end of each step; only a bound on it where a step times that is ``slow``."""
    fastest = np.sqrt(np.linalg.norm(closed @ closed, axis=(1, 2)))
    doubt = fastest * np.maximum(np.append(steps, 0), np.append(0, steps)) > slow
    fastest[doubt] = np.abs(np.linalg.eigvals(closed[doubt])).max(axis=1, initial=0)
    return np.asarray(np.maximum(fastest[:-1], fastest[1:]))


def subdivide(t: Array, pieces: NDArray[Any]) -> Array:
    """``t`` with each interval cut into its number of equal pieces."""
    interval = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(interval)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(t[interval] + within * (np.diff(t) / pieces)[interval], t[-1])


def stage_times(mesh: Array) -> Array:
    """The collocation points, (intervals, 3)."""
    return np.asarray(mesh[:-1, None] + np.diff(mesh)[:, None] * STAGES)


def interpolate(t: Array, values: Array, at: Array) -> Array:
    """A cubic spline through ``values`` (time first), with slopes limited so that it cannot ring.

    A slope may not exceed three times the secants on its calmer side. That leaves smooth data alone,
    and keeps noise, or a transient that the samples miss, from spreading.
    """
    y, h = values.reshape(len(t), -1), np.diff(t)[:, None]
    secants = np.diff(y, axis=0) / h
    sizes = np.abs(secants)
    pairs = np.maximum(sizes[:-1], sizes[1:]) if len(t) > 2 else sizes
    padded = np.concatenate([pairs[:1], pairs[:1], pairs, pairs[-1:], pairs[-1:]])
    limit = 3 * np.minimum(padded[: len(t)], padded[2 : len(t) + 2])
    slopes = np.clip(spline_slopes(h[:, 0], secants), -limit, limit)
    leaving, arriving = slopes[:-1] - secants, slopes[1:] - secants
    curve = np.empty((at.size, y.shape[1]))
    for part in chunks(*curve.shape):
        times = at.ravel()[part]
        k = np.clip(np.searchsorted(t, times, "right") - 1, 0, len(t) - 2)
        s = (times - t[k])[:, None] / h[k]
        bend = (1 - s) * leaving[k] - s * arriving[k]
        curve[part] = y[k] + s * h[k] * (secants[k] + (1 - s) * bend)
    return curve.reshape(*at.shape, *values.shape[1:])


def spline_slopes(h: Array, secants: Array) -> Array:
    """Those of the not-a-knot spline. SciPy's own takes several times as long, in each step of a fit."""
    if len(h) < 3:
        bend = (secants[-1] - secants[0]) / h.sum()
        return np.asarray(secants[0] + np.outer(2 * np.append(0, h.cumsum()) - h[0], bend))
    (a, b), (y, z), before, after = h[:2], h[-2:], h[:-1, None], h[1:, None]
    first = ((3 * a + 2 * b) * b * secants[0] + a**2 * secants[1]) / (a + b)
    last = ((3 * z + 2 * y) * y * secants[-1] + z**2 * secants[-2]) / (y + z)
    right = np.concatenate([[first], 3 * (after * secants[:-1] + before * secants[1:]), [last]])
    diagonal = np.concatenate([[b], 2 * (h[:-1] + h[1:]), [y]])
    return np.asarray(dgtsv(np.append(h[1:], y + z), diagonal, np.append(a + b, h[:-1]), right)[3])


def collocate(plant: Plant, mesh: Array, K: Array, out: Array | None = None) -> tuple[Array, Array]:
    """Transitions of ẋ = (A − BK)x across each interval, and from its start to each of its stages.

    ``K`` is the gain at ``stage_times(mesh)``. The results have shapes (intervals, n, n) and
    (intervals, 3, n, n); the second is written into ``out`` if that is given.
    """
    n, h, times = plant.n, np.diff(mesh), stage_times(mesh)
    across, stages = np.empty((len(h), n, n)), np.empty((len(h), 3, n, n)) if out is None else out
    start, ends = np.tile(np.eye(n), (3, 1)), np.linalg.solve(TABLEAU.T, WEIGHTS)
    for part in chunks(len(h), 9 * n * n):
        pages = plant.at(times[part])
        rates = (pages.B @ K[part] - pages.A) * h[part, None, None, None]
        rows = rates.transpose(0, 2, 1, 3).reshape(-1, 1, n, 3 * n)
        system = (np.repeat(TABLEAU, n, axis=1)[:, None] * rows).reshape(-1, 3 * n, 3 * n)
        system += np.eye(3 * n)
        stages[part] = solved = np.linalg.solve(system, start).reshape(-1, 3, n, n)
        across[part] = (ends @ solved.reshape(-1, 3, n * n)).reshape(-1, n, n)
    across += (1 - ends.sum()) * np.eye(n)
    return across, stages

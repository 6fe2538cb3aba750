"""The cost-to-go for each entry of the weights at once, as sums of products of the loop's motion.

P_k = Σ H'WH over the quadrature nodes from k on, where H maps x_k to (x, u) at a node. For every entry of W
together P has n⁴/2 numbers, and a step of its recursion costs n⁵. So time is cut into windows, and P is
formed only at their ends. Within one the nodes are kept as their factors H, which a step moves for n³ each.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ilq._arrays import CHUNK_ENTRIES, Array, Index

MAX_DOUBLINGS = 64  # Of the number of terms in a steady sum.
DECAYED = 1e-10  # It ends when the transition is this small, since its square is all that is left out.
# A window has so many nodes, or one for so many entries of W; but its factors take at most this many times
# the room of P, or of a chunk.
WINDOW_NODES, ENTRIES_PER_NODE, WINDOW_ROOM = 18, 6, 2
RUN_ENTRIES = 2**17  # Windows are taken together until theirs have so many, which stay in the cache.


class Run(NamedTuple):
    """The cost-to-go at the ``times``, as ``rows`` that act on the state at each.

    They are the transition to T, the transition to the end of its ``window``, and the factors of the nodes
    between. ``P`` holds what lies beyond each window, if anything, laid out (windows, n, entries, n).
    """

    times: Index
    rows: Array
    window: Index
    P: Array | None

    def only(self, times: Index) -> "Run":
        """At some of its times."""
        if len(times) == len(self.times):
            return self
        return Run(times, self.rows[own := times - self.times[0]], self.window[own], self.P)

    def between(self, X: Array, Y: Array, stage: tuple[Index, Index], height: int, out: Array) -> None:
        """out[i, k] = L'P_k M for each entry i of W, of this ``height``; X is rows @ L, and Y rows @ M."""
        count, n = len(X), Y.shape[2]
        left, right = (Z[:, 2 * n :].reshape(count, -1, height, Z.shape[2]) for Z in (X, Y))
        paired(left, right, *stage, out)
        if self.P is not None:
            P = self.P.reshape(len(self.P), n, -1)
            half = X[:, n : 2 * n].mT @ (P if len(P) == 1 else P[self.window])
            whole = half.reshape(count, -1, n) @ Y[:, n : 2 * n]
            out += whole.reshape(count, X.shape[2], -1, n).transpose(2, 0, 1, 3)


def steady_run(Phi: Array, Z: Array, a: Index, b: Index) -> Run:
    """The one time of an interval that repeats for ever, by doubling."""
    n, only = len(Phi), np.zeros(1, int)
    P = np.empty((1, n, len(a), n))
    paired(Z[None], Z[None], a, b, P.transpose(2, 0, 1, 3))
    for _ in range(MAX_DOUBLINGS):
        P[0] += _congruence(P[0], Phi)
        Phi = Phi @ Phi
        if not np.abs(Phi).max() > DECAYED:
            break
    return Run(only, np.eye(2 * n, n, -n)[None], only, P)


def runs(Phi: Array, Z: Array, last: Array, a: Index, b: Index) -> Iterator[Run]:
    """The times of a finite horizon, from T back. There ``last`` maps the state to the one that F weighs."""
    (nodes, height, n), stop, later = Z.shape[1:], len(Phi) + 1, None
    added, room = nodes * height, WINDOW_ROOM * max(n * n * len(a), CHUNK_ENTRIES)
    length = min(max(WINDOW_NODES, len(a) // ENTRIES_PER_NODE) // nodes, math.isqrt(room // (added * n)))
    length = max(min(length, stop), 1)
    most = max(RUN_ENTRIES // (length * n * (2 * n + length * added + n * len(a))), 1)
    while stop > 0:
        count = min(most, -(-stop // length))
        times = np.arange(stop - count * length, stop)
        rows = _windows(Phi, Z, times.reshape(count, length))
        # What lies from each window's start on, and beyond the last. None needs the horizon's first.
        P, ends = np.empty((count + 1, n, len(a), n)), np.empty((count, 1, n, n))
        P[-1], first = 0 if later is None else later, int(times[0] <= 0)
        factors = rows[first:, 0, 2 * n :].reshape(-1, length * nodes, height, n)
        paired(factors, factors, a, b, P[first:-1].transpose(2, 0, 1, 3))
        for w in range(count - 1, -1, -1):
            ends[w], last = last, last.dot(across := rows[w, 0, n : 2 * n])
            if w >= first and (later is not None or w < count - 1):
                P[w] += _congruence(P[w + 1], across)
        np.matmul(ends, rows[:, :, n : 2 * n], out=rows[:, :, :n])
        beyond = None if later is None and count == 1 else P[1:]
        yield Run(times, rows.reshape(len(times), -1, n), np.arange(count).repeat(length), beyond)
        later, stop = P[0], int(times[0])


def _windows(Phi: Array, Z: Array, times: Index) -> Array:
    """The rows at these times, (windows, length), less the first n. T and any time before 0 take no step."""
    n, real = Z.shape[3], (times >= 0) & (times < len(Phi))
    added = Z.shape[1] * Z.shape[2]
    steps, own = np.empty((*times.shape, n, n)), np.zeros((*times.shape, added, n))
    steps[:] = held = np.eye(n)
    steps[real], own[real] = Phi[times[real]], Z[times[real]].reshape(-1, added, n)
    rows = np.zeros((*times.shape, 2 * n + times.shape[1] * added, n))
    for j in range(times.shape[1] - 1, -1, -1):
        stop = n + held.shape[-2]
        np.matmul(held, steps[:, j], out=rows[:, j, n:stop])
        rows[:, j, stop : stop + added] = own[:, j]
        held = rows[:, j, n : stop + added]
    return rows


def _congruence(P: Array, step: Array) -> Array:
    n = len(step)
    result: Array = step.T.dot(P.reshape(-1, n).dot(step).reshape(n, -1)).reshape(P.shape)
    return result


def paired(X: Array, Y: Array, a: Index, b: Index, out: Array) -> None:
    """out[i, k] = Σ_q X[k, q]' E_i Y[k, q], where E_i is symmetric with ones at (a_i, b_i).

    The entries' rows are picked before or after the product, whichever moves fewer numbers.
    """
    (count, nodes, height, left), right = X.shape, Y.shape[3]
    if 2 * len(a) * nodes * (left + right) > height**2 * left * right:
        products = X.reshape(count, nodes, height * left).mT @ Y.reshape(count, nodes, height * right)
        products = products.reshape(count, height, left, height, right)
        np.add(products[:, a, :, b], products[:, b, :, a], out=out)
    else:
        rows, shape = np.array([a, b]).T, (count, len(a), 2 * nodes)
        x = X.swapaxes(1, 2).take(rows, 1).reshape(*shape, left)
        y = Y.swapaxes(1, 2).take(rows[:, ::-1], 1).reshape(*shape, right)
        np.matmul(x.mT, y, out=out.swapaxes(0, 1))
    out[a == b] /= 2

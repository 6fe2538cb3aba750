"""The cost-to-go for each entry of the weights at once, as sums of products of the loop's motion.

P_k = Σ H'WH over the quadrature nodes from k on, where H maps x_k to (x, u) at a node. For every entry of W
together P has n⁴/2 numbers, and a step of its recursion costs n⁵. So the nearest nodes are kept as their
factors H, which a step moves for n³ each, and are only now and then summed into P.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ilq._arrays import Array, Index

MAX_DOUBLINGS = 64  # Of the number of terms in a steady sum.
DECAYED = 1e-10  # It ends when the transition is this small, since its square is all that is left out.
# Factors are held until they have so many numbers, and there is one for so many entries of W.
HELD_ENTRIES, ENTRIES_PER_NODE = 2**12, 4
RUN_ENTRIES = 2**17  # Those of one run of times have about so many, and stay in the cache.


class Run(NamedTuple):
    """The cost-to-go at consecutive times from the ``first``, as rows that act on the state at each.

    ``rows`` holds the transition to T, the transition to the time of ``P``, and the factors of the nodes
    between. ``P`` is what lies beyond those, if anything, laid out (n, entries, n).
    """

    first: int
    rows: Array
    P: Array | None

    def between(self, X: Array, Y: Array, stage: tuple[Index, Index], height: int, out: Array) -> None:
        """out[i, k] = L'P_k M for each entry i of W, which has this ``height``; X is rows @ L, Y rows @ M."""
        count, n = len(X), Y.shape[2]
        left, right = (Z[:, 2 * n :].reshape(count, -1, height, Z.shape[2]) for Z in (X, Y))
        paired(left, right, *stage, out)
        if self.P is not None:
            half = X[:, n : 2 * n].mT.reshape(-1, n) @ self.P.reshape(n, -1)
            whole = half.reshape(count, -1, n) @ Y[:, n : 2 * n]
            out += whole.reshape(count, X.shape[2], -1, n).transpose(2, 0, 1, 3)


def steady_run(Phi: Array, Z: Array, a: Index, b: Index) -> Run:
    """The one time of an interval that repeats for ever, by doubling."""
    P = _summed(Z, a, b)
    for _ in range(MAX_DOUBLINGS):
        P += _congruence(P, Phi)
        Phi = Phi @ Phi
        if not np.abs(Phi).max() > DECAYED:
            break
    return Run(0, np.eye(2 * len(Phi), len(Phi), -len(Phi))[None], P)


def runs(Phi: Array, Z: Array, last: Array, a: Index, b: Index) -> Iterator[Run]:
    """The times of a finite horizon, from T back. There ``last`` maps the state to the one that F weighs."""
    n, height = len(last), Z.shape[2]
    eye, most = np.eye(n), 2 * n + max(HELD_ENTRIES // n, len(a) // ENTRIES_PER_NODE * height, 1)
    # The rows that each time adds: none for T, nor for the zeros that pad a joined interval's factors.
    added = [*(height * (Z.any((2, 3)) * np.arange(1, Z.shape[1] + 1)).max(1, initial=0)).tolist(), 0]
    rows, P, stop = np.concatenate([last, eye]), None, len(added)
    Z = Z.reshape(len(Z), Z.shape[1] * height, n)
    while stop:
        if len(rows) >= most:
            beyond = _summed(rows[2 * n :].reshape(-1, height, n), a, b)
            P = beyond if P is None else np.add(beyond, _congruence(P, rows[n : 2 * n]), out=beyond)
            rows = np.concatenate([rows[:n], eye])
        start, held = stop - 1, len(rows) + added[stop - 1]
        while start and held < most and (stop - start + 1) * held * n < RUN_ENTRIES:
            start, held = start - 1, held + added[start - 1]
        run = np.zeros((stop - start, held, n))
        for k in range(stop - 1, start - 1, -1):
            here, held = run[k - start], len(rows)
            if k == len(Phi):
                here[:held] = rows
                continue
            rows.dot(Phi[k], here[:held])
            rows = here[: held + added[k]]
            rows[held:] = Z[k, : added[k]]
        yield Run(start, run, P)
        stop = start


def _summed(factors: Array, a: Index, b: Index) -> Array:
    n = factors.shape[2]
    P = np.empty((n, len(a), n))
    paired(factors[None], factors[None], a, b, P.swapaxes(0, 1)[:, None])
    return P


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
        products = X.reshape(count, nodes, -1).mT @ Y.reshape(count, nodes, -1)
        products = products.reshape(count, height, left, height, right)
        np.add(products[:, a, :, b], products[:, b, :, a], out=out)
    else:
        rows, shape = np.array([a, b]).T, (count, len(a), 2 * nodes)
        x = X.swapaxes(1, 2).take(rows, 1).reshape(*shape, left)
        y = Y.swapaxes(1, 2).take(rows[:, ::-1], 1).reshape(*shape, right)
        np.matmul(x.mT, y, out=out.swapaxes(0, 1))
    out[a == b] /= 2

"""The paper's linear system A_s x = b_s in the weights, from each of several estimates of K's derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from ilq._arrays import ROUND_OFF, Array, norm
from ilq._paper.construction import Construction
from ilq._paper.derivatives import Series
from ilq._weights.parametrisation import Parametrisation

NODES = 160
WINDOWS = 9
LEAN = 16  # The degree of the polynomial that draws a window towards its part of the horizon.
MOST_TRUST = 1e-6  # No equation's error counts as less than this fraction of the worst one's.


@dataclass(frozen=True, eq=False)
class System:
    """What each fit makes of the system. Arrays with a value per fit have those first, the best fit's at 0.

    ``drift`` is how far B_Q about each of the ``times`` lies from the value that was used, and ``leftover``
    is b_s − A_s θ; both are relative to b_s. The solutions are ``theta`` plus the span of ``null``.
    """

    times: Array
    drift: Array
    leftover: Array
    theta: Array
    null: Array


def spread(values: Array) -> float:
    """The farthest that a rival fit's value lies from the best fit's."""
    return max(norm(other - values[0]) for other in values[1:])


def solve_system(params: Parametrisation, paper: Construction, fits: list[Series]) -> System:
    """Solve by least squares, each equation weighted by how well the fits agree on it."""
    (n, m), (start, end) = paper.B.shape, fits[0].span
    nodes, windows = _windows(paper.order)
    at = np.append(start + (end - start) * nodes, end)
    averages, terminal = [], []
    for fit in fits:
        K = fit.derivatives(at, paper.order)
        P0 = paper.P0(K)
        G = paper.G(K, P0)
        averages.append(windows @ paper.B_Q(G)[:-1])
        # The unknown is F = Y(T) + P₀(T).
        terminal.append(paper.H @ P0[0, -1].ravel() - paper.f(G)[-1])
    B_Q = np.array(averages)
    surest = int(np.argmin([spread(window) for window in B_Q.transpose(1, 0, 2)]))
    b_s = np.concatenate([B_Q[:, surest], terminal], 1)

    unit = params.layout.cost(np.eye(params.size) @ params.basis.T)
    assert unit.F is not None
    Q, F = unit.Q.reshape(params.size, -1).T, unit.F.reshape(params.size, -1).T
    A_s = np.concatenate([paper.A_Q @ Q, paper.N @ Q + paper.H @ F])
    # The null space's dimension is known, so no threshold decides the rank.
    right = np.linalg.svd(A_s, full_matrices=False)[2]
    seen, null = np.split(right.T, [params.size - (n - m) * (n - m + 1) // 2], axis=1)

    size = norm(b_s[0]) or 1.0
    # The n rows that one derivative of one input's gain gives share an error.
    errors = [spread(rows) for rows in b_s.reshape(len(fits), -1, n).transpose(1, 0, 2)]
    weights = 1 / np.repeat(np.maximum(errors, max(MOST_TRUST * max(errors), ROUND_OFF * size)), n)
    orthonormal, triangle = np.linalg.qr(weights[:, None] * A_s @ seen)
    theta = (seen @ np.linalg.solve(triangle, orthonormal.T @ (weights * b_s).T)).T
    drift, leftover = B_Q - B_Q[:, [surest]], b_s - theta @ A_s.T
    return System(windows @ at[:-1], drift / size, leftover / size, theta, null)


def _windows(order: int) -> tuple[Array, Array]:
    """Nodes in (0, 1), and rows of weights that average over them: the whole horizon, then parts of it.

    Each weight vanishes at both ends to more than this order. Integration by parts then moves every
    derivative from K to the weight, so an average of B_Q is far more accurate than its value at one time.
    """
    x, quadrature = roots_legendre(NODES)
    x = (x + 1) / 2
    lean = np.linspace(0, LEAN, WINDOWS)[:, None]
    shapes = np.concatenate([np.ones((1, NODES)), x**lean * (1 - x) ** (LEAN - lean)])
    windows = shapes * (x * (1 - x)) ** (order + 1) * quadrature
    return x, windows / windows.sum(axis=1, keepdims=True)

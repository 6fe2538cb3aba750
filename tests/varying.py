"""Plants that vary, are discounted or are held, and their gains and motions found without ilq."""

import numpy as np
import scipy.linalg as sl
from scipy.integrate import quad_vec, solve_ivp

from cases import random_plant


def wavy(random, n, m, frequency=1.5):
    """A random A(t) and B(t)."""
    (A0, B0), (A1, B1), (A2, _) = (random_plant(random, n, m) for _ in range(3))
    return (
        lambda t: A0 + 0.6 * A1 * np.sin(frequency * t) + 0.3 * A2 * np.cos(0.7 * frequency * t),
        lambda t: B0 + 0.4 * B1 * np.cos(frequency * t),
    )


def pages(function, t):
    return np.stack([function(time) for time in t], -1)


def as_function(X):
    return X if callable(X) else lambda t: X


def riccati_path(A, B, Q, F, t, R=None, N=None, discount=1.0, method="DOP853", rtol=1e-13):
    """The optimal gain as a function of time, by an ODE solver."""
    A, B = as_function(A), as_function(B)
    n, m = np.shape(B(t[0]))
    R, N = np.eye(m) if R is None else R, np.zeros((n, m)) if N is None else N

    def gain(s, P):
        return np.linalg.solve(R, B(s).T @ P + N.T)

    def slope(s, p):
        P = (p.reshape(n, n) + p.reshape(n, n).T) / 2
        K = gain(s, P)
        return -(A(s).T @ P + P @ A(s) + np.log(discount) * P - K.T @ R @ K + Q).ravel()

    path = solve_ivp(slope, (t[-1], t[0]), F.ravel(), method, dense_output=True, rtol=rtol, atol=rtol / 10)
    return lambda s: gain(s, path.sol(s).reshape(n, n))


def ode_gain(A, B, Q, F, t, **options):
    return pages(riccati_path(A, B, Q, F, t, **options), t)


def ode_motion(A, B, K, t, x0):
    """States (n, times) and inputs under the gain K(t)."""
    A, B, K = map(as_function, (A, B, K))
    rates = lambda s, x: (A(s) - B(s) @ K(s)) @ x  # noqa: E731
    x = solve_ivp(rates, (t[0], t[-1]), x0, "DOP853", t, rtol=1e-12, atol=1e-14).y
    return x, -np.einsum("ijk,jk->ik", pages(K, t), x)


def recursion(steps, F, discount=1.0):
    """The gains of dynamic programming over ``steps``, each (A, B, W) with W = [[Q, N], [N', R]]."""
    P, gains, n = F, [], len(F)
    for A, B, W in steps[::-1]:
        H = W + discount * np.hstack([A, B]).T @ P @ np.hstack([A, B])
        gains.append(np.linalg.solve(H[n:, n:], H[n:, :n]))
        P = H[:n, :n] - H[:n, n:] @ gains[-1]
        P = (P + P.T) / 2
    return np.stack(gains[::-1], -1)


def stepped_motion(steps, K, x0):
    x = [x0]
    for (A, B, _), gain in zip(steps, np.moveaxis(K, -1, 0), strict=True):
        x.append((A - B @ gain) @ x[-1])
    x = np.stack(x, -1)
    return x, -np.einsum("ijk,jk->ik", K, x[:, :-1])


def joint(Q, R, N=None):
    N = np.zeros((len(Q), len(R))) if N is None else N
    return np.block([[Q, N], [N.T, R]])


def held_step(A, B, W, start, period, discount=1.0):
    """The sampled (A, B, W) of one step under a held input, by quadrature."""
    n, m = np.shape(as_function(B)(start))

    def rates(s):
        return np.vstack([np.hstack([as_function(A)(s), as_function(B)(s)]), np.zeros((m, n + m))])

    if callable(A) or callable(B):
        slope = lambda s, E: (rates(start + s) @ E.reshape(n + m, -1)).ravel()  # noqa: E731
        path = solve_ivp(
            slope, (0, period), np.eye(n + m).ravel(), "DOP853", dense_output=True, rtol=1e-13, atol=1e-15
        )
        moved = lambda s: path.sol(s).reshape(n + m, -1)  # noqa: E731
    else:
        moved = lambda s: sl.expm(rates(start) * s)  # noqa: E731
    weight = quad_vec(lambda s: discount**s * moved(s).T @ W @ moved(s), 0, period, epsrel=1e-12)[0]
    return moved(period)[:n, :n], moved(period)[:n, n:], (weight + weight.T) / 2


def steady_gain(A, B, W, discount=1.0):
    """That of a discrete plant, by SciPy."""
    n, root = len(A), np.sqrt(discount)
    P = sl.solve_discrete_are(root * A, root * B, W[:n, :n], W[n:, n:], s=W[:n, n:])
    return recursion([(A, B, W)], P, discount)[..., 0]

"""``ilq demo``: the example of section 6 of Li, Yao and Hu (arXiv:1811.00129)."""

from collections.abc import Callable

import numpy as np

from ilq._api.exist import ilq_exist, ilq_space
from ilq._api.fit import ilq_fit
from ilq._api.forward import ilq_forward
from ilq._arrays import norm
from ilq._lq.cost import Cost


def demo(solver: str | None, show: Callable[[str], None]) -> bool:
    """Print the tour; return whether every step came out as the theory says."""
    A = np.array([[1.0, 0, 1], [-2, -3, -1], [0, 0, 2]])
    B = np.array([[1.0, 0], [0, 1], [0, 1]])
    Q = np.array([[4.0, -1, 2], [-1, 2, -2], [2, -2, 3]])
    F = np.array([[3.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    t = np.linspace(0, 1, 101)
    K = ilq_forward(A, B, Q, F, t).K
    show("The paper's plant has 3 states and 2 inputs. We observe 101 gains of u = -K(t)x, made from")
    show(f"{Cost(Q, F, np.eye(2), np.zeros((3, 2)))}")

    show("\n1. ilq_exist: is this gain optimal for some cost?")
    verdict = ilq_exist(A, B, K, t, solver=solver)
    show(str(verdict))

    show("\n2. ilq_space: for which costs?")
    space = ilq_space(A, B, K, t, solver=solver)
    bounds, contained = space.bounds(), space.contains(Q, F)
    show(str(space))
    show(f"Over the space, Q(2,2) runs from {bounds.lower.Q[1, 1]:.4f} to {bounds.upper.Q[1, 1]:.4f}.")
    show(f"The true cost is {'' if contained else 'NOT '}a member.")

    show("\n3. ilq_fit: which cost is nearest, once the gain has 20 dB of noise?")
    sigma = 0.1 * np.sqrt(np.mean(K**2))
    noisy = K + sigma * np.random.default_rng(0).standard_normal(K.shape)
    fit = ilq_fit(A, B, noisy, t, sigma=sigma, solver=solver)
    show(str(fit))
    before, after = (100 * norm(gain - K) / norm(K) for gain in (noisy, fit.K))
    show(f"The noisy gain is {before:.1f}% from the true one, and the fitted gain {after:.1f}%.")
    show("\nNext, with your own A, B, K and t in a file: ilq fit data.mat -o result.mat")
    return bool(verdict) and contained and fit.converged

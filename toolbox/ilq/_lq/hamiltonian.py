"""Optimal motion across a step of any length.

With the costate λ, each step is x⁺ = Ex − Wλ⁺ and λ = Gx + E'λ⁺. In discrete time (E, W, G) are the plant's
own rates (A, BR⁻¹B', Q); in continuous time they come from the exponential of those rates' Hamiltonian.
Everything here takes stacks of costs, and complex ones too: a tiny imaginary step then differentiates the
maps to round-off, however stiff the plant and coarse the samples.
"""

import numpy as np

from ilq._arrays import TINY, Array, Index, Numbers, symmetric
from ilq._lq.system import Plant

# Taylor's series with this many terms is exact to round-off over REACH time constants.
TAYLOR_TERMS, REACH = 19, 1.2
FACTORIALS = np.cumprod(ORDERS := np.arange(1.0, TAYLOR_TERMS + 1))
ROOTS = 1 / ORDERS[3:5]
LEAST_RATE = 0.4  # The speed counts as at least this fraction of the norm, lest the first terms cancel.

Maps = tuple[Numbers, Numbers, Numbers]


def stage_of(plant: Plant, Q: Numbers, R: Numbers, N: Numbers) -> Maps:
    """Q, R and N for one step. They differ from the cost's own under a held input."""
    if plant.hold is None:
        return Q, R, N
    W, n = plant.weighed(np.block([[Q, N], [N.mT, R]])), plant.n
    return W[..., :n, :n], W[..., n:, n:], W[..., :n, n:]


def control_of(plant: Plant, Q: Numbers, R: Numbers, N: Numbers) -> Numbers:
    """R⁻¹[N' B'], which gives −u from x and λ (in discrete time, λ⁺)."""
    _, R, N = stage_of(plant, Q, R, N)
    return np.linalg.solve(R, np.concatenate([N + 0 * plant.B, plant.B + 0 * N], -2).mT)


def rates_of(plant: Plant, Q: Numbers, R: Numbers, N: Numbers) -> Maps:
    """(A, BR⁻¹B', Q) with the cross term absorbed."""
    control, (Q, _, N) = control_of(plant, Q, R, N), stage_of(plant, Q, R, N)
    cross, drive = control[..., : plant.n], control[..., plant.n :]
    return plant.A - plant.B @ cross, symmetric(plant.B @ drive), symmetric(Q - N @ cross)


def hamiltonian(A: Numbers, W: Numbers, G: Numbers) -> Numbers:
    """[[A, −W], [−G, −A']]."""
    return np.concatenate([np.concatenate([A, -W], -1), np.concatenate([-G, -A.mT], -1)], -2)


def increments(M: Numbers) -> Maps:
    """(E − I, W, G) from a transition of (x, λ) less I. On a stiff plant, E would round slow modes away."""
    n = M.shape[-1] // 2
    back = np.linalg.inv(np.eye(n) + M[..., n:, n:])
    return -(back @ M[..., n:, n:]).mT, -M[..., :n, n:] @ back, -back @ M[..., n:, :n]


def joined(first: Maps, second: Maps) -> Maps:
    """The ``increments`` over two steps in turn."""
    (D, W, G), (D2, W2, G2), eye = first, second, np.eye(first[0].shape[-1])
    E, E2, inverse = eye + D, eye + D2, np.linalg.inv(eye + W @ G2)
    held = G2 @ inverse @ E
    return D2 + E2 @ (D - W @ held), symmetric(W2 + E2 @ (inverse @ W) @ E2.mT), symmetric(G + E.mT @ held)


def _powers(X: Numbers, times: np.ufunc) -> Numbers:
    """The first TAYLOR_TERMS powers under this product, of which each call doubles the number."""
    powers, known = np.empty((TAYLOR_TERMS, *X.shape), X.dtype), 1
    powers[0] = X
    while known < TAYLOR_TERMS:
        new = powers[known : 2 * known]
        times(powers[: len(new)], powers[known - 1], out=new)
        known *= 2
    return powers


class Stepper:
    """The maps for these ``rates``. In continuous time, ``speed`` bounds that of their Hamiltonian H."""

    def __init__(self, rates: Maps, discrete: bool) -> None:
        self.rates, self.discrete, self.eye = rates, discrete, np.eye(rates[0].shape[-1])
        if not discrete:
            H = hamiltonian(*rates)
            self.speed = max(float(np.abs(H.real).sum(-2).max()), TINY)
            powers = _powers(H / self.speed, np.matmul)
            # The series converges as the high powers shrink, which is faster than the norm alone promises.
            rate = float(
                (np.abs(powers[3:5].real).reshape(2, -1, *H.shape[-2:]).sum(-2).max((1, 2)) ** ROOTS).max()
            )
            self.speed *= (rate := max(rate, LEAST_RATE))
            self.terms = powers / (FACTORIALS * rate**ORDERS).reshape(-1, *[1] * H.ndim)

    def exponentials(self, lengths: Array, left: Array | None = None) -> Numbers:
        """exp(H · length) − I for each length, which must be within REACH time constants; after ``left``."""
        terms = self.terms if left is None else left @ self.terms
        flat = _powers(self.speed * lengths, np.multiply).T @ terms.reshape(TAYLOR_TERMS, -1).view(float)
        return np.asarray(flat.view(terms.dtype)).reshape(-1, *terms.shape[1:])

    def maps(self, lengths: Array, growth: float = np.inf) -> tuple[Maps, Index]:
        """E, W and G for each length, and how many more times each would have to be doubled to cover it.

        That is 0, unless doubling stopped at this ``growth`` of E's square. A discrete length is 1, or 0 for
        no step at all.
        """
        if self.discrete:
            (A, W, G), taken = self.rates, lengths.reshape(-1, *[1] * self.rates[0].ndim)
            return (taken * A + (1 - taken) * self.eye, taken * W, taken * G), np.zeros(len(lengths), int)
        if not np.isfinite(spans := lengths * self.speed / REACH).all():
            raise OverflowError("the weights overflow")
        left = np.ceil(np.log2(np.maximum(spans, 1))).astype(int)
        D, W, G = increments(self.exponentials(lengths / 2.0**left))
        while left.any() and (go := (left > 0) & (np.abs(D).reshape(len(D), -1).max(1) ** 2 < growth)).any():
            half = D[go], W[go], G[go]
            D[go], W[go], G[go] = joined(half, half)
            left[go] -= 1
        return (self.eye + D, W, G), left

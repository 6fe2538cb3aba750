"""The matrices of the paper's section 4.1, for u = −Kx: P₀, G, H, N, f, A_Q and B_Q.

With P = P₀ + Y and B'P₀ = K, the Riccati equation becomes Ẏ = −A'Y − YA − Q − G with B'Y = 0.
Differentiating B'Y = 0 gives H vec(Y) + N vec(Q) + f = 0, and once more A_Q vec(Q) = B_Q(t).
Here vec stacks rows, so the paper's I ⊗ B' reads B' ⊗ I.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np

from ilq._arrays import TINY, Array, norm, symmetric

# A vector with a smaller fraction than this outside the span of the others depends on them.
DEPENDENT = 1e-9
LONGER_CHAIN = 0.02  # Each step by which a chain outgrows the shortest discounts its next vector by this.


def chain_lengths(A: Array, B: Array) -> list[int] | None:
    """For each input b, how many of b, Ab, A²b, … to take for a basis; None if no basis holds all of B.

    These choose the independent rows of H. The longest chain is the order of the highest derivative of K
    that is needed, so a chain outgrows the others only for a much better conditioned basis.
    """
    n, m = B.shape
    lengths, basis = np.zeros(m, dtype=int), np.zeros((n, 0))
    heads = B / np.maximum(np.linalg.norm(B, axis=0), TINY)
    for _ in range(max(n, m)):
        for _ in range(2):
            heads = heads - basis @ (basis.T @ heads)
        novelty = np.linalg.norm(heads, axis=0)
        merit = novelty * (lengths == 0 if not lengths.all() else LONGER_CHAIN ** (lengths - lengths.min()))
        best = int(np.argmax(merit * (novelty > DEPENDENT)))
        if not merit[best] > 0 or novelty[best] <= DEPENDENT:
            return None
        basis = np.column_stack([basis, heads[:, best] / novelty[best]])
        heads[:, best] = A @ basis[:, -1] / (norm(A) or 1.0)
        lengths[best] += 1
    return [int(length) for length in lengths]


@dataclass(frozen=True, eq=False)
class Construction:
    """The plant's part of the construction. A ``jet`` stacks a matrix's derivatives, from order 0."""

    A: Array
    B: Array
    lengths: list[int]

    @property
    def order(self) -> int:
        """The highest derivative of K in B_Q."""
        return max(self.lengths)

    @cached_property
    def lyapunov(self) -> Array:
        """The paper's Ã', which maps vec(Y) to vec(−A'Y − YA)."""
        eye = np.eye(len(self.A))
        return -np.kron(self.A.T, eye) - np.kron(eye, self.A.T)

    @cached_property
    def _rows(self) -> Array:
        """Entry j holds, for each chosen row b'Ã'ᵏ of H, the row b'Ã'ᵏ⁻ʲ, or zero if j > k."""
        n = len(self.A)
        rows = np.zeros((self.order + 1, n, n, n * n))
        place = 0
        for b, length in zip(self.B.T, self.lengths, strict=True):
            rows[0, place] = np.kron(b, np.eye(n))
            for later in range(place + 1, place + length):
                rows[0, later], rows[1:, later] = rows[0, later - 1] @ self.lyapunov, rows[:-1, later - 1]
            place += length
        rows /= np.linalg.norm(rows[0], axis=-1, keepdims=True)
        return rows.reshape(-1, n * n, n * n)

    @property
    def H(self) -> Array:
        """The n² chosen rows, each scaled to length 1 together with its row of N and f."""
        return np.asarray(self._rows[0])

    @property
    def N(self) -> Array:
        return np.asarray(-self._rows[1])

    @cached_property
    def _shift(self) -> Array:
        """HÃ'H⁻¹."""
        return np.linalg.solve(self.H.T, (self.H @ self.lyapunov).T).T

    @property
    def A_Q(self) -> Array:
        return self._shift @ self.N + self.H

    def P0(self, K: Array) -> Array:
        """The least symmetric matrix with B'P₀ = K, for each K.

        The paper's K'(KB)†K jumps where KB changes rank. This one is linear in K, so as smooth as K, and it
        differs from that by a matrix that Y absorbs: B_Q and F are the same.
        """
        inverse = np.linalg.pinv(self.B)
        return symmetric(inverse.T @ (2 * K - K @ self.B @ inverse))

    def G(self, K: Array, P0: Array) -> Array:
        """The jet of vec(Ṗ₀ + A'P₀ + P₀A − K'K), which is one shorter than the jets of K and P₀."""
        squares = [sum(comb(k, j) * K[j].mT @ K[k - j] for j in range(k + 1)) for k in range(len(K) - 1)]
        G = P0[1:] + self.A.T @ P0[:-1] + P0[:-1] @ self.A - np.array(squares)
        return np.asarray(G.reshape(*G.shape[:-2], -1))

    def f(self, G: Array) -> Array:
        """f from the jet of G; the jet of Ġ gives ḟ."""
        terms = (G[i] @ self._rows[i + 1].T for i in range(self.order - 1))
        return -sum(terms, np.zeros(G.shape[1:]))

    def B_Q(self, G: Array) -> Array:
        return np.asarray(self.f(G[1:]) - self.f(G) @ self._shift.T - G[0] @ self.H.T)

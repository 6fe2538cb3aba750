"""The central path: Mehrotra's predictor and corrector in Nesterov-Todd scaling.

A general solver stops near 1e-8, and treats the dense factor as one more sparse block. Here the normal
equations are formed directly and every iterate is strictly feasible, so that 1e-13 is within reach.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, dpotrf, dsyev

from ilq_solvers._least_squares import Block, Reals

from ._newton import TINY, Newton

# A step goes this fraction of the way to the boundary, and up to the second after a full predictor.
SAFE, BOLD = 0.9, 0.999
# The least eigenvalue that a matrix with a unit diagonal can be known to have.
LEAST_EIGENVALUE = 1e-16


class Path:
    """Primal and dual matrices X and Z, held as G and λ with G'XG = G⁻¹ZG⁻ᵀ = diag(λ).

    Updating G by products keeps eigenvalues that X itself would round away. It is stored as ``graded``
    times a rotation V, and a column of ``graded`` only ever takes in shorter ones, since a long one would
    swamp it. Cones are padded with the identity to one order, so that they stack.
    """

    def __init__(self, cones: Sequence[Block], x: Reals, gap: float) -> None:
        self.cones, order = cones, max(len(cone.constant) for cone in cones)
        self.eye, self.lower = np.eye(order), np.tri(order)
        X = np.tile(self.eye, (len(cones), 1, 1))
        for padded, cone in zip(X, cones, strict=True):
            padded[: len(cone.constant), : len(cone.constant)] = cone.at(x)
        size = np.sqrt(np.maximum(X.diagonal(axis1=1, axis2=2), TINY))[..., None]
        values, vectors = np.linalg.eigh(X / size / size.mT)
        mu = gap / values.size
        self.V = np.tile(self.eye, (len(cones), 1, 1))
        self.graded = vectors / size * np.sqrt(np.sqrt(mu) / np.maximum(values, LEAST_EIGENVALUE))[:, None]
        self.lam = np.full(values.shape, np.sqrt(mu))
        self.gap = gap

    def duals(self) -> list[Reals]:
        """Z for each cone."""
        G = self.graded @ self.V
        padded = (G * self.lam[:, None]) @ G.mT
        return [
            Z[: len(cone.constant), : len(cone.constant)] for Z, cone in zip(padded, self.cones, strict=True)
        ]

    def advance(self, system: Newton, residual: Reals) -> tuple[Reals, float]:
        """Move on by one step; return its direction in x and its length."""
        lam, V, solve = self.lam, self.V, system.solver(list(self.graded))

        def direction(target: Reals | None) -> tuple[Reals, Reals]:
            step, change = solve(residual, None if target is None else V @ target @ V.mT)
            return step, V.mT @ change @ V

        Lam, root = lam[..., None] * self.eye, lam[..., None] ** -0.5
        relative = root * root.mT
        _, dX = direction(None)
        rates = _eigenvalues(dX * relative)
        length = 1 / max(-rates.min(), 1 + rates.max(), 1.0)
        product = dX @ (Lam + dX)
        shrink = max(1 - length - length**2 * float(np.vdot(dX, Lam + dX)) / self.gap, 0.0)
        target = (min(shrink, 1.0) ** 3 * self.gap / lam.size / lam)[..., None] * self.eye
        target += (product + product.mT) / (lam[..., None] + lam[:, None])
        step, dX = direction(target)
        dZ = target - Lam - dX
        worst = -float(_eigenvalues(np.concatenate([dX * relative, dZ * relative])).min())
        length = min(1.0, (SAFE + (BOLD - SAFE) * length) / max(worst, TINY))
        for j, (X, Z) in enumerate(zip(Lam + length * dX, Lam + length * dZ, strict=True)):
            self._rescale(j, X, Z)
        self.gap = float(np.vdot(self.lam, self.lam))
        return step, length

    def _rescale(self, j: int, X: Reals, Z: Reals) -> None:
        """Make cone j's scaling that of X and Z, which are given in the old one."""
        L, failed = dpotrf(Z, lower=True)
        values, U, _ = dsyev(L.T.dot(X).dot(L))
        if failed or not values[0] > 0:
            raise np.linalg.LinAlgError("the path has reached the boundary")
        falling = (self.graded[j] ** 2).sum(axis=0).argsort()[::-1]
        packed, tau, _, _ = dgeqrf(self.V[j].take(falling, 0).dot(L).dot(U * values**-0.25).T)
        self.graded[j] = self.graded[j].take(falling, 1).dot(packed.T * self.lower)
        self.V[j], self.lam[j] = dorgqr(packed, tau)[0].T, np.sqrt(values)


def _eigenvalues(stack: Reals) -> Reals:
    """By LAPACK directly: on small matrices NumPy's wrapper costs more than the work."""
    return np.concatenate([dsyev(X, compute_v=False)[0] for X in stack])

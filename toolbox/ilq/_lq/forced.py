"""Steps of a closed loop that known terms and noise both force, with their exact derivatives.

The loop is ẋ = Āx + bω + noise, or the same for x⁺, where ω holds constants. Its ``rates`` are [Ā b]. In
continuous time all follows from Ψ, the transitions from Gauss's three points to the step's end, by
collocation.
"""

from dataclasses import dataclass

import numpy as np

from ilq._arrays import Array
from ilq._lq.mesh import STAGES, TABLEAU, WEIGHTS

BACKWARDS = WEIGHTS - TABLEAU  # The tableau that integrates from each point to the end.


@dataclass(frozen=True, eq=False)
class Forced:
    """For each step, x⁺ = moves (x, ω) plus noise of covariance Σ ``entry`` W ``entry``'."""

    moves: Array
    entry: Array


@dataclass(frozen=True, eq=False)
class Collocated(Forced):
    """Those of continuous steps with these ``lengths`` and ``rates`` (steps, 3, n, n + constants)."""

    lengths: Array
    rates: Array
    Psi: Array
    inverse: Array

    @classmethod
    def of(cls, lengths: Array, rates: Array) -> "Collocated":
        count, n = len(lengths), rates.shape[2]
        closed = lengths[:, None, None, None] * rates[..., :n]
        system = np.eye(len(STAGES) * n) - (BACKWARDS.T[:, None, :, None] * closed[:, :, :, None]).reshape(
            count, len(STAGES) * n, -1
        )
        inverse = np.linalg.inv(system)
        Psi = inverse.reshape(count, len(STAGES), n, len(STAGES), n).sum(1).swapaxes(1, 2)
        weights = (lengths[:, None] * WEIGHTS)[..., None, None]
        moves = np.eye(*rates.shape[2:]) + (weights * Psi @ rates).sum(1)
        return cls(moves, np.sqrt(weights) * Psi, lengths, rates, Psi, inverse)

    def slopes(self, changes: Array) -> tuple[Array, Array]:
        """The changes of ``moves`` and ``entry`` under changes of the rates, (steps, changes, 3, n, ·)."""
        count, many, stages, n, width = changes.shape
        weights = (self.lengths[:, None] * WEIGHTS)[:, None, :, None, None]
        direct = self.Psi[:, None] @ changes
        forcing = np.einsum("ij,spjab->spaib", BACKWARDS, direct[..., :n]).reshape(
            count, many * n, stages * n
        )
        dPsi = self.lengths[:, None, None] * forcing @ self.inverse
        through = dPsi @ (weights[:, 0] * self.rates).reshape(count, -1, width)
        moves = (weights * direct).sum(2) + through.reshape(count, many, n, width)
        return moves, np.sqrt(weights) * dPsi.reshape(count, many, n, stages, n).swapaxes(2, 3)

"""A piece of the set of costs in coordinates of its own, and its member nearest to a target."""

from dataclasses import dataclass, replace

import numpy as np

from ilq._arrays import DEPENDENT, ROUND_OFF, Array, Index, kernel, norm
from ilq._optim.convex import descend
from ilq._optim.lmi import Lmis, Spectrahedron, along
from ilq._optim.quadratic import Quadratic
from ilq._optim.session import Session
from ilq._weights.parametrisation import Parametrisation
from ilq_solvers._least_squares import triangular

MAX_ROUNDS = 8
# A criterion has reached its minimum if it can fall by no more than this fraction.
REACHED = 1e-6
# A step as long as the weights are large costs this fraction of the distance, which keeps ties from drifting.
DAMPING = 1e-7
LEEWAY = 10.0  # The damping and the widening may each cost this many times what a round may leave.
VANISHED = 1e3  # A distance within this many times its round-off is a minimum whatever stopped the search.


@dataclass(frozen=True, eq=False)
class Slice:
    """The members θ = origin + directions @ v, for the v in ``lmis``.

    If those were widened by round-off, so as to have an interior, ``slack`` says by how much.
    """

    params: Parametrisation
    session: Session
    origin: Array
    directions: Array
    lmis: Lmis
    slack: tuple[Array, ...] = ()

    @property
    def entries(self) -> Array:
        """Those of the origin, in the user's units."""
        return self.params.user_entries(self.origin)

    @property
    def sizes(self) -> Array:
        """The size of the weights at the origin, as a change of each of the user's entries."""
        params = self.params
        return np.asarray(params.magnitudes(self.origin).max(initial=1) * params.natural)

    def moved(self, v: Array, change: Array | None = None) -> "Slice":
        """The slice from another of its members, along the directions that ``change`` makes of these."""
        origin = self.origin + self.directions @ v
        if change is None:
            return replace(self, origin=origin, lmis=[replace(c, constant=c.at(v)) for c in self.lmis])
        return replace(
            self, origin=origin, directions=self.directions @ change, lmis=along(self.lmis, v, change)
        )

    def holding(self, entries: Index) -> "Slice":
        """The members that have these entries in common with the origin."""
        if not self.directions.size:
            return self
        rows = (self.params.basis @ self.directions)[entries] * self.params.metric[entries, None]
        return self.moved(np.zeros(rows.shape[1]), kernel(rows, DEPENDENT))

    def nearest(self, target: Array, importance: Array, rounds: int = MAX_ROUNDS) -> tuple["Slice", bool]:
        """The slice from the member nearest to ``target`` in the user's entries, and whether that is sure.

        Each round is scaled to the distance that is left, so that a small minimum gets all its digits.
        """
        if not self.directions.size:
            return self, True
        params, centre = self.params, np.zeros(self.directions.shape[1])
        weight = (importance * params.layout.frobenius)[params.active]
        slopes = params.user_changes(self.directions)[:, params.active] * weight
        factor = triangular(np.concatenate([slopes, [(target - self.entries)[params.active] * weight]]).T)
        R, c = factor[: len(centre), :-1], factor[: len(centre), -1]
        v, here, fixed = centre, self, norm(factor[len(centre) :, -1])
        for _ in range(rounds):
            noise = ROUND_OFF * norm(here.sizes[params.active] * weight)
            if (before := norm(c - R @ v)) <= noise:
                return self.moved(v), True
            damping = max(DAMPING, noise / before) / params.magnitudes(here.origin).max()
            scaled, domain = Quadratic.of(R / before, (c - R @ v) / before), Spectrahedron(self.lmis, centre)
            found = descend(
                scaled, domain, v, self.session, "nearest member", damping=damping, floor=ROUND_OFF
            )
            v = v + found.step
            here = replace(self, origin=self.origin + self.directions @ v)
            left = np.hypot(norm(c - R @ v), fixed) / before
            allowed = left * (REACHED * left + 2 * noise / before)
            if found.gap <= allowed and damping * norm(found.step) <= LEEWAY * REACHED * left:
                # An answer that hangs on the widening was stopped by round-off, and not by the set's edge.
                hangs = sum(map(np.dot, found.prices, self.slack)) > LEEWAY * allowed
                return self.moved(v), not hangs or norm(c - R @ v) <= VANISHED * noise
            if norm(c - R @ v) > before * (1 - REACHED**2):
                break
        return self.moved(v), norm(c - R @ v) <= VANISHED * noise

"""The costs whose gain lies within an allowance of the observed one, in every entry.

The gain is nearly linear in the weights over so small a change of K, even where the weights move far: the
cost of following a gain is linear in them, and stationary at the optimal gain. So each question is a conic
problem in the linearised gain, posed again at its answer until a forward solve agrees.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as sl

from ilq._analysis.space.chart import Chart
from ilq._analysis.space.directions import null_directions, spectrum
from ilq._arrays import BREAKDOWN, Array, Index
from ilq._errors import SolverError
from ilq._models.gain import GainModel
from ilq._optim.convex import descend
from ilq._optim.lmi import Lmis, Spectrahedron, along, problem_over
from ilq._optim.multistart import TIE
from ilq._optim.objective import Point
from ilq._optim.quadratic import Quadratic
from ilq._optim.session import Session
from ilq_solvers import Affine, Builder
from ilq_solvers._least_squares import inside, triangular

MAX_ROUNDS = 30
# So many steps are taken whole, since on the way they may miss an exact entry by far; later ones must gain.
BOLD_ROUNDS = 8
# An entry's allowance is widened until no term of its inequality exceeds this, which a solver can take in.
LARGEST_TERM = 1e3
# A search for a member aims this far within the allowance, and no farther from where it began.
WELL_INSIDE = 0.5
SPARE_ROWS = 20  # The inequalities that join at once, beyond two for each unknown.
BROKEN = 1 + 1e-7  # An inequality is broken beyond a solver's own error.
PROJECTED = 1e-10  # The error left in the squared distance of a point that is projected on the LMIs.
# The fit has converged once it moves by this fraction of its distance from 1, or its square of itself.
SETTLED = 0.1
TIE_BREAK = (
    1e-3  # This, squared, prices a step's length, lest it drift along directions that the gain does not see.
)


@dataclass(frozen=True, eq=False)
class Linearised:
    """The box as |misfit − rows @ v| ≤ 1 with v in ``lmis``, where θ = origin + axes @ v.

    A unit of v changes the user's entries by ``slopes``, and the linearisation was made ``at`` a v.
    """

    origin: Array
    axes: Array
    slopes: Array
    lmis: Lmis
    rows: Array
    misfit: Array
    at: Array

    @cached_property
    def widening(self) -> Array:
        terms = np.maximum(np.linalg.norm(self.rows, axis=1), np.abs(self.misfit))
        return np.asarray(np.maximum(terms / LARGEST_TERM, 1))

    def constrain(self, working: Index, level: Affine | float, builder: Builder, v: Affine) -> None:
        """Hold the ``working`` entries within ``level`` times their allowance."""
        widening = self.widening[working]
        errors = (self.rows[working] / widening[:, None]) @ v - self.misfit[working] / widening
        builder.nonneg(level - errors)
        builder.nonneg(level + errors)

    def moved(self, v: Array, change: Array) -> "Linearised":
        """The same in w, where the old variable is v + change @ w."""
        return Linearised(
            self.origin + self.axes @ v,
            self.axes @ change,
            change.T @ self.slopes,
            along(self.lmis, v, change),
            self.rows @ change,
            self.misfit - self.rows @ v,
            np.linalg.solve(change, self.at - v),
        )


class Solved(NamedTuple):
    """A problem's ``value``, its ``v`` if that is finite, and the ``level`` that the entries keep there."""

    value: float
    v: Array | None
    level: float = 1.0


class Closest(NamedTuple):
    """The ``point`` whose worst entry is nearest, and the ``least`` multiple of the allowance within reach.

    That is 0 unless the search converged.
    """

    point: Point
    least: float


@dataclass(eq=False)
class Box:
    """The weight of each entry in ``model`` is the inverse of its allowance.

    A long record has thousands of inequalities, of which few ever bind. Only those in ``working`` are posed,
    and one that an answer breaks joins them.
    """

    model: GainModel
    start: Point
    session: Session
    working: Index = field(default_factory=lambda: np.zeros(0, dtype=int))

    def jacobian(self, point: Point) -> tuple[Array, Array]:
        """The rows, and the null directions, on which they are then zero."""
        try:
            J, directions = self.model.rows(point), null_directions(self.model.params, point.theta)
        except BREAKDOWN as error:
            raise SolverError(f"The gain's derivative in the weights broke down ({error}).") from None
        return J - J @ directions @ directions.T, directions

    def linearise(self, point: Point) -> Linearised:
        """In the coordinates of the point's own chart."""
        params, misfit = self.model.params, point.misfit.ravel()
        J, directions = self.jacobian(point)
        factor = triangular(J / np.maximum(np.abs(misfit) / LARGEST_TERM, 1)[:, None])
        seen = spectrum(factor, directions, params.magnitudes(point.theta))
        chart = Chart(params, point.theta, seen, directions, 1.0)
        rows = J @ chart.axes
        rows[:, len(chart.steps) :] = 0
        if not self.working.size:
            # These rows bound every direction that the gain sees; those that miss most are likely to bind.
            spanning = sl.qr(rows.T, mode="r", pivoting=True)[1][: params.size]
            self.working = np.union1d(spanning, self._worst(misfit)).astype(int)
        origin = np.zeros(params.size)
        return Linearised(point.theta, chart.axes, chart.slopes, chart.lmis, rows, misfit, origin)

    def _worst(self, errors: Array) -> Index:
        return np.argsort(-np.abs(errors))[: 2 * self.model.params.size + SPARE_ROWS]

    def solve(self, local: Linearised, problem: Callable[[Index], Solved]) -> Solved:
        """Solve a problem on the working rows, and on more of them until its answer keeps all."""
        while (solved := problem(self.working)).v is not None:
            errors = (local.misfit - local.rows @ solved.v) / local.widening
            errors[self.working] = 0
            worst = self._worst(errors)
            if not len(broken := worst[np.abs(errors[worst]) > solved.level * BROKEN]):
                break
            self.working = np.union1d(self.working, broken)
        return solved

    def step(self, local: Linearised, v: Array, limit: float) -> tuple[Point, Array]:
        """The forward solve on the way to v, as far as no entry misses by over ``limit``; and where it is."""
        params, at = self.model.params, local.at
        if not inside(local.lmis, v):
            # A solver ends just outside the LMIs, and only the nearest point inside keeps exact entries.
            nearest, domain = Quadratic.of(np.eye(len(v)), v - at), Spectrahedron(local.lmis, 0 * at)
            with np.errstate(all="ignore"):
                v = (
                    at
                    + descend(
                        nearest, domain, at, self.session, "nearest admissible cost", floor=PROJECTED
                    ).step
                )
        for length in 0.5 ** np.arange(MAX_ROUNDS):
            here = at + length * (v - at)
            theta = params.admitted(local.origin + local.axes @ here)
            point = self.model.evaluate(theta)
            if point is not None and np.abs(point.misfit.ravel() / local.widening).max() <= limit:
                return point, here
        raise SolverError("The search for a cost within K's precision stalled, so one may still exist.")

    def closest(self) -> Closest:
        """Chebyshev's fit from the start, which stops once it is inside."""
        point = best = self.start
        if worst_miss(best) <= 1 or not self.model.params.size:
            return Closest(best, worst_miss(best))
        before = np.inf
        for done in range(MAX_ROUNDS):
            local = self.linearise(point if done < BOLD_ROUNDS else best)
            least, v, _ = self.solve(local, partial(self._minimax, local))
            assert v is not None
            point, _ = self.step(local, v, np.inf if done < BOLD_ROUNDS else worst_miss(best) * (1 + TIE))
            best, reached = min(best, point, key=worst_miss), worst_miss(point)
            if reached <= 1:
                break
            if least > 1 and max(abs(least - before), reached - least) <= SETTLED * min(
                least - 1, SETTLED * least
            ):
                return Closest(best, least)
            before = least
        return Closest(best, 0.0)

    def _minimax(self, local: Linearised, working: Index) -> Solved:
        builder, v = problem_over(local.lmis, local.rows.shape[1], "nearest gain in the worst entry")
        level, length = builder.variable(), builder.variable()
        local.constrain(working, level, builder, v)
        builder.nonneg(level - WELL_INSIDE)
        builder.norm_le(TIE_BREAK * v, length)
        builder.minimize(level + TIE_BREAK * length)
        solution = self.session.require(builder)
        reached = float(level.value(solution))
        return Solved(reached, v.value(solution), reached)


def worst_miss(point: Point) -> float:
    """The largest error of an entry, as a multiple of its allowance."""
    return float(np.abs(point.misfit).max())

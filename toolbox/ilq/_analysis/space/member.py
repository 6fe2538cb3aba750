"""The member of the set that a result shows, and the caveats that go with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilq._analysis.space.equivalents import GENEROUS, Equivalents
from ilq._analysis.space.moves import SLACK, tidied, verified
from ilq._analysis.space.select import select
from ilq._arrays import Array
from ilq._errors import SolverError
from ilq._lq.cost import Cost
from ilq._lq.marginal import marginal_note
from ilq._lq.riccati import Riccati, solve_riccati
from ilq._lq.system import Gains, Plant, time_last
from ilq._optim.objective import Point
from ilq._weights.selection import LEAST_NORM, Selection
from ilq_solvers._threads import one_thread

# Beyond this, making sure of the default member would cost as much as the fit, so a note stands in.
MANY_UNKNOWNS = 1000
COARSE = 1e-4  # Pages that leave the prediction in doubt by less than the default tol need no note.
DEFAULT_SLACK = 1e-9  # The default member, which nobody asked for, may move the prediction by this fraction.


@dataclass(frozen=True, eq=False)
class Member:
    """One cost for a plant and its times, in the user's units.

    On the infinite horizon, ``steady`` is its cost-to-go as the fit found it: near the edge of stability,
    round-off could lead another solve astray.
    """

    plant: Plant
    t: Array | None
    cost: Cost
    steady: Array | None

    @classmethod
    def of(cls, space: Equivalents, theta: Array, optimum: Riccati) -> "Member":
        params, units = space.params, space.params.units
        P = optimum.P if params.plant.paged else optimum.P[0]
        steady = P * units.cost / np.outer(units.state, units.state) if params.t is None else None
        return cls(params.given, params.t, params.user_cost(theta), steady)

    @cached_property
    @one_thread()
    def P(self) -> Array:
        """With time last."""
        return time_last(
            solve_riccati(self.plant, self.cost, self.t).P
            if self.steady is None
            else self.steady.reshape(-1, *self.cost.Q.shape),
            self.t,
        )


def shown_member(space: Equivalents, selection: Selection = LEAST_NORM) -> tuple[Point, tuple[str, ...]]:
    """The selected member; the default gives way to the fitted point rather than cost it accuracy."""
    default = selection.criterion == LEAST_NORM.criterion
    theta, notes = select(space, selection, thorough=not default or space.params.size <= MANY_UNKNOWNS)
    try:
        point = tidied(space, theta) or verified(space, theta, DEFAULT_SLACK if default else SLACK)
    except SolverError:
        if not default:
            raise
        point = space.point
        notes = ("The least-norm cost is too ill-conditioned to give the gain as well; this is another.",)
    if space.params.nearly_singular_R(space.point.theta):
        notes += ("R is at the edge of definiteness: the fit improves only towards a singular R.",)
    return point, notes + _page_notes(space)


def _page_notes(space: Equivalents) -> tuple[str, ...]:
    """A note if the plant's pages are coarse enough to matter beside the misfit."""
    if space.coarseness <= max(COARSE * space.model.scale, space.point.size / GENEROUS):
        return ()
    return (
        "The pages of A and B are coarse: another curve through them moves the prediction by "
        f"{space.coarseness / space.model.scale:.2g} of itself, and the weights may be off by more. Pass "
        "more pages, or functions of time.",
    )


def gain_notes(space: Equivalents, gains: Gains) -> tuple[str, ...]:
    """The caveats on any set that was fitted to these gains: too few of them, or a marginal loop."""
    data, unknowns = int((~np.isnan(gains.K)).sum()), space.params.size - space.directions.shape[1]
    few = (f"Too few samples to determine the cost: {data} numbers for {unknowns} unknowns.",)
    return (few if data < unknowns else ()) + (
        marginal_note(space.params.given) if space.params.limit else ()
    )

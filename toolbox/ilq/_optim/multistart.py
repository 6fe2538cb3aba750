"""Beyond one descent: the best of several starts, and a way along a curved valley."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ilq._arrays import BREAKDOWN
from ilq._optim.levenberg_marquardt import RAISED_DAMPING, damped_step, refine
from ilq._optim.objective import NEARLY_EXACT, ROUND_OFF, Minimum, Objective, Point, evaluated
from ilq._optim.session import Session

# Two minima agree to this fraction of one datum's part in the sum of squares, among at least so many data.
AGREEMENT, FEW_DATA = 0.1, 100
TIE = 1e-6  # A minimum that converged is preferred to a point that is better by no more than this fraction.
# The watchdog's leaps, the steps that each gets to come back, and the shortest that is worth taking.
MAX_LEAPS, RECOVERY_STEPS, SHORTEST_LEAP = 40, 8, 1e-3


class Tally(NamedTuple):
    """The ``best`` minimum so far, how many starts are ``agreeing`` with it, and how many were ``tried``."""

    best: Minimum
    agreeing: int
    tried: int


def multistart(
    objective: Objective, minima: Iterable[Minimum], sufficient: Callable[[Tally], bool]
) -> Minimum | None:
    """The best of ``minima``, which are drawn until one fits exactly or the tally is ``sufficient``."""
    best, reached = None, []
    for found in minima:
        reached.append(found.point.size**2)
        if best is None or found.point.size < best.point.size * (1 + TIE * found.converged):
            best = found
        agreeing = sum(s <= min(reached) * (1 + AGREEMENT / max(objective.count, FEW_DATA)) for s in reached)
        if best.point.size < NEARLY_EXACT * objective.scale or sufficient(
            Tally(best, agreeing, len(reached))
        ):
            break
    return best


def watchdog(objective: Objective, found: Minimum, session: Session) -> Minimum:
    """Go on along a curved valley, where steps that must each gain are tiny.

    A bold step leaves the valley's floor, and is judged only after a few more have come back to it.
    """
    length = 1.0
    for _ in range(MAX_LEAPS):
        if found.converged or length < SHORTEST_LEAP:
            break
        try:
            model = objective.linearise(found.point, True).quadratic
        except BREAKDOWN:
            break
        step = damped_step(objective, found.point, model, RAISED_DAMPING, session)[0]
        landed = evaluated(objective, found.point.theta + length * step, session)
        back = landed and refine(objective, landed, session, max_steps=RECOVERY_STEPS)
        if back and back.point.size < found.point.size:
            found, length = back, min(2 * length, 1)
        else:
            length /= 3
    return found if found.converged else refine(objective, found.point, session)


def as_good(objective: Objective, point: Point, other: Point) -> bool:
    """Whether a point fits as well as another, but for a tie or round-off."""
    return point.size <= other.size * (1 + TIE) + ROUND_OFF * objective.scale

"""Beyond one descent: the best of several starts, and a way along a curved valley."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ilq._arrays import BREAKDOWN, NEGLIGIBLE
from ilq._optim.levenberg_marquardt import RAISED_DAMPING, damped_step, refine
from ilq._optim.objective import NEARLY_EXACT, Minimum, Objective, Point, evaluated
from ilq._optim.session import Session

TIE = 1e-6  # A minimum that converged is preferred to a point that is better by no more than this fraction.
AGREEMENT = 0.1  # Two minima agree to this fraction of one datum's part in the sum of squares.
FEW_DATA = 100  # Fewer count as this many there.
MAX_LEAPS, SHORTEST_LEAP = 40, 1e-3  # The watchdog's budget, and the length at which it gives up.
RECOVERY_STEPS = 8  # Enough to come back to the valley's floor.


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
    return point.size <= other.size * (1 + TIE) + NEGLIGIBLE * objective.scale

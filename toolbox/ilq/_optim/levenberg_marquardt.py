"""The Levenberg-Marquardt method under LMIs, for any data that the parameters predict.

Each iteration solves for a damped Gauss-Newton step, backtracks along it until the misfit falls, and adjusts
the damping by the ratio of the actual reduction to the predicted one. Reductions are fractions of the sum of
squares. The penalty on a step d is (damping · ‖misfit‖ · ‖d / size of the parameters‖)², which vanishes with
the misfit: exact data converge fast even though the Jacobian is singular.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilq._arrays import BREAKDOWN, NEGLIGIBLE, TINY, Array
from ilq._optim.convex import RUNAWAY, descend
from ilq._optim.jacobians import DIGIT, JacobianPolicy
from ilq._optim.objective import (
    EXACT,
    NEARLY_EXACT,
    SMALL_MISFIT,
    Jacobian,
    Minimum,
    Objective,
    Point,
    Stop,
    evaluated,
)
from ilq._optim.quadratic import Quadratic
from ilq._optim.session import Session

MAX_STEPS = 60
STEP_LENGTHS = (1.0, 0.3, 0.09, 0.027)  # A forward solve costs far less than another constrained step.

FIRST_DAMPING = 1e-3  # It barely shortens a step, so a point that is stationary under it is a minimum.
LEAST_DAMPING = 1e-6  # Less would let steps wander along directions that the data do not see.
RAISED_DAMPING = 1e-2  # The least after a poor step, since less would change little.
MOST_DAMPING = 1e2  # Steps are futile from here on.
DAMPING_FACTOR = 10.0
GOOD_RATIO, POOR_RATIO = 0.5, 0.25  # Beyond these the damping falls, or rises.
STATIONARY = 1e-6  # A smaller predicted reduction is not worth a step.
STATIONARY_CHI2 = 1e-2  # With many data it must also be under this, in units of χ².
STEP_ACCURACY = 1e-2  # A step's problem is solved to this fraction of its reduction.
STEP_FLOOR = 1e-3  # Near the minimum, this fraction of the stationary one is enough.
COLLAPSED = 2e-5  # At a small misfit this fraction of it is, since a finer step ends needlessly near an edge.
PATIENCE = 0.1  # For each three digits that are left to gain, twice as many poor steps are borne.
# Where no step gains, the point still counts as a minimum if no more than this was within reach.
FLAT = 1e-3
LEAST_COUNT = 20  # Fewer data count as this many, so that the penalty on runaway parameters stays slight.

AT_ROUND_OFF = Stop(True, "The misfit is down to round-off.")
NO_UNKNOWNS = Stop(True, "Nothing was left unknown to fit.")
AT_MINIMUM = Stop(True, "No step is predicted to lower the misfit noticeably.")
NO_DESCENT = Stop(False, "Even a heavily damped step does not lower the misfit as predicted.")
NO_PROGRESS = Stop(False, "The steps gain too little of what is predicted to reach a minimum.")
NO_STEP = Stop(False, "The back end could not solve for a step accurately enough.")
NO_JACOBIAN = Stop(False, "The derivative of the prediction overflows.")
STEP_LIMIT = Stop(False, "The limit on the number of steps was reached.")


class _Trial(NamedTuple):
    """The ``point`` after a step of this ``length``, or the old one and 0 if every length was rejected.

    ``gap`` is what a more accurate solve could add to the ``predicted`` reduction.
    """

    point: Point
    length: float
    actual: float
    predicted: float
    gap: float
    stationary: bool

    @property
    def ratio(self) -> float:
        """That of the full step, which had none to speak of if it was shortened."""
        return self.actual / max(self.predicted, TINY) if self.length == 1 else 0.0


def refine(
    objective: Objective,
    point: Point,
    session: Session,
    nearby: Jacobian | None = None,
    max_steps: int = MAX_STEPS,
) -> Minimum:
    """Lower the misfit from ``point`` as far as it will go; a Jacobian from ``nearby`` may serve at first."""
    if not objective.params.size:
        return Minimum(point, NO_UNKNOWNS)
    jacobians, monitor = JacobianPolicy(objective, nearby), _Monitor()
    damping, stop = FIRST_DAMPING, STEP_LIMIT
    for _ in range(max_steps):
        if point.size <= (EXACT if jacobians.jacobian else NEGLIGIBLE) * objective.scale:
            break
        try:
            trial = _try_step(objective, point, jacobians, damping, session)
        except BREAKDOWN:
            stop = NO_JACOBIAN
            break
        before, point, misfit = point, trial.point, trial.point.size / objective.scale
        if session.report is not None:
            session.report(misfit)
        if misfit <= NEARLY_EXACT and trial.predicted + trial.gap < DIGIT and jacobians.well_conditioned:
            stop = AT_ROUND_OFF
            break
        if jacobians.sharpened(misfit, trial.actual):
            damping = min(damping, FIRST_DAMPING)
            continue
        if reason := monitor.reason_to_stop(trial, misfit, damping, jacobians.fresh):
            stop = reason
            break
        damping = _updated(damping, trial, jacobians.fresh)
        jacobians.update(before, point, trial.actual, trial.ratio > GOOD_RATIO)
    exact = not stop.converged and point.size <= NEARLY_EXACT * objective.scale
    return Minimum(point, AT_ROUND_OFF if exact else stop, jacobians.latest)


def damped_step(
    objective: Objective, point: Point, model: Quadratic, damping: float, session: Session
) -> tuple[Array, float, float]:
    """The step, its predicted reduction, and the gap in that."""
    theta, total, pull = point.theta, point.size**2, _runaway(objective, point.theta)[1]
    stiffness = (damping / objective.params.magnitudes(theta)) ** 2 + pull
    least = STEP_FLOOR * _stationary(objective) if point.size > SMALL_MISFIT * objective.scale else COLLAPSED
    step, gap, _ = descend(
        model,
        objective.params,
        theta,
        session,
        "Gauss-Newton step",
        damping=np.sqrt(stiffness * total),
        anchor=-pull / stiffness * theta,
        accuracy=STEP_ACCURACY,
        floor=max(least * total, (EXACT * objective.scale / 10) ** 2),
    )
    return step, model.decrease(step) / total - pull * float(step @ (2 * theta + step)), gap / total


def _try_step(
    objective: Objective, point: Point, jacobians: JacobianPolicy, damping: float, session: Session
) -> _Trial:
    """Backtrack along the step; but only a fresh Jacobian's is worth shortening."""
    step, predicted, gap = damped_step(objective, point, jacobians.model_at(point), damping, session)
    stationary = predicted <= _stationary(objective) and not jacobians.chord
    penalty = _runaway(objective, point.theta)[0]
    for length in STEP_LENGTHS if jacobians.fresh and not stationary else STEP_LENGTHS[:1]:
        trial = evaluated(objective, point.theta + length * step, session)
        if trial is not None and trial.size < 2 * point.size:
            surcharge = np.exp(_runaway(objective, trial.theta)[0] - penalty)
            if (actual := 1 - (trial.size / point.size) ** 2 * surcharge) > 0:
                return _Trial(trial, length, float(actual), predicted, gap, stationary)
    return _Trial(point, 0.0, 0.0, predicted, gap, stationary)


def _updated(damping: float, trial: _Trial, fresh: bool) -> float:
    """The ratio test. A poor step from an old Jacobian is blamed on that, and not on the damping."""
    if trial.ratio > GOOD_RATIO or trial.stationary:
        return max(damping / DAMPING_FACTOR, LEAST_DAMPING)
    if trial.ratio < POOR_RATIO and fresh:
        return max(damping * DAMPING_FACTOR ** (1 if trial.length else 2), RAISED_DAMPING)
    return damping


@dataclass
class _Monitor:
    """The rules for stopping.

    ``poor`` counts such steps since the misfit was last halved, to ``mark``. ``missed`` is the most that was
    predicted at the present point: damping a step until it promises little does not make that a minimum.
    """

    mark: float = np.inf
    poor: int = 0
    missed: float = 0.0

    def reason_to_stop(self, trial: _Trial, misfit: float, damping: float, fresh: bool) -> Stop | None:
        if misfit <= NEGLIGIBLE and trial.actual < DIGIT:
            return AT_ROUND_OFF
        self.missed = max(self.missed, trial.predicted) if fresh and not trial.length else 0.0
        blocked = fresh and not trial.length and (trial.stationary or damping >= MOST_DAMPING)
        if blocked or (trial.stationary and damping <= FIRST_DAMPING):
            return NO_DESCENT if self.missed > FLAT else NO_STEP if trial.gap > FLAT else AT_MINIMUM
        if misfit < self.mark / 2:
            self.mark, self.poor = misfit, 0
        elif fresh and (trial.ratio < POOR_RATIO or misfit < SMALL_MISFIT):
            self.poor += 1
        return NO_PROGRESS if self.poor + 1 > max(misfit / NEGLIGIBLE, 1) ** PATIENCE else None


def _stationary(objective: Objective) -> float:
    return min(STATIONARY, STATIONARY_CHI2 / max(objective.count, 1))


def _runaway(objective: Objective, theta: Array) -> tuple[float, float]:
    """The penalty on runaway parameters, as a fraction of the sum of squares, and its slope in ‖θ‖².

    Along a nearly invisible direction, noise can be fitted a little better for ever by ever larger ones.
    Beyond RUNAWAY times their natural size, each factor e must therefore gain two units of χ². Parameters
    that the data determine are not moved by that, and exact data pay nothing.
    """
    length, count = float(theta @ theta) / RUNAWAY**2, max(objective.count, LEAST_COUNT)
    return float(np.log1p(length**2)) / 2 / count, length / (1 + length**2) / RUNAWAY**2 / count

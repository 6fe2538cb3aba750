"""The closed loop along a course, as tables of steps and of readings, and its derivative in the weights.

The state is the departure from the task's base, in internal units. Beside it stand the constants ω: a 1 and
then the free numbers of the goal. An input that the course puts at a limit is a constant too, so the loop is
linear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilq._arrays import Array, Index
from ilq._lq.forced import Collocated, Forced
from ilq._lq.hold import noise_entry
from ilq._lq.riccati import Riccati
from ilq._models.course import Course
from ilq._models.law import Law
from ilq._models.motion import MotionModel


class Tables(NamedTuple):
    """For each step its ``moves`` and noise ``entry``, and for each time of the law its ``gains``, on (x, ω).

    For derivatives, each has the parameters as its second axis.
    """

    moves: Array
    entry: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """That of a model's plant and task."""

    model: MotionModel
    course: Course

    @cached_property
    def law(self) -> Law:
        return Law(self.model.params, self.model.records.task, self.course.grid)

    @cached_property
    def _pages(self) -> tuple[Array, Array]:
        """The rates at each stage with no input but those at a limit, and B for the other inputs."""
        params, task, course = self.model.params, self.model.records.task, self.course
        plant, (steps, stages, m), n = (
            params.plant.moving.at(course.times),
            course.sides.shape,
            params.plant.n,
        )
        times, sides = course.times.ravel(), course.sides.reshape(-1, m)
        lower, upper = task.room(params.given, times, course.trial.repeat(stages))
        limits = np.where(sides > 0, upper, np.where(sides < 0, lower, 0))[..., None]
        held = np.concatenate(
            [limits, -task.shifts(params.given, times)[:, n:] * (sides != 0)[..., None]], -1
        )
        forcing = plant.B @ (held / params.units.inputs[:, None]).reshape(steps, stages, m, -1)
        A = np.broadcast_to(plant.A, (steps, stages, n, n))
        return np.concatenate([A, forcing], -1), plant.B * (course.sides == 0)[:, :, None]

    @cached_property
    def _entry(self) -> Array:
        """How the noise enters a discrete step. Under a hold it is continuous, on the step's middle page."""
        given, d = self.model.params.given, self.model.params.units.state
        taken = self.course.lengths[:, None, None, None]
        if given.hold is None or given.stated is None:
            return taken * np.eye(given.n)
        A = given.stated.A * d / d[:, None]
        if A.ndim == 2 or given.t is None:
            return np.asarray(taken * noise_entry(A.reshape(-1, given.n, given.n)[0], given.dt))
        A = A if len(A) < len(given.t) else (A[1:] + A[:-1]) / 2
        step = np.searchsorted((given.t[:-2] + given.t[1:-1]) / 2, self.course.times[:, 0])
        return np.asarray(taken * noise_entry(A, given.dt)[step])

    def _padded(self, gains: Array) -> Array:
        """Gains with a column for each state and each constant."""
        missing = self._pages[0].shape[-1] - gains.shape[-1]
        return np.pad(gains, [*[(0, 0)] * (gains.ndim - 1), (0, missing)])

    def _steps(self, gains: Array) -> Forced:
        (free, B), lengths = self._pages, self.course.lengths
        rates = free - B @ gains[self.course.places]
        if not self.model.params.plant.discrete:
            return Collocated.of(lengths, rates)
        return Forced(
            np.where(lengths[:, None, None] > 0, rates[:, 0], np.eye(*rates.shape[2:])), self._entry
        )

    def tables(self, optimum: Riccati) -> Tables:
        steps = self._steps(gains := self._padded(self.law.gains(optimum)))
        return Tables(steps.moves, steps.entry, gains)

    def slopes(self, theta: Array, optimum: Riccati) -> Tables:
        steps, gains = (
            self._steps(self._padded(self.law.gains(optimum))),
            self._padded(self.law.slopes(theta, optimum)),
        )
        changes = -self._pages[1][:, None] @ gains[self.course.places].swapaxes(1, 2)
        if isinstance(steps, Collocated):
            return Tables(*steps.slopes(changes), gains)
        entry = np.zeros((*changes.shape[:2], *steps.entry.shape[1:]))
        return Tables(changes[:, :, 0] * self.course.lengths[:, None, None, None], entry, gains)

    def readings(self, gains: Array, rows: Index, pinned: Index) -> Array:
        """From (x, ω) to the channels at these rows. An input that is ``pinned`` reads its limit."""
        model, n = self.model, self.model.params.plant.n
        C, shifts, sides = model.records.C, model.shifts[rows], pinned[rows]
        readings = self.slopes_of_readings(gains[:, None], rows, pinned)[..., 0, :, :]
        readings[..., : len(C), :n] = C * model.params.units.state
        readings[..., : len(C), n + 1 :] = C @ shifts[..., :n, :]
        if model.records.has_inputs:
            readings[..., len(C) :, n + 1 :] = shifts[..., n:, :] * (sides == 0)[..., None]
            readings[..., len(C) :, n] += np.where(
                sides > 0, model.room[1, rows], np.where(sides < 0, model.room[0, rows], 0)
            )
        return readings

    def slopes_of_readings(self, gains: Array, rows: Index, pinned: Index) -> Array:
        """Their part that is linear in the gains, for a stack of those on the second axis."""
        model, p = self.model, self.model.records.outputs
        readings = np.zeros((*rows.shape, gains.shape[1], model.data.shape[1], gains.shape[-1]))
        if model.records.has_inputs:
            shown = (pinned[rows] == 0) * model.params.units.inputs
            readings[..., p:, :] = -gains[self.course.node[rows]] * shown[..., None, :, None]
        return readings

"""The optimal feedback law where a model of motion needs it, and its derivative in the weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilq._arrays import ROUND_OFF, TINY, Array, Index
from ilq._lq.cost import Cost
from ilq._lq.operator import Entries, along_optimum
from ilq._lq.riccati import Riccati, solve_riccati
from ilq._lq.system import Plant
from ilq._lq.tracking import displacement
from ilq._models.records import Records
from ilq._models.task import Task
from ilq._weights.parametrisation import Parametrisation


def schedule(plant: Plant, records: Records, clock: Array, trial: Index) -> tuple[Array | None, Index]:
    """The times at which the gain is needed, and the one for each reading of these trials' clocks.

    They end at 0, where the trials' horizons all do, unless time is absolute.
    """
    if not records.finite:
        return None, np.zeros(clock.shape, dtype=int)
    end = records.end(plant.discrete)
    time = clock - (end if records.absolute else records.clock[records.edges[1:] - 1][trial])
    if plant.discrete:
        return records.t if records.absolute else np.arange(-end, 1.0), np.minimum(
            time + end, end - 1
        ).astype(int)
    # Times that differ only by the rounding of their alignment are one time.
    distinct, origin = np.unique(np.append(time, [-end, 0])), records.t[-1] * records.absolute
    grid = distinct[np.append(np.diff(distinct) > ROUND_OFF * max(end, abs(origin)), True)]
    return grid + origin, np.searchsorted(grid, time)


@dataclass(frozen=True, eq=False)
class Law:
    """u = −Kx at each time of ``grid``, in internal units. Under a reference, K acts on (x, 1)."""

    params: Parametrisation
    task: Task
    grid: Array | None

    @cached_property
    def _one(self) -> float:
        """The constant state, in the unit in which the reference moves the others by about as much."""
        assert self.task.tracking is not None
        return float((displacement(self.task.tracking) / self.params.units.state).max() + TINY**0.5)

    @cached_property
    def _plant(self) -> Plant:
        if self.task.tracking is None:
            return self.params.plant
        return self.task.tracking.in_units(
            np.append(self.params.units.state, 1 / self._one), self.params.units.inputs
        )

    @cached_property
    def _lift(self) -> Array | None:
        """From (x, 1) to the tracking plant's state, at each gain."""
        if self.task.tracking is None or self.grid is None:
            return None
        plant, n = self.params.plant, self.params.plant.n
        lift = np.tile(np.diag(np.append(np.ones(n), self._one)), (len(self.grid) - plant.discrete, 1, 1))
        lift[:, :n, n] = -self.task.target(plant, self.grid[: len(lift)]) / self.params.units.state
        return lift

    def _cost(self, theta: Array) -> Cost:
        cost = self.params.cost(theta)
        if self.task.tracking is None or cost.F is None:
            return cost
        return Cost(np.pad(cost.Q, (0, 1)), np.pad(cost.F, (0, 1)), cost.R, np.pad(cost.N, ((0, 1), (0, 0))))

    def solve(self, theta: Array) -> Riccati:
        return solve_riccati(self._plant, self._cost(theta), self.grid)

    def gains(self, optimum: Riccati) -> Array:
        return optimum.K if self._lift is None else optimum.K @ self._lift

    def extended(self, x: Array) -> Array:
        """What the gains act on, for rows of states."""
        return x if self._lift is None else np.pad(x, ((0, 0), (0, 1)), constant_values=1)

    def blocks(self, theta: Array, optimum: Riccati) -> Iterator[tuple[slice, Array]]:
        """The derivative of the gains, as from ``Operator.blocks``."""
        entries, n = self.params.columns, self.params.plant.n
        if self._lift is not None:
            a, b = (index + (index >= n) for index in entries.stage)
            entries = Entries((a, b), entries.terminal)
        for part, block in along_optimum(self._plant, self._cost(theta), optimum, self.grid).blocks(entries):
            yield part, block if self._lift is None else block @ self._lift[part]

    def slopes(self, theta: Array, optimum: Riccati) -> Array:
        """The same held whole, as (times, parameters, m, ·)."""
        slopes = np.empty((len(optimum.K), self.params.size, *optimum.K.shape[1:]))
        for part, block in self.blocks(theta, optimum) if self.params.size else ():
            rows = block.reshape(len(block), -1).T @ self.params.active_basis
            slopes[part] = np.moveaxis(rows.reshape(*block.shape[1:], -1), -1, 1)
        return slopes

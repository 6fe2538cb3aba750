"""What the recorded controller was aiming at, and what held it back."""

from dataclasses import dataclass

import numpy as np

from ilq._arrays import Array, Index
from ilq._lq.curves import Curve
from ilq._lq.mesh import interpolate
from ilq._lq.rest import holding
from ilq._lq.system import Plant


@dataclass(frozen=True, eq=False)
class Task:
    """All in the user's units; each part is None if it was not stated.

    ``goal`` has one row, or one for each trial. If it is to be estimated it is a first guess, which may move
    along the columns of ``freedom``. ``nominal`` holds times and the (x, u) at them. The ``reference`` comes
    with the ``tracking`` plant. ``limits`` are the least and the greatest input, (2, m).
    """

    goal: Array | None = None
    freedom: Array | None = None
    nominal: tuple[Array, Array] | None = None
    reference: Curve | None = None
    tracking: Plant | None = None
    limits: Array | None = None

    @property
    def free(self) -> int:
        """How many numbers of the goal are to be estimated."""
        return 0 if self.freedom is None else self.freedom.shape[1]

    @property
    def forced(self) -> bool:
        """Whether departures from ``base`` are more than a linear loop's free motion."""
        return bool(self.free) or self.reference is not None or self.limits is not None

    def base(self, plant: Plant, times: Array, trial: Index | int) -> Array:
        """The (x, u) from which the cost counts departures, at these times of these trials."""
        base = np.zeros((len(times), plant.n + plant.m))
        if self.goal is not None:
            goal = self.goal[trial * (len(self.goal) > 1)]
            base += (resting(plant, times) @ goal[..., None])[..., 0]
        if self.nominal is not None:
            t, table = self.nominal
            if plant.discrete or len(t) == 1:
                return base + table[np.searchsorted((t[1:] + t[:-1]) / 2, times)]
            return base + interpolate(t, table, times)
        return base

    def shifts(self, plant: Plant, times: Array) -> Array:
        """How each free number of the goal moves the base, (times, n + m, free)."""
        if self.freedom is None:
            return np.zeros((len(times), plant.n + plant.m, 0))
        return np.broadcast_to(
            resting(plant, times) @ self.freedom, (len(times), plant.n + plant.m, self.free)
        )

    def room(self, plant: Plant, times: Array, trial: Index | int) -> Array:
        """The limits on the input's departure from the base, (2, times, m)."""
        limits = np.array([[-np.inf], [np.inf]]) if self.limits is None else self.limits
        return np.asarray(limits[:, None] - self.base(plant, times, trial)[:, plant.n :])

    def target(self, plant: Plant, times: Array) -> Array:
        """The reference at these times, (times, n)."""
        if (curve := self.reference) is None:
            return np.zeros((len(times), plant.n))
        return curve.at(times)[..., 0]


def resting(plant: Plant, times: Array) -> Array:
    """From a resting point to (x, u) there: one matrix, or one for each time."""
    hold = holding(plant.at(times))
    return np.concatenate([np.broadcast_to(np.eye(plant.n), (*hold.shape[:-2], plant.n, plant.n)), hold], -2)

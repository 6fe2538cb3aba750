"""What the two models of recorded motion have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ilq._arrays import Array, norm
from ilq._lq.mesh import interpolate
from ilq._lq.riccati import Riccati
from ilq._models.model import unweighted
from ilq._models.records import Records
from ilq._optim.convex import Convex
from ilq._optim.objective import Jacobian, Point
from ilq._optim.session import Session
from ilq._weights.parametrisation import Parametrisation
from ilq_solvers._least_squares import triangular

SURCHARGE = 1.4  # On each column, against the near-interpolation that plain cross-validation can prefer.
LEAST_DOF = 1e-3  # Stands for no degree of freedom, as a divisor.
RIDGE = 0.3  # A regression's ridge, as a fraction of its relative noise.
LEAST_RIDGE = 1e-9  # That for exact data.


@dataclass(frozen=True, eq=False)
class Motion:
    """A prediction in the user's units: y and u for each row of the records, and each trial's first state.

    ``leverage`` is the fraction of each datum that went into fitting those states, and ``optimum`` the
    solution of the Riccati equation, where the model needed one.
    """

    fitted: Array
    x0: Array
    leverage: Array
    optimum: Riccati | None


@dataclass(frozen=True, eq=False)
class MotionModel(ABC):
    """The noisy columns of the records as ``data``, and the ``weight`` of each entry: 0 in a gap.

    ``rough`` is a rough gain in the user's units, with a page for each of the records' times if the plant
    varies. ``nuisance`` counts the parameters that the model fits itself. Where ``noise`` gives the level of
    the weighted data, the Jacobian leaves out the excitation that is only noise.
    """

    params: Parametrisation
    records: Records
    columns: slice
    data: Array
    weight: Array
    rough: Array
    nuisance: int = 0
    noise: float = 0.0

    @cached_property
    def scale(self) -> float:
        return norm(self.data * self.weight) or 1.0

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.weight)) - self.nuisance

    def rough_at(self, times: Array | None) -> Array:
        """The rough gain in internal units: at each of these times, if it varies."""
        gain = self.rough / self.params.units.gain
        if gain.ndim == 2 or times is None:
            return gain
        t = self.records.t[: len(gain)]
        return (
            gain[np.zeros(len(times), int)] if len(t) == 1 else interpolate(t, gain, times.clip(t[0], t[-1]))
        )

    def errors(self, point: Point) -> Array:
        """The records minus the prediction, unweighted; 0 in a gap."""
        errors = self.records.values[:, self.columns] - point.solved.fitted[:, self.columns]
        return np.where(self.weight > 0, errors, 0.0)

    def shifted(self, change: Array) -> "MotionModel":
        return replace(self, data=self.data + unweighted(change, self.weight))

    @abstractmethod
    def evaluate(self, theta: Array) -> Point | None: ...

    @abstractmethod
    def linearise(self, point: Point, precise: bool) -> Jacobian: ...

    @abstractmethod
    def relax(self, session: Session) -> Convex | None:
        """A convex problem's solution; None if there is none."""


def nested_fit(design: Array, target: Array, orders: range) -> Array:
    """Regress on the leading columns, as many of ``orders`` as generalised cross-validation prefers.

    The result has one coefficient for each column used. A ridge at the level of the noise keeps those that
    the data hardly see near zero.
    """
    count, width, sizes = len(design), orders[-1], np.array(orders)
    rows = triangular(np.column_stack([design[:, :width], target]))
    dof = np.maximum(count - np.minimum(SURCHARGE * sizes, (count + sizes) / 2), LEAST_DOF)

    def ridged(ridge: float) -> Array:
        return triangular(np.concatenate([rows, ridge * (norm(design) or 1.0) * np.eye(width, width + 1)]))

    left = np.cumsum(ridged(LEAST_RIDGE)[::-1, -1] ** 2)[::-1][sizes]
    best = np.argmin(np.where(sizes < count, left / dof**2, np.inf))
    factor = ridged(max(RIDGE * np.sqrt(left[best] / dof[best]) / (norm(target) or 1.0), LEAST_RIDGE))[
        : sizes[best]
    ]
    return np.linalg.solve(factor[:, : len(factor)], factor[:, -1])

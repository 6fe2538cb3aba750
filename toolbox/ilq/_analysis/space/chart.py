"""Local coordinates in which a conic problem over the costs near a fit is well scaled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilq._analysis.space.directions import sized
from ilq._arrays import ROUND_OFF, Array
from ilq._optim.lmi import Lmi
from ilq._weights.parametrisation import Parametrisation

# An entry that a direction moves by less than this fraction of the weights' size is moved by round-off.
UNMOVED = 1e-11


@dataclass(frozen=True, eq=False)
class Chart:
    """θ = theta + axes @ v, where a unit step moves the data by ``radius`` or the weights by their own size.

    The first axes are those of the Jacobian's ``spectrum``, and the last the null ``directions``.
    """

    params: Parametrisation
    theta: Array
    spectrum: tuple[Array, Array]
    directions: Array
    radius: float

    @cached_property
    def sizes(self) -> Array:
        return self.params.magnitudes(self.theta)

    @cached_property
    def steps(self) -> Array:
        """The length of each of the spectrum's axes, as a fraction of the weights' size."""
        return np.asarray(self.radius / np.maximum(self.spectrum[0], self.radius))

    @cached_property
    def axes(self) -> Array:
        return np.concatenate([self.spectrum[1] * self.steps, sized(self.directions, self.sizes)], 1)

    @cached_property
    def fractions(self) -> Array:
        """How far each axis moves each entry, relative to the weights' size."""
        params = self.params
        return np.asarray(np.abs(params.basis @ self.axes).T * params.metric / self.sizes.max(initial=1))

    @cached_property
    def slopes(self) -> Array:
        """The change of the user's entries along each axis."""
        slopes, count = self.params.user_changes(self.axes), len(self.steps)
        # Round-off in a direction without end would make every entry unbounded.
        slopes[count:] *= self.fractions[count:] > UNMOVED
        return slopes

    @cached_property
    def lmis(self) -> list[Lmi]:
        """The LMIs in v, each scaled so that a unit step changes it by at most about one."""
        framed = []
        for lmi in self.params.lmis:
            local = lmi.along(self.theta, self.axes)
            values, frame = np.linalg.eigh(local.constant)
            sizes = values.clip(0) + np.linalg.norm(local.framed(frame).stack, axis=(0, 2))
            framed.append(local.framed(frame / np.sqrt(np.maximum(sizes, ROUND_OFF * sizes.max()))))
        return framed

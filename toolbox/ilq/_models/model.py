"""What every model offers the analysis. A new kind of data enters as one more of these."""

from dataclasses import replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ilq._arrays import Array
from ilq._lq.system import Plant
from ilq._optim.objective import Minimum, Objective, Point
from ilq._optim.session import Session
from ilq._weights.parametrisation import Parametrisation


class Model(Objective, Protocol):
    """An objective whose parameters are the weights of a cost."""

    @property
    def params(self) -> Parametrisation: ...

    @property
    def anticipates(self) -> bool:
        """Whether the prediction depends on the weights in more than their gain."""

    def resampled(self, point: Point, noise: Array) -> "Model":
        """The model of other data: the prediction at ``point``, with this ``noise`` for its misfit."""

    def improved(self, point: Point, session: Session) -> tuple["Model", Minimum]:
        """The minimum that descent reaches from ``point``, and the model as it then stands."""


AnyModel = TypeVar("AnyModel", bound=Model)


def on_plant(model: AnyModel, plant: Plant) -> AnyModel:
    """The same data and weights for another plant of the same kind, which is in the user's units."""
    params = replace(model.params, plant=model.params.units.plant(plant))
    return cast(AnyModel, replace(cast(Any, model), params=params))


def unweighted(change: Array, weight: Array) -> Array:
    """A change of weighted data in the data's own units; 0 in a gap."""
    return change / np.where(weight > 0, weight, np.inf)

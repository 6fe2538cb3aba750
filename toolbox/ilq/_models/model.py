"""What every model offers the analysis. A new kind of data enters as one more of these."""

from dataclasses import replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from ilq._arrays import Array, norm
from ilq._lq.realisation import rival
from ilq._lq.system import Plant
from ilq._optim.objective import Objective, Point
from ilq._weights.parametrisation import Parametrisation


class Model(Objective, Protocol):
    """An objective whose parameters are the weights of a cost."""

    @property
    def params(self) -> Parametrisation: ...

    def shifted(self, change: Array) -> "Model":
        """The model with its weighted data changed by this much."""


AnyModel = TypeVar("AnyModel", bound=Model)


def on_plant(model: AnyModel, plant: Plant) -> AnyModel:
    """The same data and weights for another plant of the same kind, which is in the user's units."""
    params = replace(model.params, plant=model.params.units.plant(plant))
    return cast(AnyModel, replace(cast(Any, model), params=params))


def page_error(model: Model, point: Point) -> float:
    """How far the weighted prediction may be off because the plant is not known between its pages."""
    if not model.params.given.interpolated or not model.params.plant.varies:
        return 0.0
    other = on_plant(model, rival(model.params.given, smooth=True)).evaluate(point.theta)
    return model.scale if other is None else norm(other.misfit - point.misfit)


def unweighted(change: Array, weight: Array) -> Array:
    """A change of weighted data in the data's own units; 0 in a gap."""
    return change / np.where(weight > 0, weight, np.inf)

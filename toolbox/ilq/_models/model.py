"""What every model offers the analysis. A new kind of data enters as one more of these."""

from typing import Protocol

import numpy as np

from ilq._arrays import Array
from ilq._optim.objective import Objective
from ilq._weights.parametrisation import Parametrisation


class Model(Objective, Protocol):
    """An objective whose parameters are the weights of a cost."""

    @property
    def params(self) -> Parametrisation: ...

    def shifted(self, change: Array) -> "Model":
        """The model with its weighted data changed by this much."""


def unweighted(change: Array, weight: Array) -> Array:
    """A change of weighted data in the data's own units; 0 in a gap."""
    return change / np.where(weight > 0, weight, np.inf)

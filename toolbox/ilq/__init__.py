"""Inverse linear-quadratic control: the quadratic costs that explain a controller or a motion."""

from ilq import _format1, plot  # noqa: F401
from ilq._api.batch import Batch, ilq_batch
from ilq._api.compare import ilq_compare
from ilq._api.dual import ilq_dual
from ilq._api.exist import Existence, ilq_exist, ilq_space
from ilq._api.fit import ilq_fit
from ilq._api.fitted import Fit
from ilq._api.forward import Regulator, Trajectory, ilq_forward, ilq_simulate
from ilq._api.learn import ilq_learn
from ilq._api.linearize import ilq_linearize
from ilq._api.recorded import Trial
from ilq._api.space import CostSpace
from ilq._errors import IlqError, IlqWarning, InputError, NotOptimalError, SolverError
from ilq._files import Workspace, ilq_load, ilq_save
from ilq._lq.cost import Bounds, Cost

__version__ = "0.2.0"

__all__ = [
    "Batch",
    "Bounds",
    "Cost",
    "CostSpace",
    "Existence",
    "Fit",
    "IlqError",
    "IlqWarning",
    "InputError",
    "NotOptimalError",
    "Regulator",
    "SolverError",
    "Trajectory",
    "Trial",
    "Workspace",
    "ilq_batch",
    "ilq_compare",
    "ilq_dual",
    "ilq_exist",
    "ilq_fit",
    "ilq_forward",
    "ilq_learn",
    "ilq_linearize",
    "ilq_load",
    "ilq_save",
    "ilq_simulate",
    "ilq_space",
    "plot",
]

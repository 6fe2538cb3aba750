"""Open the pickles of release 0.1.0, which name its private modules and hold their objects.

Importing this makes those names exist. A public class stands for itself. Any other opens as a bare namespace,
from which the result that holds it takes its record.
"""

import sys
from copy import deepcopy
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

from ilq._api.batch import Batch
from ilq._api.exist import Existence
from ilq._api.fitted import Fit, Trial
from ilq._api.forward import Regulator, Trajectory
from ilq._api.record import Record, plain, session_record
from ilq._api.result import Result
from ilq._api.space import CostSpace
from ilq._lq.cost import Bounds, Cost
from ilq._optim.session import Session
from ilq._parse.selection import check_target
from ilq._weights.layout import layout_for

MODULES = """
    _core _core.cones _core.family _core.gains _core.known _core.operator _core.quadratic _core.refine
    _core.riccati _core.session _core.types _core.units _learn _learn.assess _learn.batches _learn.model
    _learn.policy _learn.records _learn.rollout _learn.search _space _space.equivalents _space.space _stats
    _stats.evidence _batch _exist _fitted _forward
"""
RESULTS = {kind.__name__: kind for kind in (CostSpace, Existence, Fit)}
UNCHANGED = {kind.__name__: kind for kind in (Batch, Bounds, Cost, Regulator, Trajectory, Trial)}


class _OldResult:
    """It turns into the present class as soon as it has its state."""

    present: type[Result]

    def __setstate__(self, state: Record) -> None:
        record = {name.lstrip("_"): value for name, value in state.items()}
        record |= {"session": session_record(Session(**vars(state["_session"])))}
        record["cost"] = None if state["Q"] is None else {name: deepcopy(state[name]) for name in "QFRN"}
        record["set"] = _set(state["_set"]) if "_set" in state else None
        if self.present is Fit:
            record |= _fit(state)
        self.__class__ = self.present  # type: ignore[assignment]
        self.__setstate__(record)


def _set(space: Any) -> Record:
    model, params = space.model, space.model.family
    entries = (params.offset + params.basis @ space.point.theta) * params.unit
    layout = layout_for(*params.given.B.shape, params.t is not None)
    record = {
        "plant": vars(params.given),
        "t": params.t,
        "known": {name: vars(weight) for name, weight in params.known.items()},
        "units": vars(params.units),
        "limit": None,
        "cost": plain(layout.cost(entries)),
        "noise": space.noise,
    }
    if not hasattr(model, "records"):
        gain = params.units.inputs[:, None] / params.units.state
        return record | {"model": "gain", "data": {"K": model.K * gain, "weight": model.weight / gain}}
    data = {name: getattr(model, name) for name in ("data", "weight", "nuisance", "noise")}
    records = {name: value for name, value in vars(model.records).items() if name not in ("limits", "sizes")}
    return record | {
        "model": "policy" if hasattr(model, "node") else "rollout",
        "data": data,
        "records": records,
    }


def _fit(state: Record) -> Record:
    (criterion, target), learnt = state["_selection"], state["_learnt"]
    statistics = {"given": state["sigma"] is not None, "optimal": state["method"] == "ml"}
    if isinstance(learnt, SimpleNamespace):
        statistics = {name: getattr(learnt, name) for name in ("given", "inflation", "squares", "clusters")}
    shapes = {name: state[name].shape for name in "QFRN" if state[name] is not None}
    return {
        "selection": {
            "criterion": criterion,
            "target": None if target is None else check_target(target, shapes),
        },
        "statistics": None if callable(learnt) else statistics,
        "message": "Release 0.1.0 made this fit, and did not record why it stopped.",
        "evaluations": None,
    }


def _find(module: str, name: str) -> type:
    if name.startswith("_"):
        raise AttributeError(name)
    if name in RESULTS:
        return type(name, (_OldResult,), {"present": RESULTS[name]})
    return SimpleNamespace if module == "_learn.batches" else UNCHANGED.get(name, SimpleNamespace)


for _name in MODULES.split():
    sys.modules[f"ilq.{_name}"] = _module = ModuleType(f"ilq.{_name}")
    vars(_module)["__getattr__"] = partial(_find, _name)

"""Open the pickles of release 0.1.0, which name its private modules and hold their objects.

Importing this makes those names exist. A public class stands for itself. Any other opens as bare attributes,
from which the result that holds it takes its record.
"""

import sys
from contextlib import suppress
from copy import deepcopy
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from ilq._analysis.space.member import Member
from ilq._api.batch import Batch
from ilq._api.exist import Existence
from ilq._api.fitted import Fit
from ilq._api.forward import Regulator, Trajectory
from ilq._api.record import Record, member_record, plain, session_record
from ilq._api.recorded import Trial
from ilq._api.result import Result
from ilq._api.space import CostSpace
from ilq._arrays import BREAKDOWN, Array, norm, symmetric
from ilq._lq.cost import Bounds, Cost
from ilq._lq.marginal import Loop, solve_or_limit
from ilq._lq.riccati import lyapunov
from ilq._lq.system import Plant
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


class _Old:
    """An object of a private class, with nothing but its attributes."""


class _OldResult:
    """It turns into the present class as soon as it has its state."""

    present: type[Result]

    def __setstate__(self, state: Record) -> None:
        record = {name.lstrip("_"): value for name, value in state.items()}
        record |= {"session": session_record(Session(**vars(state["_session"])))}
        record["member"] = None if state["Q"] is None else _member(state)
        record["set"] = _set(state["_set"]) if "_set" in state else None
        if self.present is Fit:
            record |= _fit(state)
        self.__class__ = self.present  # type: ignore[assignment]
        self.__setstate__(record)


def _member(state: Record) -> Record:
    A, B, t, K = (deepcopy(state[name]) for name in "ABtK")
    plant, cost = Plant(A, B, state["dt"]), Cost(*(deepcopy(state[name]) for name in "QFRN"))
    return member_record(Member(plant, t, cost, _steady(plant, cost, K) if t is None else None))


def _steady(plant: Plant, cost: Cost, K: Array) -> Array:
    """The cost of following K or the Riccati solution, whichever gives K better near a marginal loop."""
    loop, stage = Loop.of(plant, K), cost.Q + K.T @ cost.R @ K - cost.N @ K - (cost.N @ K).T
    units, found = np.outer(loop.units, loop.units), []
    with suppress(*BREAKDOWN):
        found.append(symmetric(lyapunov(plant, loop.closed, stage * units)) / units)
    with suppress(*BREAKDOWN):
        found.append(solve_or_limit(plant, cost, None)[0].P[0])
    after = plant.A - plant.B @ K if plant.discrete else np.eye(plant.n)
    return min(
        found, key=lambda P: norm(plant.B.T @ P @ after + cost.N.T - cost.R @ K), default=np.nan * units
    )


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
        "theta": space.point.theta,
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
    if isinstance(learnt, _Old):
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
    return _Old if module == "_learn.batches" else UNCHANGED.get(name, _Old)


for _name in MODULES.split():
    sys.modules[f"ilq.{_name}"] = _module = ModuleType(f"ilq.{_name}")
    vars(_module)["__getattr__"] = partial(_find, _name)

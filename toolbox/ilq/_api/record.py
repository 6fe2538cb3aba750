"""What a result keeps inside, as plain data and back. Format 2 is this: add to it, but remove nothing.

A set of costs is stored as what it was made from, in the user's units, and is made again when first needed.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.space.member import Member
from ilq._arrays import Array
from ilq._errors import SolverError
from ilq._lq.cost import Cost, weights_of
from ilq._lq.curves import Curve
from ilq._lq.marginal import Limit
from ilq._lq.system import Plant, Stated
from ilq._models.gain import GainModel
from ilq._models.guess import make_model, rough_gain
from ilq._models.kalman import Kalman
from ilq._models.model import Model
from ilq._models.motion import MotionModel
from ilq._models.policy import Policy
from ilq._models.records import Records
from ilq._models.scoring import Covariances
from ilq._models.task import Task
from ilq._optim.objective import Point
from ilq._optim.session import Session
from ilq._weights.known import Known
from ilq._weights.parametrisation import parametrise
from ilq._weights.units import Units
from ilq_solvers import Cones, ConicProblem, Solution, Solve, Status

Record = dict[str, Any]
# At the edge of stability round-off can lose the optimum. The cost then moves so far towards the centre.
NUDGES = (0.0, *np.logspace(-16, -8, 9))


def plain(item: Any) -> Record:
    """The fields of a dataclass that holds only arrays, numbers and text."""
    return {field.name: getattr(item, field.name) for field in fields(item)}


def session_record(session: Session) -> Record:
    def parts(problem: ConicProblem) -> Record:
        matrices = {"A": problem.A, "P": problem.P}
        stored = {
            name: (X.data, X.indices, X.indptr, X.shape) for name, X in matrices.items() if X is not None
        }
        return plain(problem) | stored | {"cones": plain(problem.cones)}

    solves = [(parts(asked), plain(found) | {"status": str(found.status)}) for asked, found in session.solves]
    return {"solver": session.solver, "options": session.options, "polish": session.polish, "solves": solves}


def restored_session(record: Record) -> Session:
    def restored(problem: Record, solution: Record) -> Solve:
        problem = problem | {name: sparse.csc_array(X[:3], X[3]) for name in "AP" if (X := problem[name])}
        problem["cones"] = Cones(**problem["cones"])
        solution = solution | {"status": Status(solution["status"])}
        return Solve(ConicProblem(**problem), Solution(**solution))

    return Session(
        record["solver"], record["options"], record["polish"], [restored(*s) for s in record["solves"]]
    )


def plant_record(plant: Plant) -> Record:
    return plain(plant) | {"stated": plant.stated and plant.stated._asdict()}


def restored_plant(record: Record) -> Plant:
    stated = record.get("stated")
    return replace(Plant(**record), stated=Stated(**stated) if stated else None)


def task_record(task: Task) -> Record:
    reference, tracking = (
        task.reference and task.reference._asdict(),
        task.tracking and plant_record(task.tracking),
    )
    return plain(task) | {"reference": reference, "tracking": tracking}


def restored_task(record: Record | None) -> Task:
    if record is None:
        return Task()
    reference, tracking = record["reference"], record["tracking"]
    return replace(
        Task(**record),
        reference=reference and Curve(**reference),
        tracking=tracking and restored_plant(tracking),
    )


def kind_of(model: Model) -> str:
    """The model's name in a record, and in ``ilq_learn``."""
    kinds = {GainModel: "gain", Policy: "policy", Kalman: "kalman"}
    return next((name for kind, name in kinds.items() if isinstance(model, kind)), "rollout")


def member_record(member: Member) -> Record:
    return plain(member) | {"plant": plant_record(member.plant), "cost": plain(member.cost)}


def restored_member(record: Record) -> Member:
    return Member(restored_plant(record["plant"]), record["t"], Cost(**record["cost"]), record["steady"])


def set_record(space: Equivalents) -> Record:
    params, model = space.params, space.model
    record = {
        "plant": plant_record(params.given),
        "t": params.t,
        "known": {name: plain(weight) for name, weight in params.known.items()},
        "units": plain(params.units),
        "limit": params.limit and {"A": params.limit.plant.A, "motion": params.limit.motion},
        "cost": plain(params.user_cost(space.point.theta)),
        "theta": space.point.theta,
        "noise": space.noise,
    }
    if isinstance(model, GainModel):
        gain = params.units.gain
        return record | {"model": "gain", "data": {"K": model.K * gain, "weight": model.weight / gain}}
    assert isinstance(model, MotionModel)
    names = (
        "data",
        "weight",
        "nuisance",
        "noise",
        "idle",
        "meshes",
        "excess",
        "anchor",
        "unclipped",
        "unbiased",
        "response",
    )
    data = {name: getattr(model, name) for name in names if hasattr(model, name)}
    if isinstance(model, Kalman):
        record["covariances"] = plain(model.covariances) | {"known": plain(model.covariances.known)}
    records = plain(model.records) | {"task": task_record(model.records.task)}
    return record | {"model": kind_of(model), "data": data, "records": records}


def restored_set(record: Record, session: Session) -> Equivalents:
    plant, units, data = restored_plant(record["plant"]), Units(**record["units"]), record["data"]
    known = {name: Known(**weight) for name, weight in record["known"].items()}
    limit = record["limit"] and Limit(replace(plant, A=record["limit"]["A"]), record["limit"]["motion"])
    params = parametrise(plant, units, record["t"], known, session.fork(), limit)
    model: Model
    if record["model"] == "gain":
        model = GainModel(params, data["K"] / units.gain, data["weight"] * units.gain)
    else:
        records = replace(Records(**record["records"]), task=restored_task(record["records"].get("task")))
        process = None
        if noise := record.get("covariances"):
            process = Known(**noise["known"])
            data = data | {"covariances": replace(Covariances(**noise), known=process)}
        model = replace(
            make_model(params, records, rough_gain(plant, records), record["model"], process), **data
        )
    return Equivalents(
        model, _point(model, Cost(**record["cost"]), record["theta"]), session, record["noise"]
    )


def _point(model: Model, cost: Cost, theta: Array) -> Point:
    """The forward solve of a stored cost: from the very same θ, if that still stands for it."""
    params = model.params
    if (
        len(theta) != params.size
        or (params.user_entries(theta) != params.layout.entries(weights_of(cost))).any()
    ):
        theta = params.theta_of(cost)
    for nudge in NUDGES:
        if (point := model.evaluate(theta + nudge * (params.centre - theta))) is not None:
            return point
    raise SolverError("The stored cost has no optimal gain on this machine, by round-off; fit it again.")

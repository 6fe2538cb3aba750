"""Undisturbed motion that a reference, an unknown goal or a limit drives, seen through measurement noise.

With the inputs that are at a limit held fixed, the loop is linear, and the first states and the goal are
projected out. Each round of the fit then finds those inputs anew. Clipping is continuous, so when they no
longer change, the misfit and its derivative are those of the clipped loop itself.

That takes collocation on a mesh. Motion that nothing drives is left to ``rollout``, whose steps are exact at
any length.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ilq._arrays import BREAKDOWN, TINY, Array, Index, Numbers
from ilq._lq.flow import IMAGINARY
from ilq._models.batches import batch_room
from ilq._models.convoy import Convoy, Inputs, Pass, as_columns, gathered, passed, scatter, stepped
from ilq._models.costate import costate_fit
from ilq._models.course import make_course, meshes
from ilq._models.law import Law, schedule
from ilq._models.loop import ClosedLoop, Tables
from ilq._models.model import unweighted
from ilq._models.motion import Motion, MotionModel, excited, regress
from ilq._optim.convex import Convex
from ilq._optim.objective import NEARLY_EXACT, Jacobian, Point
from ilq._optim.quadratic import Quadratic, compress
from ilq._optim.session import Session

# The error of collocation, without and with inputs that reach a limit in mid-step.
SMOOTH, KINKED = 1e-7, 1e-5
FINER = 1.2  # A mesh is replaced only by one with this many times the nodes, so that the rounds can settle.


@dataclass(frozen=True, eq=False)
class Driven(MotionModel):
    """The model on these ``meshes``, with the ``excess`` of each trial's demand over its limits there."""

    meshes: list[Array] = field(default_factory=list)
    excess: list[Array] | None = None
    adaptive: ClassVar[bool] = True

    def started(self) -> Self:
        """The model on meshes for the rough gain, with inputs at a limit where they were recorded so."""
        plant, records = self.params.plant, self.records
        own = meshes(plant, records, lambda _, clock: self.rough_at(records.times(clock, plant.discrete)))
        if records.task.limits is None:
            return replace(self, meshes=own)
        excess = []
        for rows, mesh in zip(records.trials(), own, strict=True):
            sides = np.zeros((len(mesh), plant.m))
            for i, u in enumerate(records.values[rows, records.outputs :].T):
                if (seen := ~np.isnan(u)).any():
                    sides[:, i] = np.interp(mesh, records.clock[rows][seen], self.near_limits[rows, i][seen])
            excess.append(np.array([-sides, sides]) - 0.5)
        return replace(self, meshes=own, excess=excess)

    @property
    def accuracy(self) -> float:
        return NEARLY_EXACT if self.params.plant.discrete else SMOOTH if self.excess is None else KINKED

    @cached_property
    def loop(self) -> ClosedLoop:
        return ClosedLoop(self, make_course(self.params.plant, self.records, self.meshes, self.excess))

    @cached_property
    def pinned(self) -> Index:
        """±1 at the rows where an input is recorded as its limit plus noise."""
        records, sides = self.records, np.zeros(self.near_limits.shape, int)
        if self.excess is None or not records.has_inputs:
            return sides
        for rows, mesh, excess in zip(records.trials(), self.meshes, self.excess, strict=True):
            below, above = excess[:, np.searchsorted(mesh, records.clock[rows])] > 0
            sides[rows] = above.astype(int) - below
        return np.asarray(sides * (1 - self.unclipped))

    def _kind(self, rows: Index) -> Hashable:
        """What trials on one path must also share to be copies."""
        goal = self.room[:, rows].tobytes() if self.pinned[rows].any() else b""
        return (
            self.weight[rows].tobytes(),
            self.records.sigma[rows].tobytes(),
            self.pinned[rows].tobytes(),
            goal,
        )

    @cached_property
    def convoys(self) -> list[Convoy]:
        return [*self.loop.course.convoys(self._kind, batch_room(self.params.plant, self.params.size))]

    def relax(self, session: Session) -> Convex | None:
        return costate_fit(self, session)

    def _weights(self, convoy: Convoy) -> Array:
        """Those of the readings, (nodes, grids, channels); 0 at a node with no sample."""
        return np.asarray(self.weight[convoy.rows[..., 0]] * (convoy.rows[..., :1] >= 0))

    def _inputs(self, convoy: Convoy, tables: Tables, slopes: Tables | None = None, more: int = 0) -> Inputs:
        """With ``slopes``, a variant for each parameter and ``more`` that are still real."""
        n, copies, rows = self.params.plant.n, convoy.trials.shape[1], convoy.rows[..., 0]
        moves: Numbers = tables.moves[convoy.steps][:, :, None]
        readings: Numbers = self.loop.readings(tables.gains, rows, self.pinned)[:, :, None]
        if slopes is not None:
            moves = stepped(moves, slopes.moves[convoy.steps], more)
            readings = stepped(readings, self.loop.slopes_of_readings(slopes.gains, rows, self.pinned), more)
        weight = self._weights(convoy)[:, :, None, :, None]
        readings = readings * weight
        Y = -as_columns(readings[..., n:], copies, n)
        Y[..., :copies] += self.data[convoy.rows].mT[:, :, None] * weight
        return Inputs(moves[..., :n], as_columns(moves[..., n:], copies, n), readings[..., :n], Y)

    def _states(self, convoy: Convoy, inputs: Inputs) -> Numbers:
        X = np.empty(inputs.drive.shape, inputs.drive.dtype)
        X[0] = np.eye(*X.shape[-2:], convoy.trials.shape[1])
        for k in range(len(X) - 1):
            X[k + 1] = inputs.Phi[k] @ X[k] + inputs.drive[k]
        return X

    def _pass(self, convoy: Convoy, tables: Tables) -> Pass:
        inputs = self._inputs(convoy, tables)
        return passed(
            (inputs.Y - inputs.H @ self._states(convoy, inputs))[:, :, 0],
            convoy.trials.shape[1],
            self.params.plant.n,
            None,
        )

    def _solved(self, theta: Array) -> tuple[Motion, Array, list[Pass]]:
        """The prediction, the white misfit, and the passes that gave them."""
        optimum, n = self.loop.law.solve(theta), self.params.plant.n
        tables, free = self.loop.tables(optimum), self.records.task.free
        passes = [self._pass(convoy, tables) for convoy in self.convoys]
        shift, seen = self._shift(passes) if free else (np.zeros(0), 0)
        misfit, errors, leverage = np.zeros((3, *self.data.shape))
        x0 = np.empty((len(self.meshes), n))
        for convoy, one in zip(self.convoys, passes, strict=True):
            copies = convoy.trials.shape[1]
            e = one.e[..., :copies] + (one.e[..., copies + n :] @ shift)[..., None]
            x0[convoy.trials] = -(one.back @ (one.U.mT @ e.reshape(len(e), -1, copies))).mT
            scatter(convoy, white := one.projected(e), misfit)
            scatter(convoy, white if one.root is None else one.root @ white, errors)
            scatter(convoy, (one.U**2).sum(-1).reshape(*e.shape[:-1], 1), leverage)
        fitted = self.data - unweighted(errors, self.weight)
        leverage *= 1 + free / max(leverage.sum(), 1)
        return (
            Motion(fitted, x0 * self.params.units.state, leverage, optimum, shift, free - seen),
            misfit,
            passes,
        )

    def _shift(self, passes: list[Pass]) -> tuple[Array, int]:
        """The free numbers of the goal that fit best, and how many of them the data fix."""
        free, rows, squares = self.records.task.free, [], np.zeros(self.records.task.free)
        for convoy, one in zip(self.convoys, passes, strict=True):
            copies = convoy.trials.shape[1]
            both = np.concatenate([one.e[..., -free:], one.e[..., :copies].mean(-1, keepdims=True)], -1)
            rows.append(np.sqrt(copies) * one.projected(both).reshape(-1, free + 1))
            squares += copies * (one.e[..., -free:] ** 2).sum((0, 1, 2))
        table = np.concatenate(rows)
        shift, leverage = regress(table[:, :-1], -table[:, -1], np.sqrt(squares))
        return shift, round(leverage.sum())

    def evaluate(self, theta: Array) -> Point | None:
        try:
            with np.errstate(all="ignore"):
                return self._point(theta, *self._solved(theta))
        except BREAKDOWN:
            return None

    def _point(self, theta: Array, motion: Motion, misfit: Array, passes: list[Pass]) -> Point:
        return Point(theta, misfit, motion)

    def _combination(self, convoy: Convoy, x0: Array, shift: Array) -> Array:
        """From a convoy's columns to each of its trials, as (grids, columns, copies)."""
        grids, copies = convoy.trials.shape
        own = np.broadcast_to(np.eye(copies), (grids, copies, copies))
        starts = (x0 / self.params.units.state)[convoy.trials].mT
        return np.concatenate([own, starts, np.broadcast_to(shift[:, None], (grids, len(shift), copies))], 1)

    def _first_states(self, point: Point, passes: list[Pass]) -> Array:
        """Those that count as excitation."""
        x0, d = point.solved.x0, self.params.units.state
        if not self.noise:
            return np.asarray(x0)
        roots = (
            np.linalg.pinv(one.back) * np.sqrt(convoy.trials.shape[1])
            for convoy, one in zip(self.convoys, passes, strict=True)
        )
        return (
            excited(x0 / d, np.sum([(root.mT @ root).sum(0) for root in roots], 0) / len(x0), self.noise) * d
        )

    def _rows(self, convoy: Convoy, one: Pass, changes: Array, x0: Array, shift: Array) -> Array:
        """The Jacobian of the prediction, (parameters and goal, grids, nodes, channels, copies).

        ``changes`` are those of the white errors, (grids, nodes, channels, parameters, columns).
        """
        copies, grids, width = convoy.trials.shape[1], len(changes), changes.shape[-1]
        J = (changes.reshape(grids, -1, width) @ self._combination(convoy, x0, shift)).reshape(
            *changes.shape[:-1], copies
        )
        goal = np.repeat(one.e[..., width - len(shift) :, None], copies, -1)
        return -np.moveaxis(one.projected(np.concatenate([J, goal], -2)), -2, 0)

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        size, motion = self.params.size, point.solved
        if not size:
            return Jacobian(Quadratic(np.zeros((0, 0)), np.zeros(0), point.size**2))
        tables, slopes = self.loop.tables(motion.optimum), self.loop.slopes(point.theta, motion.optimum)
        passes = [self._pass(convoy, tables) for convoy in self.convoys]
        x0 = self._first_states(point, passes)

        def blocks() -> Iterator[tuple[Array, Array]]:
            for convoy, one in zip(self.convoys, passes, strict=True):
                inputs = self._inputs(convoy, tables, slopes)
                changes = (inputs.Y - inputs.H @ self._states(convoy, inputs)).imag / IMAGINARY
                J = self._rows(convoy, one, changes.transpose(1, 0, 3, 2, 4), x0, motion.shift)
                yield J.reshape(len(J), -1), gathered(convoy, point.misfit).ravel()

        return Jacobian(compress(blocks(), np.eye(size + len(motion.shift)), True).profiled(size))

    def _best_states(self, convoy: Convoy, tables: Tables) -> Array:
        """The estimate of the state at each node, as (nodes, grids, n, columns)."""
        return self._states(convoy, self._inputs(convoy, tables))[:, :, 0]

    def _paths(self, point: Point) -> list[Array]:
        """Each trial's state at the nodes of its path, in internal units."""
        tables = self.loop.tables(point.solved.optimum)
        found: dict[int, Array] = {}
        for convoy in self.convoys:
            x = self._best_states(convoy, tables) @ self._combination(
                convoy, point.solved.x0, point.solved.shift
            )
            found |= {
                int(k): x[-len(self.loop.course.paths[k].rows) :, g, :, c]
                for (g, c), k in np.ndenumerate(convoy.trials)
            }
        return [found[k] for k in range(len(found))]

    def _demanded(self, point: Point, clocks: list[Array], states: list[Array]) -> list[Array]:
        """(x, demand) in the user's units, for each trial's states at these readings of its clock."""
        params, clock, counts = self.params, np.concatenate(clocks), [*map(len, clocks)]
        grid, node = schedule(params.plant, self.records, clock, np.repeat(np.arange(len(counts)), counts))
        law, x = Law(params, self.records.task, grid), np.concatenate(states)
        u = -np.einsum("sij,sj->si", law.gains(law.solve(point.theta))[node], law.extended(x))
        shifts = self.records.task.shifts(params.given, self.records.times(clock, params.plant.discrete))
        table = (
            np.concatenate([x * params.units.state, u * params.units.inputs], 1) + shifts @ point.solved.shift
        )
        return np.split(table, np.cumsum(counts)[:-1])

    def motion(self, point: Point) -> Array:
        paths, table = self.loop.course.paths, np.full((len(self.data), len(self.reader.T)), np.nan)
        for path, own in zip(
            paths, self._demanded(point, [path.clock for path in paths], self._paths(point)), strict=True
        ):
            table[path.rows[path.rows >= 0]] = own[path.rows >= 0]
        return table

    def adapted(self, point: Point, parameters: int) -> MotionModel:
        return replace(super().adapted(point, parameters), **self._recharted(point))

    def _recharted(self, point: Point) -> dict[str, Any]:
        """The meshes that follow this loop, and the excess of its demand on them."""
        params, records, course = self.params, self.records, self.loop.course
        K = self.loop.law.gains(point.solved.optimum)[..., : params.plant.n]

        def gain_at(trial: int, clock: Array) -> Array:
            rows = slice(*records.edges[trial : trial + 2])
            return K[course.node[rows][np.searchsorted(records.clock[rows][1:], clock, "right")]]

        new = meshes(params.plant, records, gain_at)
        own = (
            new
            if any(len(a) > FINER * len(b) for a, b in zip(new, self.meshes, strict=True))
            else self.meshes
        )
        if records.task.limits is None:
            return {"meshes": own}
        excess, clocks = [], [path.clock for path in course.paths]
        for k, (mesh, clock, table) in enumerate(
            zip(own, clocks, self._demanded(point, clocks, self._paths(point)), strict=True)
        ):
            demand = np.array([np.interp(mesh, clock, u) for u in table.T[params.plant.n :]]).T
            lower, upper = records.task.room(params.given, records.times(mesh, params.plant.discrete), k)
            excess.append(np.array([lower - demand, demand - upper]).clip(-1 / TINY))
        return {"meshes": own, "excess": excess}

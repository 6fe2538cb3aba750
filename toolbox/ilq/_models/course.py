"""The nodes through which each trial is stepped, and which inputs are at a limit on the way.

Steps that are alike in all that matters are listed once, whichever trials take them.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ilq._arrays import Array, Index
from ilq._lq.flow import alike
from ilq._lq.mesh import STAGES, closing_poles, followed, graded, subdivide
from ilq._lq.system import Plant
from ilq._models.batches import FEW_COPIES, grouped
from ilq._models.convoy import Convoy
from ilq._models.law import schedule
from ilq._models.records import Records

# A trial with limits has about so many steps at least, since the input has kinks between nodes.
SWITCHING_STEPS = 200
LATE = 10  # A trial whose first so many samples are empty starts at its first one that is not.


class Path(NamedTuple):
    """One trial: the ``clock`` at its nodes, the records' row at each or −1, and the step after each."""

    clock: Array
    rows: Index
    steps: Index


@dataclass(frozen=True, eq=False)
class Course:
    """Each trial's path, and the distinct steps; step 0 has no length.

    A step has one stage if discrete and else three. At each are its absolute ``times``, its place in the
    law's ``grid``, and the ``sides`` of the inputs: ±1 at a limit. ``trial`` is one that takes it. ``node``
    is each row's place in the grid.
    """

    paths: tuple[Path, ...]
    lengths: Array
    times: Array
    places: Index
    sides: Index
    trial: Index
    grid: Array | None
    node: Index

    def convoys(self, kind: Callable[[Index], Hashable], room: int) -> Iterator[Convoy]:
        """Groups of up to about ``room`` nodes. Copies take the same steps, with rows of one ``kind``."""
        sharing: dict[Hashable, list[int]] = defaultdict(list)
        for k, path in enumerate(self.paths):
            sharing[path.steps.tobytes(), (path.rows >= 0).tobytes(), kind(path.rows[path.rows >= 0])].append(
                k
            )
        # A grid of its own costs a trial about as much as a few copies do.
        groups = grouped([*sharing.values()], lambda k: len(self.paths[k].rows), room, room // FEW_COPIES)
        return map(self._convoy, groups)

    def _convoy(self, trials: Index) -> Convoy:
        count = max(len(self.paths[k].rows) for k in trials[:, 0])
        steps, rows = np.zeros((count, len(trials)), int), np.full((count, *trials.shape), -1)
        for (g, c), k in np.ndenumerate(trials):
            path = self.paths[k]
            steps[count - len(path.rows) :, g], rows[count - len(path.rows) :, g, c] = path.steps, path.rows
        return Convoy(trials, steps, rows)


def meshes(plant: Plant, records: Records, gain_at: Callable[[int, Array], Array]) -> list[Array]:
    """Each trial's clock with the nodes added that follow its loop; ``gain_at`` gives a trial's gains."""
    found: dict[bytes, Array] = {}
    clocks = [records.clock[_recorded(records, rows)] for rows in records.trials()]
    for k, clock in enumerate(clocks):
        if clock.tobytes() not in found:
            found[clock.tobytes()] = _mesh(plant, records, np.unique(clock), partial(gain_at, k))
    return [found[clock.tobytes()] for clock in clocks]


def _recorded(records: Records, rows: slice) -> slice:
    """A trial's rows from its start. A state long before the first sample would die away unseen."""
    first = int(np.argmax(~np.isnan(records.values[rows]).all(axis=1)))
    return slice(rows.start + first * (first > LATE), rows.stop)


def _mesh(plant: Plant, records: Records, clock: Array, gain_at: Callable[[Array], Array]) -> Array:
    if plant.discrete or len(clock) == 1:
        return np.arange(clock[0], clock[-1] + 1) if plant.discrete else clock
    mesh = clock if plant.t is None else replace(plant, t=plant.t - records.t[0]).knots(clock)

    def rates(gain: Array | float) -> Array:
        pages = plant.at(records.times(mesh, False))
        return np.broadcast_to(
            pages.A - pages.B @ (gain + np.zeros((plant.m, plant.n))), (len(mesh), plant.n, plant.n)
        )

    if records.task.limits is not None:
        mesh = subdivide(mesh, np.round(np.diff(mesh) / np.ptp(mesh) * SWITCHING_STEPS).clip(1).astype(int))
        mesh = followed(mesh, rates(0.0))
    closed = rates(gain_at(mesh))
    # The last gain's speed belongs to the transient at T, which the grading follows.
    mesh = followed(mesh, np.concatenate([closed[:-1], closed[-2:-1]]))
    return graded(mesh, closing_poles(closed[-1])) if records.finite else mesh


def make_course(plant: Plant, records: Records, meshes: list[Array], excess: list[Array] | None) -> Course:
    """``excess`` (2, nodes, m) is by how much each trial's demand passes any limits on its mesh."""
    stages, paths, table = np.zeros(1) if plant.discrete else STAGES, [], []
    for k, (part, mesh) in enumerate(zip(records.trials(), meshes, strict=True)):
        rows = np.arange(part.start, part.stop)[records.clock[part] >= mesh[0]]
        extra = np.setdiff1d(mesh, records.clock[rows])
        order = np.argsort(clock := np.append(records.clock[rows], extra), kind="stable")
        paths.append((clock := clock[order], np.append(rows, np.full(len(extra), -1))[order]))
        lengths, sides = np.append(np.diff(clock), 0), np.zeros((len(clock), len(stages), plant.m))
        if excess is not None:
            at = np.searchsorted(mesh, clock)
            now, later = excess[k][:, at, None], excess[k][:, np.minimum(at + 1, len(mesh) - 1), None]
            below, above = now + stages[:, None] * (later - now) > 0
            sides += above.astype(int) - below
        table.append(np.column_stack([np.full(len(clock), k), clock, lengths, sides.reshape(len(clock), -1)]))
    steps = np.concatenate([np.zeros((1, table[0].shape[1])), *table])
    steps[steps[:, 2] == 0] = 0
    first, which = _distinct(plant, records, steps)
    trial, clock, lengths = steps[first, 0].astype(int), steps[first, 1], steps[first, 2]
    inner = clock[:, None] + lengths[:, None] * stages
    grid, places = schedule(
        plant, records, np.append(inner, records.clock), np.append(trial.repeat(len(stages)), records.trial)
    )
    own = np.split(which[1:], np.cumsum([len(clock) for clock, _ in paths])[:-1])
    return Course(
        tuple(Path(*path, steps) for path, steps in zip(paths, own, strict=True)),
        lengths, records.times(inner, plant.discrete), places[: inner.size].reshape(inner.shape),
        steps[first, 3:].reshape(*inner.shape, -1).astype(int), trial, grid, places[inner.size :],
    )  # fmt: skip


def _distinct(plant: Plant, records: Records, steps: Array) -> tuple[Index, Index]:
    """The first of each kind of step, in rows of (trial, clock, length, sides), and each one's kind."""
    keys, (trial, clock, lengths) = steps.copy(), steps[:, :3].T
    ends = 0 if records.absolute else records.clock[records.edges[1:] - 1][trial.astype(int)]
    goals = records.task.goal is not None and len(records.task.goal) > 1
    keys[:, 0] = alike(lengths)
    keys[:, 1] = (clock - ends) * (records.finite or records.absolute) * (lengths > 0)
    keys[:, 2] = trial * steps[:, 3:].any(axis=1) * goals
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()

"""Trials grouped so that one pass over the steps serves many of them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ilq._arrays import Array, Index
from ilq._lq.mesh import subdivide
from ilq._lq.system import Plant
from ilq._models.records import Records

BATCH_ENTRIES = 2**21
FEW_COPIES = 3  # So few trials on one clock are not worth a pass of their own.
# A step is cut where the plant alone would grow by more than e to this power, into at most so many pieces.
GROWTH, MOST_PIECES = 2.0, 1000
PROBES = 200  # About so many pages of a plant show how fast it grows.


@dataclass(frozen=True, eq=False)
class Batch:
    """The ``trials`` (grids, copies): either one grid with many copies, or many grids with one each.

    ``lengths`` (steps, grids) are padded at the front with empty steps, and ``times`` (steps + 1, grids) are
    their nodes, on which only a varying plant depends. ``rows`` (grids, copies, samples) are the rows of the
    records, padded with −1, and ``at`` (grids, samples) their nodes.
    """

    trials: Index
    lengths: Array
    times: Array
    rows: Index
    at: Index

    def sampled(self, nodes: Array) -> Array:
        """From (nodes, grids, ...) to (grids, samples, ...)."""
        return nodes[self.at, np.arange(len(self.at))[:, None]]

    def gather(self, table: Array) -> Array:
        """From the rows of a table to (grids, copies, samples · channels), with 0 as padding."""
        return (table[self.rows] * (self.rows >= 0)[..., None]).reshape(*self.trials.shape, -1)

    def scatter(self, values: Array, table: Array) -> None:
        """The inverse of ``gather``."""
        real = self.rows >= 0
        table[self.rows[real]] = values.reshape(*real.shape, -1)[real]


def make_batches(plant: Plant, records: Records, parameters: int) -> list[Batch]:
    """Batches of bounded size, in which padding at most doubles the work."""
    probes = plant.thinned(PROBES)
    growth = 0.0 if plant.discrete else max(float(np.linalg.eigvals(probes.A).real.max()), 0.0)
    sharing: dict[bytes, list[int]] = defaultdict(list)
    for k, part in enumerate(records.trials()):
        sharing[records.clock[part].tobytes()].append(k)
    grids: dict[int, _Grid] = {}
    for trials in sharing.values():
        clock = records.clock[records.edges[trials[0]] : records.edges[trials[0] + 1]]
        grids |= dict.fromkeys(trials, _grid(clock, plant, growth, records))
    room = batch_room(plant, parameters)
    return [
        _batch(records, trials, [grids[k] for k in trials[:, 0]])
        for trials in grouped([*sharing.values()], lambda k: _size(grids[k]), room, room)
    ]


def batch_room(plant: Plant, parameters: int) -> int:
    """The nodes that one batch may hold."""
    return BATCH_ENTRIES // ((plant.n + plant.m) * max(parameters, 2 * plant.n))


def grouped(
    sharing: list[list[int]], size: Callable[[int], int], room: int, lone_room: int
) -> Iterator[Index]:
    """Trials as (grids, copies), from the lists of those that share a grid of ``size`` nodes.

    A group of copies holds about ``room`` nodes at most, and one of separate grids ``lone_room``.
    """
    loners = []
    for trials in sharing:
        if len(trials) > FEW_COPIES or len(sharing) == 1:
            pieces = min(len(trials), len(trials) * size(trials[0]) // room + 1)
            yield from (part[None] for part in np.array_split(trials, pieces))
        else:
            loners += trials
    loners.sort(key=lambda k: -size(k))
    for run in _runs([*map(size, loners)], lone_room):
        yield np.array(loners[run])[:, None]


class _Grid(NamedTuple):
    """A trial's step lengths, the times of its nodes, and the node of each sample."""

    lengths: Array
    times: Array
    at: Index


def _grid(clock: Array, plant: Plant, growth: float, records: Records) -> _Grid:
    end = records.end(plant.discrete) if records.absolute else clock[-1]
    if plant.discrete:
        # The input at the last sample of an endless trial needs the costate one step on.
        nodes = np.arange(clock[0], end + 1 + (not records.finite))
    else:
        nodes = np.unique(np.append(clock, end))
        nodes = (
            replace(plant, t=plant.t - records.t[0]).knots(nodes)
            if plant.t is not None and len(nodes) > 1
            else nodes
        )
    if len(nodes) == 1:
        return _Grid(
            np.zeros(1), records.times(nodes[[0, 0]], plant.discrete), np.zeros(len(clock), dtype=int)
        )
    pieces = np.ceil(np.diff(nodes) * growth / GROWTH).clip(1, MOST_PIECES).astype(int)
    mesh, at = subdivide(nodes, pieces), np.append(0, np.cumsum(pieces))[np.searchsorted(nodes, clock)]
    return _Grid(np.diff(mesh), records.times(mesh, plant.discrete), at)


def _size(grid: _Grid) -> int:
    return max(len(grid.lengths), len(grid.at))


def _runs(sizes: list[int], room: int) -> Iterator[slice]:
    """Runs of falling sizes that stay within a factor of two, and within ``room`` in all."""
    start = 0
    for stop in range(1, len(sizes) + 1):
        if stop == len(sizes) or 2 * sizes[stop] < sizes[start] or (stop + 1 - start) * sizes[start] > room:
            yield slice(start, stop)
            start = stop


def _batch(records: Records, trials: Index, grids: list[_Grid]) -> Batch:
    steps, _, samples = (max(map(len, part)) for part in zip(*grids, strict=True))
    times = np.array([np.pad(grid.times, (steps - len(grid.lengths), 0), "edge") for grid in grids]).T
    lengths, at = np.zeros((steps, len(grids))), np.zeros((len(grids), samples), dtype=int)
    rows = np.full((*trials.shape, samples), -1)
    for g, (own, _, nodes) in enumerate(grids):
        lengths[steps - len(own) :, g] = own
        at[g, : len(nodes)] = nodes + steps - len(own)
        rows[g, :, : len(nodes)] = records.edges[trials[g], None] + np.arange(len(nodes))
    return Batch(trials, lengths, times, rows, at)

"""Trials grouped so that one pass over the steps serves many of them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ilq._arrays import Array, Index
from ilq._lq.mesh import subdivide
from ilq._lq.system import Plant
from ilq._models.records import Records

BATCH_ENTRIES = 2**21
# A step is cut where the plant alone would grow by more than e to this power, into at most so many pieces.
GROWTH, MOST_PIECES = 2.0, 1000


@dataclass(frozen=True, eq=False)
class Batch:
    """The ``trials`` (grids, copies): either one grid with many copies, or many grids with one each.

    ``lengths`` (steps, grids) are padded at the front with empty steps. ``rows`` (grids, copies, samples)
    are the rows of the records, padded with −1, and ``at`` (grids, samples) their nodes.
    """

    trials: Index
    lengths: Array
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
    growth = 0.0 if plant.discrete else max(float(np.linalg.eigvals(plant.A).real.max()), 0.0)
    sharing: dict[bytes, list[int]] = defaultdict(list)
    for k, part in enumerate(records.trials()):
        sharing[records.clock[part].tobytes()].append(k)
    room = BATCH_ENTRIES // ((plant.n + plant.m) * max(parameters, 2 * plant.n))
    batches, loners = [], []
    for trials in sharing.values():
        clock = records.clock[records.edges[trials[0]] : records.edges[trials[0] + 1]]
        grid = _grid(clock, plant, growth, records.finite)
        if len(trials) > 3 or len(sharing) == 1:
            pieces = min(len(trials), len(trials) * _size(grid) // room + 1)
            batches += [_batch(records, part[None], [grid]) for part in np.array_split(trials, pieces)]
        else:
            loners += [(k, grid) for k in trials]
    loners.sort(key=lambda item: -_size(item[1]))
    for run in _runs([_size(grid) for _, grid in loners], room):
        members, grids = zip(*loners[run], strict=True)
        batches.append(_batch(records, np.array(members)[:, None], list(grids)))
    return batches


def _grid(clock: Array, plant: Plant, growth: float, finite: bool) -> tuple[Array, Index]:
    """A trial's step lengths, and the node of each sample."""
    if plant.discrete:
        # The input at the last sample of an endless trial needs the costate one step on.
        steps = int(clock[-1]) + (not finite)
        return np.ones(steps) if steps else np.zeros(1), clock.astype(int)
    nodes = np.unique(clock)
    if len(nodes) == 1:
        return np.zeros(1), np.zeros(len(clock), dtype=int)
    pieces = np.ceil(np.diff(nodes) * growth / GROWTH).clip(1, MOST_PIECES).astype(int)
    return np.diff(subdivide(nodes, pieces)), np.append(0, np.cumsum(pieces))[np.searchsorted(nodes, clock)]


def _size(grid: tuple[Array, Index]) -> int:
    return max(map(len, grid))


def _runs(sizes: list[int], room: int) -> Iterator[slice]:
    """Runs of falling sizes that stay within a factor of two, and within ``room`` in all."""
    start = 0
    for stop in range(1, len(sizes) + 1):
        if stop == len(sizes) or 2 * sizes[stop] < sizes[start] or (stop + 1 - start) * sizes[start] > room:
            yield slice(start, stop)
            start = stop


def _batch(records: Records, trials: Index, grids: list[tuple[Array, Index]]) -> Batch:
    steps, samples = (max(map(len, part)) for part in zip(*grids, strict=True))
    lengths, at = np.zeros((steps, len(grids))), np.zeros((len(grids), samples), dtype=int)
    rows = np.full((*trials.shape, samples), -1)
    for g, (own, nodes) in enumerate(grids):
        lengths[steps - len(own) :, g] = own
        at[g, : len(nodes)] = nodes + steps - len(own)
        rows[g, :, : len(nodes)] = records.edges[trials[g], None] + np.arange(len(nodes))
    return Batch(trials, lengths, rows, at)

"""The recorded trials: their samples in one table, and each trial's clock."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ilq._arrays import NEGLIGIBLE, Array, Index
from ilq._models.task import Task

SUSPECT, TYPICAL = 5.0, 0.8  # A value may be an outlier beyond this multiple of that quantile.


@dataclass(frozen=True, eq=False)
class Records:
    """The samples of all trials as rows, in the user's units; trial k has ``edges[k]:edges[k + 1]``.

    ``values`` holds y = Cx and then u, if that was recorded, and ``sigma`` their noise; NaN is unknown in
    both. ``stamps`` are the user's times and ``clock`` the time since the trial's start, in steps if
    discrete. ``t`` is the longest trial's grid. If ``robust``, outliers are expected. If time is
    ``absolute``, every clock starts at the first of ``t``, and every horizon ends at its last.

    The values are departures from the base of the ``task``, if it has one, and ``raw`` then holds them as
    recorded. Under limits, ``censored`` is ±1 where a value lies on one, and so only bounds the demand.
    """

    values: Array
    sigma: Array
    stamps: Array
    clock: Array
    edges: Index
    C: Array
    t: Array
    finite: bool
    robust: bool
    notes: tuple[str, ...]
    absolute: bool = False
    task: Task = field(default_factory=Task)
    raw: Array | None = None
    censored: Index | None = None

    @cached_property
    def limits(self) -> Array:
        """For each channel, the size beyond which a value is suspect."""
        limits = np.full(self.values.shape[1], np.inf)
        for k, column in enumerate(np.abs(self.values.T) if self.robust else ()):
            if (column > 0).any():
                limits[k] = SUSPECT * np.quantile(column[column > 0], TYPICAL)
        return limits

    @cached_property
    def sizes(self) -> Array:
        """The typical size of each channel."""
        signals = np.split(self.values.clip(-self.limits, self.limits), [self.outputs], axis=1)
        return np.concatenate([channel_sizes(signal) for signal in signals if signal.size])

    @property
    def outputs(self) -> int:
        return len(self.C)

    @property
    def has_inputs(self) -> bool:
        return len(self.values.T) > self.outputs

    @property
    def horizon(self) -> Array | None:
        return self.t if self.finite else None

    @property
    def trial(self) -> Index:
        """The trial of each row."""
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    def end(self, discrete: bool) -> float:
        """The clock at the last of ``t``."""
        return len(self.t) - 1.0 if discrete else float(self.t[-1] - self.t[0])

    def times(self, clock: Array, discrete: bool) -> Array:
        """The absolute times of these readings of the clock."""
        return self.t.take(clock.astype(int), mode="clip") if discrete else np.asarray(self.t[0] + clock)

    @property
    def sides(self) -> Index:
        """``censored``, or zeros."""
        return np.zeros(self.values.shape, int) if self.censored is None else self.censored

    def trials(self) -> Iterator[slice]:
        return map(slice, self.edges[:-1].tolist(), self.edges[1:].tolist())

    @property
    def own_samples(self) -> Index:
        """Each trial's number of samples, or 0 if it shares its clock and gaps with an earlier one."""
        first: dict[tuple[bytes, bytes], int] = {}
        for k, rows in enumerate(self.trials()):
            first.setdefault((self.clock[rows].tobytes(), np.isnan(self.values[rows]).tobytes()), k)
        return np.diff(self.edges) * np.isin(np.arange(len(self.edges) - 1), [*first.values()])

    def leading(self, count: int) -> "Records":
        """The first so many trials."""
        tables = {
            name: getattr(self, name) for name in ("values", "sigma", "stamps", "clock", "raw", "censored")
        }
        rows = {name: table[: self.edges[count]] for name, table in tables.items() if table is not None}
        task = self.task if self.task.goal is None else replace(self.task, goal=self.task.goal[:count])
        return replace(self, edges=self.edges[: count + 1], task=task, **rows)


def channel_sizes(values: Array) -> Array:
    """The root mean square of each column; one that is empty or mere round-off gets a typical size."""
    sizes = np.sqrt(np.nansum(values**2, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))
    moving = sizes > NEGLIGIBLE * sizes.max()
    return np.where(moving, sizes, np.exp(np.log(sizes[moving]).mean()) if moving.any() else 1.0)

"""What lies beside recorded trials at their times: pages, a reference or a nominal motion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._models.records import Records
from ilq._parse.pages import refuse_skipped_step
from ilq._parse.signals import split_signal
from ilq._parse.values import array


@dataclass(frozen=True, eq=False)
class Shared:
    """The ``records``, and the first trial's ``stamps`` in the user's order if there were any."""

    records: Records
    stamps: Array | None
    discrete: bool

    @property
    def _one_clock(self) -> bool:
        first = self.records.stamps[: self.records.edges[1]]
        return all(np.array_equal(self.records.stamps[rows], first) for rows in self.records.trials())

    @property
    def count(self) -> int:
        """How many values a series should have: one for each stamp, or in discrete time for each step."""
        return len(self.records.t if self.discrete or self.stamps is None else self.stamps)

    def placed(self, name: str, values: Array, *, short: bool = False) -> Array:
        """Values in the user's order, on the records' rising grid. Discrete ones may be ``short`` of T."""
        if not self.discrete and not self._one_clock:
            raise InputError(
                f"t must be shared by all trials if {name} is given at t, but the trials have their own; "
                f"mark the samples that a trial lacks with NaN, or pass {name} as a function of time."
            )
        if len(values) not in (self.count, self.count - (short and self.discrete)):
            raise self.mismatch(name, str(len(values)))
        if self.stamps is None:
            return values
        if self.discrete and self._one_clock:
            refuse_skipped_step(name, len(values), len(np.unique(self.stamps)), self.count)
        if len(values) == len(self.stamps) and (
            self._one_clock and len(np.unique(self.stamps)) == len(self.records.t)
        ):
            return values[np.unique(self.stamps, return_index=True)[1]]
        rises = np.diff(self.stamps)
        if (rises > 0).any() and (rises < 0).any():
            raise InputError(
                f"t must run one way if {name} has a value for each step, but does not; sort the samples."
            )
        return values[::-1] if (rises < 0).any() else values

    def mismatch(self, name: str, came: str) -> InputError:
        t, each = self.records.t, "times, one for each step," if self.discrete else "times in t,"
        return InputError(
            f"{name} must span the trials, with a value for each of the {self.count} {each} from {t[0]:g} to "
            f"{t[-1]:g}, but has {came}; resample it at those times, or pass a function of time."
        )

    def series(self, name: str, value: Any, channels: int, *, short: bool = False) -> Array:
        """One series as (times, channels) on the records' grid; a single value stands for all times."""
        X, count = array(name, value), len(self.records.t)
        if X.size == channels == max(X.shape, default=1):
            return np.tile(X.ravel(), (count, 1))
        if channels not in (*X.shape, 1) or X.size not in (channels * length for length in X.shape):
            raise InputError(
                f"{name} must have shape ({channels}, times), but has shape {X.shape}; give it a row for "
                f"each {'input' if short else 'state'}, and pass one series for all trials."
            )
        values = self.placed(name, split_signal(name, X, channels, [X.size // channels])[0], short=short)
        return np.concatenate([values, values[-1:]])[:count]


def sampled(name: str, function: Callable[[float], Any], channels: int, times: Array) -> Array:
    """A function's values as (times, channels)."""
    values = np.empty((len(times), channels))
    for k, time in enumerate(times.tolist()):
        try:
            value = array(f"{name}({time:g})", function(time))
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{name} must span the trials, from {times.min():g} to {times.max():g}, but has no value at "
                f"t = {time:g} ({error}); extend it, or cut the trials short."
            ) from None
        if value.size != channels:
            raise InputError(
                f"{name}(t) must return {channels} numbers, but returns the shape {value.shape} at t = "
                f"{time:g}; correct the function."
            )
        values[k] = value.ravel()
    return values

"""A plant, its times, and gains over them.

Inside the toolbox time is the first axis, so that NumPy's batched linear algebra applies;
``time_last`` turns it for the user.
"""

from dataclasses import dataclass

import numpy as np

from ilq._arrays import Array, Index, Numbers, norm


@dataclass(frozen=True, eq=False)
class Plant:
    """ẋ = Ax + Bu if ``dt`` is 0, else x⁺ = Ax + Bu. Unless ``timed``, dt is 1 for want of a sample time."""

    A: Array
    B: Array
    dt: float
    timed: bool = True

    @property
    def n(self) -> int:
        return int(self.B.shape[0])

    @property
    def m(self) -> int:
        return int(self.B.shape[1])

    @property
    def discrete(self) -> bool:
        return self.dt != 0

    def growth(self, poles: Numbers) -> Array:
        """How far each pole lies beyond the edge of stability; negative inside it."""
        return np.asarray(np.abs(poles) - 1 if self.discrete else poles.real)

    def stabilised_by(self, K: Array) -> bool:
        """Whether all the poles of A − BK are stable as computed."""
        return bool(self.growth(np.linalg.eigvals(self.A - self.B @ K)).max() < 0)


@dataclass(frozen=True, eq=False)
class Gains:
    """Gains ``K`` of shape (samples, m, n) over the times ``t``; one sample and no times if constant."""

    K: Array
    t: Array | None

    @property
    def closes_a_loop(self) -> bool:
        """Whether it is one constant gain with no entry missing, so that its loop has poles."""
        return self.t is None and not np.isnan(self.K).any()

    @property
    def size(self) -> float:
        """‖K‖ over the measured entries, or 1 if that is zero."""
        return norm(np.nan_to_num(self.K)) or 1.0

    def residual(self, K: Array) -> float:
        """‖K̂ − K‖ / ‖K‖ for the gains K̂."""
        return norm(np.nan_to_num(K - self.K)) / self.size


def time_last(samples: Array, t: Array | None) -> Array:
    """A stack in the user's layout: time last, or the one matrix of an infinite horizon."""
    return samples[0].copy() if t is None else np.ascontiguousarray(np.moveaxis(samples, 0, -1))


def time_first(X: Array, t: Array | None) -> Array:
    """The inverse of ``time_last``."""
    return X[None] if t is None else np.moveaxis(X, -1, 0)


@dataclass(frozen=True, eq=False)
class Clock:
    """The rising times ``grid``, which hold every step of a discrete horizon; the user's are ``grid[at]``.

    ``backwards`` says that they came falling, and ``notes`` how they were read where that is in doubt.
    """

    grid: Array
    at: Index
    backwards: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, grid: Array) -> "Clock":
        return cls(grid, np.arange(len(grid)))

    def placed(self, samples: Array) -> Array:
        """Samples in the user's order, time first, as they lie on the grid; NaN at a skipped step."""
        rising = samples[::-1] if self.backwards else samples
        if len(samples) >= len(self.grid) - 1:
            return np.ascontiguousarray(rising)
        full = np.full((len(self.grid) - 1, *samples.shape[1:]), np.nan)
        full[self.at[: len(samples)]] = rising
        return full

    def sampled(self, values: Array) -> Array:
        """What lies at the user's times, of one value for each time of the grid or for each step."""
        return values[self.at[self.at < len(values)]]

"""A plant, its times, and gains over them.

Inside the toolbox time is the first axis, so that NumPy's batched linear algebra applies;
``time_last`` turns it for the user.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ilq._arrays import EPS, Array, Index, Numbers, norm, symmetric


class Stated(NamedTuple):
    """A plant as the user stated it: ``A`` and ``B`` are each one matrix, or pages with time first."""

    A: Array
    B: Array
    dt: float
    discount: float | None = None
    hold: float | None = None


@dataclass(frozen=True, eq=False)
class Plant:
    """ẋ = Ax + Bu if ``dt`` is 0, else x⁺ = Ax + Bu. Unless ``timed``, dt is 1 for want of a sample time.

    A and B are both matrices or both pages. Pages vary over the times ``t``, with one for each step if
    discrete; without times they are the points of a schedule. Between two continuous pages, [A B] gains a
    polynomial in the fraction of the way, whose coefficients from the first power on are ``bends``
    (pieces, degree, n, n + m). These are ``interpolated`` if nothing but the pages was known.

    The ``discount``, for a step or a unit of time, is already in A and B. Under a held input the plant is the
    sampled one, and a step weighs (x, u) by Σ H'WH over the factors H in ``hold``. ``stated`` is what the
    user passed, where that is not simply A and B.
    """

    A: Array
    B: Array
    dt: float
    timed: bool = True
    t: Array | None = None
    bends: Array | None = None
    interpolated: bool = False
    discount: float = 1.0
    hold: Array | None = None
    stated: Stated | None = None

    @property
    def n(self) -> int:
        return int(self.B.shape[-2])

    @property
    def m(self) -> int:
        return int(self.B.shape[-1])

    @property
    def discrete(self) -> bool:
        return self.dt != 0

    @property
    def paged(self) -> bool:
        return self.A.ndim > 2

    @property
    def varies(self) -> bool:
        return self.t is not None

    @property
    def scheduled(self) -> bool:
        return self.paged and self.t is None

    def page(self, index: int | slice | Index) -> "Plant":
        """One page as a constant plant, or several as a schedule. A constant plant is all its pages."""
        if not self.paged:
            return self
        hold = None if self.hold is None else self.hold[index]
        return Plant(self.A[index], self.B[index], self.dt, self.timed, discount=self.discount, hold=hold)

    def thinned(self, count: int) -> "Plant":
        """About so many of the pages, evenly spread, to stand for all."""
        return self.page(slice(None, None, len(self.A) // count + 1))

    def pages(self) -> list["Plant"]:
        """Each page as a constant plant."""
        return [self.page(k) for k in range(len(self.A))] if self.paged else [self]

    def at(self, times: Array | None) -> "Plant":
        """The pages at these times, laid out like them; a plant that does not vary is returned as it is."""
        if self.t is None or times is None:
            return self
        t = self.t
        if self.bends is None:
            return self.page(np.searchsorted((t[:-2] + t[1:-1]) / 2, times))
        if np.array_equal(times, t):
            return self.page(slice(None))
        k, change = since_knot(t, self.bends, times)
        A, B = np.split(change, [self.n], -1)
        return Plant(self.A[k] + A, self.B[k] + B, self.dt, self.timed, discount=self.discount)

    def along(self, t: Array | None) -> "Plant":
        """The page that each gain of the horizon ``t`` acts on."""
        return self.at(t[:-1] if t is not None and self.discrete else t)

    def knots(self, t: Array) -> Array:
        """The rising times ``t``, with those between them at which the plant's pieces meet."""
        if self.t is None or self.discrete:
            return t
        inner = self.t[(t[0] < self.t) & (self.t < t[-1])]
        after = np.searchsorted(t, inner)
        apart = np.minimum(t[after] - inner, inner - t[after - 1]) > 4 * EPS * np.abs(t[[0, -1]]).max()
        return np.union1d(t, inner[apart])

    def in_units(self, state: Array, inputs: Array | None = None) -> "Plant":
        """The plant of z and v, where x = state ∘ z and u = inputs ∘ v."""
        d = state[:, None]
        A, B = self.A * (state / d), self.B * ((1 if inputs is None else inputs) / d)
        if self.bends is None and self.hold is None:
            return self._with(A, B, None, None)
        sides = np.concatenate([state, np.ones(self.m) if inputs is None else inputs])
        bends, hold = (
            X if X is None else X * (sides / sides[: X.shape[-2], None]) for X in (self.bends, self.hold)
        )
        return self._with(A, B, bends, hold)

    def turned(self, axes: Array) -> "Plant":
        """The plant of z = axes' x, for orthonormal axes. Weights stay those of a step, so a hold is lost."""
        bends = self.bends
        if bends is not None:
            bends = axes.T @ np.concatenate([bends[..., : self.n] @ axes, bends[..., self.n :]], -1)
        return self._with(axes.T @ self.A @ axes, axes.T @ self.B, bends, None)

    def _with(self, A: Array, B: Array, bends: Array | None, hold: Array | None) -> "Plant":
        return Plant(A, B, self.dt, self.timed, self.t, bends, self.interpolated, self.discount, hold)

    def weighed(self, W: Numbers) -> Numbers:
        """What a step, or each page's, makes of the stage weight W = [[Q, N], [N', R]]."""
        if self.hold is None:
            return W
        return symmetric((self.hold.mT @ W[..., None, :, :] @ self.hold).sum(-3))

    def discounted(self, factor: float) -> "Plant":
        """The plant whose plain cost is this one's, shrunk by a factor in each step or unit of time."""
        if factor == 1:
            return self
        if self.discrete:
            A, B = self.A * np.sqrt(factor), self.B * np.sqrt(factor)
        else:
            A, B = self.A + np.log(factor) / 2 * np.eye(self.n), self.B
        return replace(self, A=A, B=B, discount=self.discount * factor)

    @property
    def moving(self) -> "Plant":
        """The plant as it really moves, with no discount."""
        return self.discounted(1 / self.discount)

    def regained(self, lengths: Array) -> Array:
        """The factor by which the real state outgrows this plant's over each length of time."""
        return np.asarray(self.discount ** (-lengths / 2))

    def growth(self, poles: Numbers) -> Array:
        """How far each pole lies beyond the edge of stability; negative inside it."""
        return np.asarray(np.abs(poles) - 1 if self.discrete else poles.real)

    def stabilised_by(self, K: Array) -> bool:
        """Whether all the poles of A − BK are stable as computed."""
        return bool(self.growth(np.linalg.eigvals(self.A - self.B @ K)).max() < 0)


@dataclass(frozen=True, eq=False)
class Gains:
    """Gains ``K`` (samples, m, n) over the times ``t``; with no times, one for each operating point."""

    K: Array
    t: Array | None

    @property
    def closes_a_loop(self) -> bool:
        """Whether each gain is constant and has no entry missing, so that its loop has poles."""
        return self.t is None and not np.isnan(self.K).any()

    @property
    def size(self) -> float:
        """‖K‖ over the measured entries, or 1 if that is zero."""
        return norm(np.nan_to_num(self.K)) or 1.0

    def residual(self, K: Array) -> float:
        """‖K̂ − K‖ / ‖K‖ for the gains K̂."""
        return norm(np.nan_to_num(K - self.K)) / self.size


def time_last(samples: Array, t: Array | None) -> Array:
    """A stack in the user's layout: time or the operating point last, or the one constant matrix."""
    return samples[0].copy() if t is None and len(samples) == 1 else np.moveaxis(samples, 0, -1).copy()


def time_first(X: Array, t: Array | None) -> Array:
    """The inverse of ``time_last``."""
    return X[None] if t is None and X.ndim == 2 else np.moveaxis(X, -1, 0)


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


def since_knot(t: Array, bends: Array, times: Array) -> tuple[Index, Array]:
    """The piece that holds each time, and by how much its polynomial has changed since the knot ``t``."""
    k = np.searchsorted(t[1:-1], times, "right")
    along = (times - t[k]) / (t[k + 1] - t[k])
    change = (
        along[..., None, None] ** np.arange(1, bends.shape[1] + 1) @ bends.reshape(*bends.shape[:2], -1)[k]
    )
    return k, change.reshape(*np.shape(k), *bends.shape[2:])

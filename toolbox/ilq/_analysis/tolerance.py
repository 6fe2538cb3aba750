"""When a gain counts as equal to the observed one."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ilq._arrays import NEGLIGIBLE, TINY, Array, Index, norm
from ilq._lq.system import Gains, Plant
from ilq._models.gain import filled
from ilq._models.precision import Precision, rounding
from ilq._weights.known import Known
from ilq._weights.units import choose_units

# It admits a gain of order 1 typed to four decimals.
DEFAULT_TOL = 1e-4
# A misfit this small, relative to the gain, may be our own round-off on an ill-conditioned plant.
NUMERICAL_FLOOR = 1e-8
# Balancing fixes natural units only to a few powers of two, so a miss in them must be this many times tol.
LEEWAY = 4.0
# A small row or column is also held to its own size: to this many times tol, or to a gross miss if more.
OWN_SIZE, GROSS = 40.0, 0.02
# It counts as no smaller than this fraction of the whole gain, since it may hold nothing but round-off.
LEAST_FRACTION = 2e-6
# An entry is noise about zero if the nearest optimal gain misses this fraction of it, and its mean over time
# is within so many standard errors of zero.
ALL_NOISE, STANDARD_ERRORS = 0.5, 4.0
PROBES = 8  # The pages of a plant at which the effect of such noise is judged.
TIE = 1 + 1e-9  # A value that was rounded from a tie lies on the very edge of its allowance.


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The gains near enough to ``K``, in the user's units with time first.

    With a ``precision`` they are those within ``allowance`` in every entry, and ``tol`` is the largest
    residual that this admits. Otherwise ‖K̂ − K‖ ≤ tol · size, and ‖(K̂ − K) / allowance‖ ≤ 1, which is the
    same test in natural units. There the entries, (m, n), have the sizes ``natural``.
    """

    plant: Plant
    t: Array | None
    K: Array
    tol: float
    size: float
    natural: Array
    allowance: Array
    precision: Precision | None

    @property
    def words(self) -> str:
        """What a miss is beyond, or a witness within."""
        return f"tol = {self.tol:.3g}" if self.precision is None else f"what {self.precision.keyword} allows"

    def residual(self, K: Array) -> float:
        """‖K̂ − K‖ / ‖K‖ for the gains K̂."""
        return norm(np.nan_to_num(K - self.K)) / self.size

    def fractions(self, K: Array) -> Array:
        """The error of each entry of K̂ as a fraction of its allowance; 0 in a gap."""
        return np.asarray(np.nan_to_num((K - self.K) / self.allowance))

    def accepts(self, K: Array) -> bool:
        if self.precision is not None:
            return bool(np.abs(self.fractions(K)).max() <= TIE)
        if self.residual(K) > self.tol:
            return False
        return norm(fractions := self.fractions(K)) <= 1 or norm(fractions * ~self._noise(K)) <= 1

    def _noise(self, K: Array) -> NDArray[np.bool_]:
        """The entries, (m, n), that hold only noise about zero, and too little of it to change the loop.

        Such noise sets the natural unit of its own state, in which it would then look large.
        """
        miss, own = (np.sqrt((np.nan_to_num(X) ** 2).mean(axis=0)) for X in (K - self.K, self.K))
        pages = self.plant.along(self.t)
        probes = np.linspace(0, len(K) - 1, PROBES if pages.paged else 1).astype(int).tolist()
        response = np.max([_peak_response(pages.page(k), K[k], self.t) for k in probes], axis=0)
        harmless = miss * response.T <= self.tol
        centred = np.abs(np.nan_to_num(self.K).mean(axis=0)) <= STANDARD_ERRORS * own / np.sqrt(len(K))
        return np.asarray(harmless & centred & (miss >= ALL_NOISE * own))

    def head(self, count: int) -> "Tolerance":
        """The same demand on the first samples alone."""
        return replace(self, K=self.K[:count], allowance=self.allowance[:count])

    def points(self, which: Index) -> "Tolerance":
        """The same demand on some points of a schedule alone."""
        precision = self.precision and replace(self.precision, allowance=self.precision.allowance[which])
        plant, K = self.plant.page(which), self.K[which]
        return replace(self, plant=plant, K=K, allowance=self.allowance[which], precision=precision)


def _peak_response(plant: Plant, K: Array, t: Array | None) -> Array:
    """The most that each input moves each state under this gain, at rest or at a mode's frequency; (n, m).

    A change of K[i, j] times entry (j, i) is the change in the loop's gain, which is the same in any units.
    """
    closed = plant.A - plant.B @ K
    poles = np.append(np.linalg.eigvals(closed), plant.discrete).astype(complex)
    # A finite horizon ends a response as a decay would.
    decay = max(plant.growth(poles).max(), 0) + (
        0 if t is None else 1 / (len(t) if plant.discrete else np.ptp(t))
    )
    rates = np.log(np.where(poles == 0, -1, poles)) if plant.discrete else poles
    # A mode resonates at its imaginary part, and a real one has its corner at its modulus.
    frequencies = np.append(np.abs(rates.imag), np.abs(rates))
    points = (
        (1 + decay) * np.exp(1j * frequencies.clip(0, np.pi)) if plant.discrete else decay + 1j * frequencies
    )
    try:
        responses = np.linalg.solve(np.unique(points)[:, None, None] * np.eye(plant.n) - closed, plant.B)
    except np.linalg.LinAlgError:
        return np.full(plant.B.shape, 1 / TINY)
    return np.asarray(np.abs(responses).max(axis=0))


def make_tolerance(
    plant: Plant, gains: Gains, known: dict[str, Known], tol: float, precision: Precision | None = None
) -> Tolerance:
    """``precision`` replaces ``tol`` if it is given."""
    K, measured = np.nan_to_num(gains.K), ~np.isnan(gains.K)
    units, size = choose_units(plant, filled(plant, gains), gains.t, known).gain, norm(K) or 1.0
    squares = (K / units) ** 2
    total = float(np.sqrt(squares.sum())) or 1.0
    natural = units * total / np.sqrt(len(K))
    if precision is not None:
        allowance = np.maximum(precision.allowance, NEGLIGIBLE * natural)
        return Tolerance(
            plant, gains.t, gains.K, norm(allowance[measured]) / size, size, natural, allowance, precision
        )
    own = np.sqrt(np.minimum(squares.sum((0, 1)), squares.sum((0, 2))[:, None]))
    own = np.maximum(own, LEAST_FRACTION * total) if K.any() else total
    relative = np.minimum(LEEWAY * tol * total, max(OWN_SIZE * tol, GROSS) * own).clip(
        NUMERICAL_FLOOR * total
    )
    allowance = units * relative + np.sqrt(measured.sum()) * rounding(gains.K)
    return Tolerance(plant, gains.t, gains.K, tol, size, natural, allowance, None)

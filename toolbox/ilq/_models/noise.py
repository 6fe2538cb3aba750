"""The noise on recorded motion, as its residuals show it, and the weights that follow."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, ndtri

from ilq._arrays import ROUND_OFF, Array, Index
from ilq._models.records import Records

# Residuals beyond this many standard deviations count linearly; that keeps 95% efficiency on Gaussian noise.
HUBER = 1.345
# Huber's estimate is the same if a residual is cut back to this, which keeps it from swamping the sum.
FARTHEST = 1e3
# No channel is trusted this many times more than the noisiest, relative to their sizes.
MAX_RATIO = 1e6
# Successive residuals count as correlated beyond this, and beyond so many standard errors of chance.
CORRELATED, STANDARD_ERRORS = 0.2, 4.0
LEAST_DOF = 1e-3  # Stands for no degree of freedom, as a divisor.
# A censored datum whose demand is far beyond the limit keeps this fraction of its weight, and so its place.
BARELY = 1e-3
MOST_ERRORS = 30.0  # Beyond so many, the normal density underflows.
TOBIT_ROUNDS = 8  # Enough for the level of censored noise to settle within one round of the fit.


@dataclass(frozen=True, eq=False)
class Noise:
    """The level ``sigma`` of each datum, given or estimated, and the ``errors`` divided by it.

    ``sides`` is ±1 where a datum says only that the truth is above it or below it.
    """

    sigma: Array
    errors: Array
    seen: Array
    huber: bool
    sides: Index

    @property
    def trust(self) -> Array:
        """The factor on each squared error that makes least squares minimise the loss."""
        return HUBER / np.abs(self.errors).clip(HUBER, FARTHEST) if self.huber else np.ones(self.errors.shape)

    def as_squares(self, values: Array) -> tuple[Array, Array, int]:
        """Data and weights whose least squares take one step towards the least loss; and how many are idle.

        For a censored datum that is Newton's step on Tobin's likelihood.
        """
        data, trust = np.where(self.seen, values, 0.0), self.trust
        if self.huber:
            data -= (self.errors - self.errors.clip(-FARTHEST, FARTHEST)) * self.sigma * (self.sides == 0)
        censored = (self.sides != 0) & (self.seen > 0)
        side, beyond = self.sides[censored], -(self.sides * self.errors)[censored]
        near = beyond.clip(-FARTHEST, FARTHEST)
        pull = _mills(near)
        data[censored] += (
            side * self.sigma[censored] * np.where(beyond > -FARTHEST, beyond + 1 / (pull + near), 0)
        )
        curvature = pull * (pull + near)
        trust[censored] = np.maximum(curvature * np.where(beyond < 0, trust[censored], 1), BARELY**2)
        return data, self.seen * np.sqrt(trust) / self.sigma, round(float((1 - curvature).sum()))

    def level(self, dof: int) -> float:
        """The noise in weighted data that would give least squares this estimate's covariance.

        For Huber's loss that is his sandwich formula, with ``dof`` degrees of freedom.
        """
        if not self.huber or dof < 1:
            return 1.0
        seen = (self.seen > 0) & (self.sides == 0)
        trust, errors = self.trust[seen], self.errors[seen].clip(-HUBER, HUBER)
        inliers = max(float((trust == 1).mean()), 1 / len(trust))
        return float(np.sqrt(np.sum(errors**2) / dof * trust.mean()) / inliers) or 1.0

    def summary(self) -> Array:
        """The root mean square level of each channel; NaN for one without samples."""
        count = self.seen.sum(axis=0)
        return np.asarray(np.sqrt((self.seen * self.sigma**2).sum(axis=0) / np.where(count, count, np.nan)))


def _mills(z: Array) -> Array:
    """φ(z) / Φ(z)."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(-z.clip(max=MOST_ERRORS) / np.sqrt(2)))


def estimate_noise(
    records: Records,
    columns: slice,
    errors: Array,
    measured: NDArray[np.bool_],
    leverage: Array,
    parameters: int,
) -> Noise:
    """Each level that was not given, from its channel's residuals and the freedom that the fit left them."""
    sizes, huber, sides = records.sizes[columns], records.robust, records.sides[:, columns] * measured
    seen = measured & (sides == 0)
    count = seen.sum(axis=0)
    left = count - leverage.sum(axis=0)
    dof = left * max(1 - parameters / max(left.sum(), 1), LEAST_DOF)
    squares = plain = (errors**2 * seen).sum(axis=0) / sizes**2
    for _ in range(TOBIT_ROUNDS * bool(sides.any())):
        variance = np.maximum(squares / np.maximum(dof, 1), ROUND_OFF**2)
        beyond = -sides * errors / sizes / np.sqrt(variance)
        squares = np.maximum(plain - variance * (beyond * _mills(beyond)).sum(axis=0), plain / 2)
    if huber:
        spread = [
            np.median(np.abs(column[own])) if own.any() else 0
            for column, own in zip(errors.T, seen.T, strict=True)
        ]
        squares = count * (np.array(spread) / ndtri(0.75) / sizes) ** 2
    # A channel that the weights alone could fit exactly would gain endless trust; it takes the common level.
    common = squares.sum() / max(dof.sum(), LEAST_DOF)
    relative = np.sqrt(np.where(left > parameters + 2, squares / np.maximum(dof, LEAST_DOF), common))
    estimated = sizes * np.maximum(relative, max(relative.max() / MAX_RATIO, ROUND_OFF))
    given = records.sigma[:, columns]
    sigma = np.where(np.isnan(given) | ~measured, estimated, given)
    return Noise(sigma, errors / sigma, measured.astype(float), huber, sides)


def correlation(records: Records, seen: NDArray[np.bool_], residuals: Array) -> float:
    """The correlation of successive residuals in a trial, where it is too strong for chance; else 0."""
    trial = records.trial
    pairs = (trial[1:] == trial[:-1])[:, None] & seen[1:] & seen[:-1]
    now, then = residuals[1:][pairs], residuals[:-1][pairs]
    if not now.any():
        return 0.0
    value = 2 * float(now @ then) / float(now @ now + then @ then)
    return value if value > max(CORRELATED, STANDARD_ERRORS / np.sqrt(len(now))) else 0.0

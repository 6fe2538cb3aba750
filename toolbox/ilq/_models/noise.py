"""The noise on recorded motion, as its residuals show it, and the weights that follow."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ilq._arrays import ROUND_OFF, Array
from ilq._models.motion import LEAST_DOF, MotionModel
from ilq._optim.objective import Point

# Residuals beyond this many standard deviations count linearly; that keeps 95% efficiency on Gaussian noise.
HUBER = 1.345
# Huber's estimate is the same if a residual is cut back to this, which keeps it from swamping the sum.
FARTHEST = 1e3
# No channel is trusted this many times more than the noisiest, relative to their sizes.
MAX_RATIO = 1e6
# Successive residuals count as correlated beyond this, and beyond so many standard errors of chance.
CORRELATED, STANDARD_ERRORS = 0.2, 4.0


@dataclass(frozen=True, eq=False)
class Noise:
    """The level ``sigma`` of each datum, given or estimated, and the ``errors`` divided by it."""

    sigma: Array
    errors: Array
    seen: Array
    huber: bool

    @property
    def trust(self) -> Array:
        """The factor on each squared error that makes least squares minimise the loss."""
        return HUBER / np.abs(self.errors).clip(HUBER, FARTHEST) if self.huber else np.ones(self.errors.shape)

    def applied(self, model: MotionModel) -> MotionModel:
        """The model whose least squares take one step towards the least loss."""
        data = np.where(self.seen, model.records.values[:, model.columns], 0.0)
        if self.huber:
            data -= (self.errors - self.errors.clip(-FARTHEST, FARTHEST)) * self.sigma
        return replace(model, data=data, weight=self.seen * np.sqrt(self.trust) / self.sigma)

    def level(self, dof: int) -> float:
        """The noise in weighted data that would give least squares this estimate's covariance.

        For Huber's loss that is his sandwich formula, with ``dof`` degrees of freedom.
        """
        if not self.huber or dof < 1:
            return 1.0
        seen = self.seen > 0
        trust, errors = self.trust[seen], self.errors[seen].clip(-HUBER, HUBER)
        inliers = max(float((trust == 1).mean()), 1 / len(trust))
        return float(np.sqrt(np.sum(errors**2) / dof * trust.mean()) / inliers) or 1.0

    def summary(self) -> Array:
        """The root mean square level of each channel; NaN for one without samples."""
        count = self.seen.sum(axis=0)
        return np.asarray(np.sqrt((self.seen * self.sigma**2).sum(axis=0) / np.where(count, count, np.nan)))


def estimate_noise(model: MotionModel, point: Point, parameters: int) -> Noise:
    """Each level that was not given, from its channel's residuals and the freedom that the fit left them."""
    errors, seen = model.errors(point), model.weight > 0
    sizes, huber = model.records.sizes[model.columns], model.records.robust
    count = seen.sum(axis=0)
    left = count - point.solved.leverage.sum(axis=0)
    dof = left * max(1 - parameters / max(left.sum(), 1), LEAST_DOF)
    squares = (errors**2).sum(axis=0) / sizes**2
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
    given = model.records.sigma[:, model.columns]
    sigma = np.where(np.isnan(given) | ~seen, estimated, given)
    return Noise(sigma, errors / sigma, seen.astype(float), huber)


def correlation(model: MotionModel, residuals: Array) -> float:
    """The correlation of successive residuals in a trial, where it is too strong for chance; else 0."""
    trial, seen = model.records.trial, model.weight > 0
    pairs = (trial[1:] == trial[:-1])[:, None] & seen[1:] & seen[:-1]
    now, then = residuals[1:][pairs], residuals[:-1][pairs]
    if not now.any():
        return 0.0
    value = 2 * float(now @ then) / float(now @ now + then @ then)
    return value if value > max(CORRELATED, STANDARD_ERRORS / np.sqrt(len(now))) else 0.0

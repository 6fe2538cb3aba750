"""The Jacobian of a function that is known only by its values."""

from collections.abc import Callable

import numpy as np

from ilq._arrays import EPS, TINY, Array

FIRST_STEP, RATIO, MAX_STEPS = 1e-2, 4.0, 12  # The steps fall from this fraction of a variable's size.
AGREED = 1e-9  # Two estimates that agree to this leave the later one some hundred times nearer still.
SMALL = 1e-2  # A variable under this size is also tried with steps for a size of 1.
# Those are believed if the others' round-off, over this fraction of its size, could make the difference.
LOST = 1e-6
ROUNDING = 10 * EPS  # The relative error of the function's own values.


def jacobian(function: Callable[[Array], Array], point: Array, sizes: Array) -> Array:
    """By central differences with Richardson's extrapolation; ``sizes`` are the variables' typical ones.

    Each entry takes the step at which successive estimates agree best, so neither the units nor a kink nearby
    decide it. One that has no finite estimate is NaN.
    """
    J = np.stack([_column(function, point, j, size) for j, size in enumerate(sizes.tolist())], 1)
    # A variable that is all but zero makes steps that the function's other terms round away.
    terms = np.abs(function(point)) + np.nan_to_num(np.abs(J)) @ np.abs(point) if sizes.min() < SMALL else 0
    for j in np.flatnonzero(sizes < SMALL).tolist():
        wide = _column(function, point, j, 1.0)
        J[:, j] = np.where(np.abs(wide - J[:, j]) <= ROUNDING * terms / (LOST * sizes[j]), wide, J[:, j])
    return J


def _column(function: Callable[[Array], Array], point: Array, j: int, size: float) -> Array:
    def difference(step: float) -> tuple[Array, Array]:
        above, below = point.copy(), point.copy()
        above[j], below[j] = point[j] + step, point[j] - step
        high, low, span = function(above), function(below), above[j] - below[j]
        return (high - low) / span, ROUNDING * (np.abs(high) + np.abs(low)) / (span + TINY)

    slope = difference(FIRST_STEP * size)[0]
    last, best, doubt = np.full((3, len(slope)), np.nan)
    doubt[:] = np.inf
    for k in range(1, MAX_STEPS):
        wider, (slope, noise) = slope, difference(FIRST_STEP * size / RATIO**k)
        estimate = slope + (slope - wider) / (RATIO**2 - 1)
        error = np.maximum(np.abs(estimate - last), noise)
        better = error < doubt
        best[better], doubt[better], last = estimate[better], error[better], estimate
        if (doubt <= np.maximum(AGREED * np.abs(best), RATIO * noise)).all():
            break
    return np.asarray(best)

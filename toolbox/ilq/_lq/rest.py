"""Where a plant can rest, and the least input that holds it there."""

import numpy as np
from scipy.linalg.lapack import dgebal

from ilq._arrays import DEPENDENT, TINY, Array, kernel
from ilq._lq.system import Plant

RANK = 1e-9  # A drift under this fraction of the plant's rates is round-off, as a discount or a hold leaves.


def drift(plant: Plant) -> Array:
    """The rate, or the step, of a state left alone."""
    return plant.moving.A - plant.discrete * np.eye(plant.n)


def holding(plant: Plant) -> Array:
    """The matrix, or its pages, from a resting point to the least input that holds the plant there."""
    return -np.linalg.pinv(plant.moving.B) @ drift(plant)


def resting_points(plant: Plant) -> Array:
    """Columns that span the states at which some input holds every page."""
    A, B = (X.reshape(-1, *X.shape[-2:]) for X in (drift(plant), plant.moving.B))
    d = dgebal(np.abs(A).mean(0), scale=1)[3]
    A, B = A * d / d[:, None], B / d[:, None]
    B = B / (np.linalg.norm(B, axis=1, keepdims=True) + TINY)
    left = (A - B @ np.linalg.pinv(B, DEPENDENT) @ A).reshape(-1, plant.n)
    sizes = np.maximum(np.linalg.norm(A, axis=(0, 1)), RANK**0.5 * np.linalg.norm(A)) + TINY
    points = kernel(left / sizes, RANK) / sizes[:, None]
    points /= np.abs(points).max(0, initial=TINY)
    return np.asarray(d[:, None] * points * (np.abs(points) > RANK))

"""Points spread over a set of LMIs."""

from collections.abc import Iterator

import numpy as np

from ilq._arrays import Array, norm
from ilq._optim.lmi import Lmis, reach, whitening

RADIUS = 10.0  # An unbounded set is sampled within this many times the parameters' size.
LEAST_CURVATURE = 0.1  # Bounds the steps' ellipsoid in the directions that no LMI does.
INSIDE = 0.999  # A step keeps this fraction of its length, so as never to land on the boundary.
MOST_STEPS = 20  # Between two points; a small set needs only three more than its dimension.


def hit_and_run(lmis: Lmis, size: int, random: np.random.Generator) -> Iterator[Array]:
    """An endless walk from v = 0, which is inside. Steps are drawn from the largest ellipsoid about that."""
    flats = [lmi.framed(whitening(lmi.constant)).stack.reshape(size, -1) for lmi in lmis]
    values, vectors = np.linalg.eigh(sum((flat @ flat.T for flat in flats), LEAST_CURVATURE * np.eye(size)))
    v = np.zeros(size)
    while True:
        for _ in range(min(3 + size, MOST_STEPS)):
            step = vectors @ (random.standard_normal(size) / np.sqrt(np.maximum(values, LEAST_CURVATURE)))
            step /= norm(step)
            (low, high), middle = reach(lmis, v, step), -float(v @ step)
            half = np.sqrt(max(middle**2 + RADIUS**2 - float(v @ v), 0.0))
            v = v + INSIDE * random.uniform(max(low, middle - half), min(high, middle + half)) * step
        yield v

"""From the free minimum straight to the cones' edge, by the semismooth Newton method.

X and Z are complementary exactly when X is the semidefinite part of X − σZ. Newton's method on that equation
has an unknown only for each entry in a column of a negative eigenvalue. Where those are few and the objective
is well conditioned, it needs half the central path's iterations, at a fraction of the price. It need not
converge, so its answer counts only with a duality gap to prove it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dsyev, dtrtrs

from ilq_solvers._cones import Indices, triangle
from ilq_solvers._least_squares import Block, Reals, inside

PROGRESS, PATIENCE = 0.5, 2  # The equation's residual must fall to this fraction within so many iterations.
DAMPING = (
    0.1  # It holds Z back at first, where more entries may be active than x can meet, and then vanishes.
)
# The cones are shrunk by a margin that costs this fraction of the gap allowed, and is at most this fraction
# of their mean eigenvalue.
SHARE, MARGIN = 0.5, 0.01


class Iterate(NamedTuple):
    """A point, its multipliers, and the gap for half its sum of squares: infinite outside the cones."""

    x: Reals
    duals: list[Reals]
    gap: float


@cache
def _active(order: int, count: int) -> tuple[Indices, Indices, Reals]:
    """Return the row, the column and the factor of each entry in the first columns of the lower triangle."""
    row, column, factor = triangle(order)
    own = column < count
    return row[own], column[own], factor[own]


class _Cone:
    """One inequality, its multiplier Z, and the eigenvalues of X − σZ that say which entries are active."""

    def __init__(self, block: Block, free: Reals) -> None:
        self.block, self.start = block, block.at(free)
        self.Z, self.sigma, self.widest = 0 * self.start, 0.0, MARGIN * abs(self.start.diagonal()).mean()

    def split(self, x: Reals, margin: float) -> float:
        """Take the eigenvalues at x, and return the equation's squared residual."""
        self.X, self.margin = self.block.at(x), min(margin, self.widest)
        values, self.axes, _ = dsyev(self.X - self.sigma * self.Z)
        self.values = values - self.margin
        self.count = int(self.values.searchsorted(0))
        low = self.axes[:, : self.count]
        self.lack = (low * -self.values[: self.count]).dot(low.T)
        error = self.lack - self.sigma * self.Z
        return float(np.vdot(error, error))

    def equations(self, size: int, damping: float) -> tuple[Reals, Reals, Reals]:
        """Return the active entries' slopes in x, what they lack at the start, and how each gives way."""
        order, low = len(self.axes), self.axes[:, : self.count]
        i, j, factor = _active(order, self.count)
        half = self.block.stack.reshape(-1, order).dot(low).reshape(len(self.block.stack), order, self.count)
        slopes = np.zeros((len(i), size))
        slopes[:, self.block.where] = ((self.axes.T @ half)[:, i, j] * factor).T
        lack = (
            self.margin * (i == j)
            - self.axes.T.dot(self.start - damping * self.sigma * self.Z).dot(low)[i, j] * factor
        )
        return slopes, lack, np.maximum(self.values[i], 0) / -self.values[j] + damping

    def price(self, z: Reals) -> None:
        """Make Z of the active entries' multipliers."""
        i, j, factor = _active(len(self.axes), self.count)
        turned = np.zeros(self.Z.shape)
        turned[i, j] = turned[j, i] = z / factor
        self.Z = self.axes.dot(turned).dot(self.axes.T)


def towards_the_edge(
    blocks: Sequence[Block], factor: Reals, free: Reals, allowed: Callable[[Reals], float]
) -> Iterator[Iterate]:
    """Lower ‖factor @ (x − free)‖² while that goes well, aiming at the error that is `allowed` at x."""
    cones = [_Cone(block, free) for block in blocks]
    errors = [math.inf] * PATIENCE + [first := sum(cone.split(free, 0.0) for cone in cones)]
    while 0 < errors[-1] <= PROGRESS**2 * errors[-1 - PATIENCE]:
        moved = _step(cones, factor, DAMPING * min(errors[-1] / first, 1) ** 0.5)
        if moved is None or not (total := sum(cone.Z.trace() for cone in cones)) > 0:
            return
        x = free + dtrtrs(factor, moved)[0]
        margin = SHARE * allowed(x) / 2 / total
        errors.append(sum(cone.split(x, margin) for cone in cones))
        yield _proved(cones, factor, x, moved) if inside(blocks, x) else Iterate(x, [], math.inf)


def _step(cones: list[_Cone], factor: Reals, damping: float) -> Reals | None:
    """Give each cone its next multiplier, and return factor @ (x − free) for the x that goes with them."""
    slopes, lacks, gives = zip(*(cone.equations(len(factor), damping) for cone in cones), strict=True)
    if not len(rows := np.concatenate(slopes)):
        return None
    rows = dtrtrs(factor, rows.T, trans=1, overwrite_b=True)[0]
    system, parts, stop = rows.T.dot(rows), [], 0
    diagonal = system.reshape(-1)[:: len(system) + 1]
    for cone, give in zip(cones, gives, strict=True):
        parts.append(own := slice(stop, stop := stop + len(give)))
        cone.sigma = cone.sigma or float(diagonal[own].sum()) / max(len(give), 1)
        diagonal[own] += cone.sigma * give
    _, z, failed = dposv(system.T, np.concatenate(lacks), overwrite_a=True)
    if failed:
        return None
    for cone, own in zip(cones, parts, strict=True):
        cone.price(z[own])
    return np.asarray(rows.dot(z))


def _proved(cones: list[_Cone], factor: Reals, x: Reals, moved: Reals) -> Iterate:
    """Return the point with multipliers that are truly semidefinite; `moved` is factor @ (x − free)."""
    duals, force, gap = [cone.lack / (cone.sigma or math.inf) for cone in cones], 0 * x, 0.0
    for cone, Z in zip(cones, duals, strict=True):
        force[cone.block.where] += cone.block.adjoint(Z)
        gap += float(np.vdot(cone.X, Z))
    error = dtrtrs(factor, force, trans=1)[0] - moved
    return Iterate(x, duals, gap + float(error @ error) / 2)

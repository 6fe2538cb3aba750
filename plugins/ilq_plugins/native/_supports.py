"""The farthest point of one set in each of many directions, by Mehrotra's method on all of them in step.

The problems share their inequalities, so every operation is one call on a stack. The direction is that of
Helmberg, Kojima and Monteiro, from an infeasible start. An ellipsoid is one more inequality, with a slack.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from ilq_solvers._least_squares import Block, Ellipsoid, Reals

from ._newton import TINY
from ._path import SAFE

MAX_ITERATIONS, MAX_CENTRING = 35, 60
START = 0.3  # The first product of each slack and its multiplier.
CENTRED = 0.1  # A full step that changes the matrices by less than this fraction has reached the centre.
ON_EDGE = 1e-15  # An eigenvalue under this fraction of the largest is lost in round-off.
ENTRIES = 2**21  # The problems are taken so many at a time that their factors hold about this many numbers.
BOLD = 0.99  # A step goes up to this fraction of the way to the boundary, after a full predictor.
ESCAPED = 1e3  # A point beyond this may be on its way to no end.


class _Point(NamedTuple):
    """For each problem: the variables, the cones' matrices and multipliers, and the ellipsoid's too."""

    v: Reals
    X: Reals
    Z: Reals
    s: Reals
    y: Reals


@dataclass(frozen=True, eq=False)
class _Set:
    """The cones, padded with the identity to one order, and the ellipsoid ‖shape @ v − centre‖ ≤ 1."""

    constant: Reals  # (cones, order, order)
    stack: Reals  # (variables, cones, order, order)
    shape: Reals
    centre: Reals

    @cached_property
    def curvature(self) -> Reals:
        return np.asfortranarray(2 * self.shape.T @ self.shape)

    def start(self, count: int) -> _Point:
        """The origin, which need not be feasible, with equal products of slacks and multipliers."""
        eye = np.tile(np.eye(self.stack.shape[-1]), (count, len(self.constant), 1, 1))
        slack = np.full(count, max(1 - self.centre @ self.centre, 0) or 1.0)
        return _Point(np.zeros((count, len(self.stack))), eye, START * eye, slack, START / slack)

    def change(self, v: Reals) -> Reals:
        return np.asarray((v @ self.stack.reshape(len(self.stack), -1)).reshape(len(v), *self.constant.shape))

    def adjoint(self, Z: Reals) -> Reals:
        return np.asarray(Z.reshape(len(Z), -1) @ self.stack.reshape(len(self.stack), -1).T)


def supports(
    blocks: Sequence[Block], ellipsoid: Ellipsoid | None, directions: Reals, tolerance: float
) -> Reals:
    """Return the v that maximises each row of `directions` times v, or NaN where it was not found."""
    (count, size), order = directions.shape, max(len(block.constant) for block in blocks)
    constant, stack = np.tile(np.eye(order), (len(blocks), 1, 1)), np.zeros((size, len(blocks), order, order))
    for k, block in enumerate(blocks):
        own = slice(len(block.constant))
        constant[k, own, own], stack[block.where, k, own, own] = block.constant, block.stack
    axes, centre = ellipsoid or np.zeros((2, 0))
    shared = _Set(constant, stack, np.eye(len(axes), size) / axes[:, None], centre / axes)
    with np.errstate(all="ignore"):
        shared, origin, frame = _rounded(shared)
        lengths = np.linalg.norm(directions := directions @ frame, axis=1, keepdims=True)
        found = [
            _maximised(shared, part, tolerance)
            for part in np.array_split(directions / lengths, 1 + count * size**2 // ENTRIES)
        ]
    return np.asarray(origin + np.concatenate(found) @ frame.T)


def _rounded(shared: _Set) -> tuple[_Set, Reals, Reals]:
    """Return the set in w, for v = origin + frame @ w: its analytic centre is 0, and it holds the unit ball.

    A set that has no such centre, being empty, flat or unbounded, is returned as it is.
    """
    size, point = len(shared.stack), shared.start(1)
    with suppress(np.linalg.LinAlgError):
        for _ in range(MAX_CENTRING):
            left = _Residuals(shared, point, np.zeros((1, size)))
            point, length = _advanced(shared, before := point, left, centring=True)
            if not np.linalg.norm(point.v) < ESCAPED:
                break
            whiten = np.linalg.inv(np.linalg.cholesky(point.X))
            if length[0] == 1 and np.abs(whiten @ (point.X - before.X) @ whiten.mT).max() < CENTRED:
                normal = _Residuals(shared, point, point.v).normal / point.s
                frame = np.linalg.inv(np.triu(_factors(shared, whiten, whiten.mT, normal, 1 / point.s)[0]))
                stack = np.tensordot(frame.T, whiten @ shared.stack @ whiten.mT, 1)
                constant = (whiten @ (shared.constant + shared.change(point.v)) @ whiten.mT)[0]
                centre = shared.centre - shared.shape @ point.v[0]
                return _Set(constant, stack, shared.shape @ frame, centre), point.v[0], frame
    return shared, np.zeros(size), np.eye(size)


def _maximised(shared: _Set, directions: Reals, tolerance: float) -> Reals:
    """Each answer is moved out by its error, so that it is never short."""
    point, live, found = shared.start(len(directions)), np.arange(len(directions)), np.nan * directions
    for _ in range(MAX_ITERATIONS):
        error = (left := _Residuals(shared, point, directions[live])).error
        done = error <= tolerance * (1 + np.abs((directions[live] * point.v).sum(1)))
        found[live[done]] = (point.v + error[:, None] * directions[live])[done]
        going = ~done & (np.linalg.norm(point.v, axis=1) < ESCAPED)
        live, point = live[going], _Point(*(part[going] for part in point))
        if not len(live):
            break
        try:
            point = _advanced(shared, point, left.of(going))[0]
        except np.linalg.LinAlgError:  # Round-off has put some on the boundary, and those are given up.
            values = np.linalg.eigvalsh(np.concatenate([point.X, point.Z], 1))
            point.v[(values[..., 0] < ON_EDGE * values[..., -1]).any(1)] = np.nan
    return found


class _Residuals:
    """How far a point is from the conditions of optimality."""

    def __init__(self, shared: _Set, point: _Point, directions: Reals) -> None:
        v, X, Z, s, y = point
        offset = v @ shared.shape.T - shared.centre
        self.normal = 2 * offset @ shared.shape
        self.cones = shared.constant + shared.change(v) - X
        self.slack = 1 - (offset**2).sum(1) - s
        self.dual = directions + shared.adjoint(Z) - y[:, None] * self.normal
        self.gap = (X * Z).sum((1, 2, 3)) + s * y
        # What each residual could add to the value, and for the cones also the violation itself.
        primal = (np.abs(self.cones) * (1 + np.abs(Z))).max((1, 2, 3)) + np.abs(self.slack) * (1 + y)
        dual = np.linalg.norm(self.dual, axis=1) * (1 + np.linalg.norm(v, axis=1))
        self.error = np.max([self.gap, primal, dual], 0)

    def of(self, problems: Any) -> "_Residuals":
        """Return those of some of the problems."""
        some = copy(self)
        vars(some).update({name: part[problems] for name, part in vars(self).items()})
        return some


def _advanced(shared: _Set, point: _Point, left: _Residuals, centring: bool = False) -> tuple[_Point, Reals]:
    """Return the next point and the step's length. In `centring`, the gap is to stay as it began."""
    _, X, Z, s, y = point
    whiten, root = np.linalg.inv(np.linalg.cholesky(X)), np.linalg.cholesky(Z)
    inverse, unroot = whiten.mT @ whiten, np.linalg.inv(root)
    factors = _factors(shared, whiten, root, left.normal * np.sqrt(y / s)[:, None], y)

    def direction(target: Reals, aim: Reals) -> _Point:
        """Towards XZ = target and sy = aim."""
        pull, lead = inverse @ (target - left.cones @ Z) - Z, (aim - y * left.slack) / s - y
        right = left.dual + shared.adjoint(pull) - lead[:, None] * left.normal
        dv = np.array([dpotrs(factor, own)[0] for factor, own in zip(factors, right, strict=True)])
        change, outward = shared.change(dv), (left.normal * dv).sum(1)
        dZ = pull - inverse @ change @ Z
        return _Point(dv, left.cones + change, (dZ + dZ.mT) / 2, left.slack - outward, lead + y / s * outward)

    def reach(step: _Point) -> Reals:
        """The length at which it leaves the cones."""
        relative = np.concatenate([whiten @ step.X @ whiten.mT, unroot @ step.Z @ unroot.mT], 1)
        rates = [np.linalg.eigvalsh(np.nan_to_num(relative)).min((1, 2)), step.s / s, step.y / y]
        return np.asarray(1 / np.maximum(-np.min(rates, 0), TINY))

    eye = np.eye(X.shape[2])
    if centring:
        step = direction(START * eye, START + 0 * s)
        return _moved(point, step, length := np.minimum(SAFE * reach(step), 1)), length
    ahead = direction(0 * X, 0 * s)
    length = np.minimum(reach(ahead), 1)
    after = _moved(point, ahead, length)
    shrink = (((after.X * after.Z).sum((1, 2, 3)) + after.s * after.y) / left.gap).clip(0, 1)
    mu = shrink**3 * left.gap / (X.shape[1] * X.shape[2] + 1)
    left.slack -= ((ahead.v @ shared.shape.T) ** 2).sum(1) * length
    step = direction(mu[:, None, None, None] * eye - ahead.X @ ahead.Z, mu - ahead.s * ahead.y)
    return _moved(point, step, length := np.minimum((SAFE + (BOLD - SAFE) * length) * reach(step), 1)), length


def _factors(shared: _Set, whiten: Reals, root: Reals, normal: Reals, y: Reals) -> list[Reals]:
    """Cholesky's factor of each problem's Schur complement; NaN where round-off leaves it none."""
    size, cones, order, _ = shared.stack.shape
    tall, factors = np.ascontiguousarray(shared.stack.swapaxes(0, 1)).reshape(cones, -1, order), []
    rows = np.empty((size, cones * order**2 + 1))
    matrices = rows[:, :-1].reshape(size, cones, order, order).swapaxes(0, 1)
    for L, M, outward, weight in zip(whiten, root, normal, y, strict=True):
        np.matmul(L[:, None], (tall @ M).reshape(cones, size, order, order), out=matrices)
        rows[:, -1] = outward
        factor, failed = dpotrf(
            dsyrk(1.0, rows.T, weight, shared.curvature, trans=1), overwrite_a=True, clean=False
        )
        factors.append(factor * np.nan if failed else factor)
    return factors


def _moved(point: _Point, step: _Point, lengths: Reals) -> _Point:
    return _Point(
        *(a + lengths.reshape(-1, *[1] * (a.ndim - 1)) * b for a, b in zip(point, step, strict=True))
    )

"""Newton's equations for least squares beside the barrier, solved for the variables or for the data's rows.

With G for a cone's scaling and Δ(d) for its change, a step d minimises ‖residual − (Rd, damping ∘ d)‖² plus
the sum over the cones of ‖G'Δ(d)G − target‖².
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtpmqrt, dtpqrt

from ilq_solvers._cones import Indices, places, triangle
from ilq_solvers._least_squares import LARGE, LeastSquares, Reals
from ilq_solvers._threads import threads_if

# Cholesky's factor is used while each squared pivot keeps this fraction of its diagonal entry.
LEAST_PIVOT = 3e-15
# QR gives a direction that nothing sees this fraction of its column's length, and so a finite step.
LEAST_DAMPING = 1e-15
TINY = 1e-300  # Keeps a divisor from being zero.
# Solving for the rows pays from so many variables on, if there are under this fraction as many rows.
MANY_VARIABLES, FEW_ROWS = 200, 0.6
SLIGHT = 0.1  # A damping under this fraction of the shift is left out, and R is the factor.
FAINT = 1e-3  # Such a row is left out of the factor if it has this fraction of the damping's effect.
PANEL = 32  # The columns that a blocked QR takes at a time.

# From the residual and the cones' targets, if any, to the step and each cone's G'Δ(d)G.
Solver = Callable[[Reals, Reals | None], tuple[Reals, Reals]]


@cache
def packing(order: int) -> tuple[Indices, Reals, Indices, Reals]:
    """Return indices and factors that pack a flat symmetric matrix isometrically, and those to unpack it."""
    (row, column, factors), table = triangle(order), places(order)
    return column * order + row, factors, table, 1 / factors[table]


class Newton:
    """The objective, and its equations in the variables: one dense factorisation of their number."""

    def __init__(self, squares: LeastSquares) -> None:
        self.R, self.c, self.damping, self.blocks = squares.R, squares.c, squares.damping, squares.blocks
        self.residual, self.tether = squares.residual, self.damping**2 * squares.anchor
        self.gram, self.shift = squares.gram, squares.shift
        self.factor: Reals | None = None  # The triangular one of the latest equations, if they have one.

    @cached_property
    def hessian(self) -> Reals:
        with threads_if(len(self.damping) > LARGE):
            return self.R.T @ self.R if self.gram is None else self.gram

    def curvature(self, d: Reals) -> float:
        moved, damped = self.R @ d, self.damping * d
        return float(moved @ moved + damped @ damped)

    def gain(self, d: Reals) -> float:
        return 2 * float(self.c @ (self.R @ d) + self.tether @ d) - self.curvature(d)

    def slope(self, residual: Reals) -> Reals:
        """Return minus half the gradient, from the residual there."""
        return residual[: len(self.c)] @ self.R + residual[len(self.c) : -1] * self.damping

    def imbalance(self, x: Reals, duals: list[Reals]) -> float:
        """Return how far these multipliers are from the gradient: in its largest entry, or all along x."""
        error = self.slope(self.residual(x))
        for block, Z in zip(self.blocks, duals, strict=True):
            error[block.where] += block.adjoint(Z)
        return max(float(np.abs(error).max(initial=0)), float(np.abs(x) @ np.abs(error)))

    def solver(self, scalings: Sequence[Reals]) -> Solver:
        """Factor the equations for these G, which are padded to one order; with none there is no barrier."""
        order = len(scalings[0]) if len(scalings) else 0
        take, factors, table, unfactors = packing(order)
        scaled, self.factor = [], None
        for block, padded in zip(self.blocks, scalings, strict=False):
            G = padded[: len(block.constant)]
            with threads_if(len(self.damping) > LARGE):
                half = block.stack.reshape(-1, len(G)).dot(G).reshape(-1, len(G), order)
            scaled.append((block.where, (G.T @ half).reshape(len(half), -1).take(take, 1) * factors))
        with threads_if(len(self.damping) > LARGE):
            self.factor = factor = self._factor(scaled)

        def solve(residual: Reals, targets: Reals | None) -> tuple[Reals, Reals]:
            right = self.slope(residual)
            for (where, columns), target in zip(scaled, () if targets is None else targets, strict=False):
                right[where] += columns @ (target.take(take) * factors)
            step = dpotrs(factor, right)[0]
            packed = np.array([step[where] @ columns for where, columns in scaled]).reshape(
                len(scaled), len(take)
            )
            return step, packed[:, table] * unfactors

        return solve

    def _factor(self, scaled: list[tuple[slice, Reals]]) -> Reals:
        """By Cholesky while that keeps a few digits in every direction, and then by QR."""
        if not scaled and self.shift is not None and (self.damping**2 <= SLIGHT * self.shift).all():
            return self.R
        matrix = self.hessian.copy()
        size = len(matrix)
        matrix.flat[:: size + 1] += self.damping**2
        for where, columns in scaled:
            matrix[where, where] += columns @ columns.T
        diagonal = matrix.diagonal().copy()
        factor, failed = dpotrf(matrix.T, overwrite_a=True, clean=False)
        if not failed and (factor.diagonal() ** 2 > LEAST_PIVOT * diagonal).all():
            return np.asarray(factor)
        parts = [(slice(None), self.R.T), *scaled]
        rows = np.zeros((size, sum(columns.shape[1] for _, columns in parts)))
        start = 0
        for where, columns in parts:
            rows[where, start : start + columns.shape[1]] = columns
            start += columns.shape[1]
        top = np.diag(np.maximum(self.damping, LEAST_DAMPING * np.sqrt(diagonal) + TINY**0.5)).T
        return np.asarray(dtpqrt(0, min(PANEL, size), top, rows.T, overwrite_a=True, overwrite_b=True)[0])


class NewtonByRows(Newton):
    """The same where each cone is a whole symmetric matrix X, and its damping is ‖SXS‖ for a diagonal S.

    One congruence then makes the barrier and the damping together the identity, which leaves a system with
    only as many unknowns as R has rows.
    """

    def __init__(self, squares: LeastSquares, wholes: list[tuple[Indices, Reals, Reals]]) -> None:
        super().__init__(squares)
        # A row that is faint beside the damping counts in the gradient alone.
        self.felt = np.linalg.norm(self.R / self.damping, axis=1) > FAINT
        self.felt[0] = True
        self.wholes, self.matrices = wholes, self._matrices(self.R[self.felt], wholes)

    def _matrices(self, rows: Reals, wholes: list[tuple[Indices, Reals, Reals]]) -> list[Reals]:
        """Return linear functions of the variables as a stack of matrices for each cone's X."""
        return [
            rows[:, block.where].take(table, 1) * ((1 + np.eye(len(table))) / (2 * scale))
            for block, (table, scale, _) in zip(self.blocks, wholes, strict=True)
        ]

    def solver(self, scalings: Sequence[Reals]) -> Solver:
        frames, rows = [], np.empty((len(self.matrices[0]), len(self.damping)))
        with threads_if(len(self.damping) > LARGE):
            for k, (block, (table, scale, S)) in enumerate(zip(self.blocks, self.wholes, strict=True)):
                frames.append(
                    frame := _Frame(table, scale, S, scalings[k][: len(S)] if len(scalings) else None)
                )
                rows[:, block.where] = frame.pulled(self.matrices[k])
            count = len(rows)
            _, vectors, panels, _ = dtpqrt(0, min(PANEL, count), np.eye(count).T, rows.T, True, True)

        def solve(residual: Reals, targets: Reals | None) -> tuple[Reals, Reals]:
            felt, others = residual[: len(self.c)][self.felt], residual.copy()
            others[: len(self.c)][self.felt] = 0
            # Alone, the damping and the barrier would take this step; it is projected to fit the rows too.
            alone, tether = np.empty(len(self.damping)), self._matrices(self.slope(others)[None], self.wholes)
            for k, (block, frame) in enumerate(zip(self.blocks, frames, strict=True)):
                alone[block.where] = frame.pulled(tether[k])[0]
                alone[block.where] += 0 if targets is None else frame.aimed(targets[k])
            top, rest, _ = dtpmqrt(0, vectors, panels, -felt[:, None], alone[:, None], trans="T")
            z = dtpmqrt(0, vectors, panels, 0 * top, rest)[1][:, 0]
            step = np.empty(len(z))
            for block, frame in zip(self.blocks, frames, strict=True):
                step[block.where] = frame.step(z[block.where])
            barriers = zip(self.blocks, frames[: len(scalings)], strict=False)
            return step, np.array([frame.scaled(z[block.where]) for block, frame in barriers])

        return solve


class _Frame:
    """The coordinates z of one cone's change X, in which ‖SXS‖² + ‖G'XG‖² is ‖z‖².

    X is ``scale`` times the variables that ``table`` names. With S⁻¹G = UΣV', it is T(z / w)T' for T = S⁻¹U.
    """

    def __init__(self, table: Indices, scale: Reals, S: Reals, G: Reals | None) -> None:
        self.table, self.scale = table, scale
        U, sizes, self.V = np.linalg.svd(np.zeros(table.shape) if G is None else G / S[:, None], False)
        self.T, products = U / S[:, None], np.outer(sizes, sizes)
        self.w = np.hypot(1, products)
        self.share = products / self.w
        self.take, self.factors, self.places, self.unfactors = packing(len(S))

    def pulled(self, matrices: Reals) -> Reals:
        """Return linear functions of X, each given by its matrix, as functions of z."""
        half = matrices.reshape(-1, len(self.T)).dot(self.T).reshape(matrices.shape)
        packed = (self.T.T @ half).reshape(len(matrices), -1).take(self.take, 1)
        packed *= self.factors / self.w.take(self.take)
        return np.asarray(packed)

    def aimed(self, target: Reals) -> Reals:
        """Return the inner product of G'XG with a target as a function of z."""
        return np.asarray((self.V @ target @ self.V.T * self.share).take(self.take) * self.factors)

    def step(self, z: Reals) -> Reals:
        step = np.empty(len(z))
        step[self.table] = self.T @ (z[self.places] * self.unfactors / self.w) @ self.T.T / self.scale
        return step

    def scaled(self, z: Reals) -> Reals:
        """Return G'XG."""
        return np.asarray(self.V.T @ (z[self.places] * self.unfactors * self.share) @ self.V)


def newton_for(squares: LeastSquares) -> Newton:
    """Return the cheaper form that suits the problem."""
    (rows, size), wholes = squares.R.shape, []
    if size < MANY_VARIABLES or not 0 < rows < FEW_ROWS * size:
        return Newton(squares)
    covered = np.zeros(size)
    for block in squares.blocks:
        if (whole := block.whole) is None:
            return Newton(squares)
        table, scale = whole
        covered[block.where] += 1
        # The damping of each entry of X, of which those off the diagonal come twice.
        each = squares.damping[block.where][table] / scale / np.sqrt(2 - np.eye(len(table)))
        S = np.sqrt(np.abs(each.diagonal()))
        if not (S.all() and np.allclose(each, np.outer(S, S), rtol=1e-9, atol=0)):
            return Newton(squares)
        lengths = np.linalg.norm(squares.R[:, block.where], axis=0)[table] / scale
        wholes.append((table, scale, np.maximum(S, np.sqrt(LEAST_DAMPING * lengths.max(axis=1)))))
    return NewtonByRows(squares, wholes) if (covered == 1).all() else Newton(squares)

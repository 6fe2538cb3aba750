"""ilq's own back end: least squares under linear matrix inequalities, to the last digits."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any, ClassVar

import numpy as np

from ilq_solvers import Answer, Backend, ConicProblem, Status, hookimpl, smat, svec
from ilq_solvers._least_squares import Block, LeastSquares, Reals, inside
from ilq_solvers._threads import one_thread

from ._search import Limits, descend
from ._supports import supports

TAKES = (
    "it takes only least squares under matrix inequalities, which is to minimise the bound of one "
    "second-order cone beside any PSD cones"
)
# The search for a first interior point weighs a unit step this much against a unit of infeasibility.
RIDGE = 1e-6
# A problem that comes undamped gets this fraction of each column, lest round-off run off along a null space.
DAMPING = 1e-8


class Native(Backend):
    """A dense primal-dual method. Its iterates are strictly feasible, so it needs a set with an interior."""

    name = "native"
    specialised = True
    # A quadratic cost is declined as it comes, not after it has been turned into a cone.
    quadratic = True
    option_names: ClassVar = {
        name: (name,) for name in ("tolerance", "time_limit", "verbose", "max_iterations")
    }

    # For the toolbox, which asks for the ranges of many entries over one set.
    _supports = staticmethod(supports)

    def version(self) -> str:
        return metadata.version("ilq")

    def declines(self, problem: ConicProblem) -> str:
        cones = problem.cones
        if problem.P is not None or cones.zero or cones.nonneg or len(cones.soc) != 1:
            return TAKES
        return "" if problem._held or _bound(problem) is not None else TAKES

    def check_options(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            if name not in ("relative_gap", "absolute_gap"):
                raise ValueError("its own options are relative_gap and absolute_gap")
            if not (isinstance(value, int | float) and value >= 0):
                raise ValueError("it must be a number, at least 0")

    def estimate(self, problem: ConicProblem) -> float:
        # Fitted to timings like those of benchmarks/solvers.py. Each iteration factors one dense matrix. Only
        # exact data come with negligible damping, and they seldom need more than the first.
        size, rows, held = len(problem.c), len(problem.b), problem._held
        least = 3e-4 if held and held.damping.max(initial=0) <= held.negligible else 3e-3
        return math.inf if self.declines(problem) else least + size * (2e-5 + 2e-10 * size * rows)

    @one_thread()
    def solve(self, problem: ConicProblem, options: dict[str, Any]) -> Answer:
        deadline = time.perf_counter() + options.pop("time_limit", math.inf)
        limits = Limits(deadline, **options)
        if problem._held:
            return _solve(problem._held, limits)
        bound = _bound(problem)
        assert bound is not None
        squares, slope = _blocks(problem, bound), -float(problem.A[0, bound])
        answer = _solve(squares, limits)
        if answer.z is None:
            return answer
        # The blocks' own conic form has rows for the damping and the rest, and its bound comes last.
        added = slice(len(squares.c) + 1, sum(squares.R.shape) + 2)
        z = np.delete(np.asarray(answer.z), added) * problem.c[bound] / slope
        if answer.x is None:
            return replace(answer, z=z)
        x = np.asarray(answer.x)
        return replace(answer, x=np.insert(x[:-1], bound, (x[-1] - problem.b[0]) / slope), z=z)


def _bound(problem: ConicProblem) -> int | None:
    """Return the one variable with a cost, if it is the second-order cone's whole bound and nothing else."""
    (costly,), A = np.nonzero(problem.c), problem.A
    if len(costly) != 1 or problem.c[k := int(costly[0])] < 0 or np.count_nonzero(A.indices == 0) != 1:
        return None
    own = slice(A.indptr[k], A.indptr[k + 1])
    return k if A.indices[own].tolist() == [0] and A.data[own][0] < 0 else None


def _blocks(problem: ConicProblem, bound: int) -> LeastSquares:
    """Return the problem in the other variables."""
    A, b = np.delete(problem.A.toarray(), bound, 1), problem.b
    (_, _, norm), *matrices = problem.cones.blocks()
    blocks = [Block(smat(b[rows]), smat(-A[rows].T), slice(None)) for _, _, rows in matrices]
    R = A[1 : norm.stop]
    return LeastSquares(
        R, b[1 : norm.stop], DAMPING * np.linalg.norm(R, axis=0), np.zeros(R.shape[1]), blocks
    )


def _solve(squares: LeastSquares, limits: Limits) -> Answer:
    interior = squares.interior
    if interior is None:
        interior, duals = _first_point(squares, limits)
        if not inside(squares.blocks, interior):
            z = np.concatenate([np.zeros(squares.cones().soc), *map(svec, duals)])
            return Answer(Status.INFEASIBLE, "no interior point", z=z)
    x, source, duals, error, iterations, stop = descend(squares, interior, limits)
    residual = squares.residual(source)
    size = float(np.linalg.norm(residual))
    # That a norm is never negative is the better bound where the minimum is all but zero.
    factor = 1 / size if error < size**2 else 0.0
    z = np.concatenate([[1.0], -factor * residual, *(factor / squares.scale * svec(Z) for Z in duals)])
    status = Status.OPTIMAL if stop == "solved" else Status.INACCURATE
    return Answer(
        status, stop, np.append(x, np.linalg.norm(squares.residual(x)) / squares.scale), z, iterations
    )


def _first_point(squares: LeastSquares, limits: Limits) -> tuple[Reals, list[Reals]]:
    """Return an interior point if there is one, and else multipliers that may prove that there is none.

    A new variable s is added to the diagonals, and is drawn from where that is enough towards −1.
    """
    size = squares.R.shape[1]
    if inside(squares.blocks, origin := np.zeros(size)):
        return origin, []
    blocks, scale = [], max(float(np.abs(block.constant).max()) for block in squares.blocks) or 1.0
    for block in squares.blocks:
        stack = np.zeros((size + 1, *block.constant.shape))
        stack[:-1][block.where], stack[-1] = block.stack, scale * np.eye(len(block.constant))
        blocks.append(Block(block.constant, stack, slice(None)))
    lengths = np.sqrt(sum((block.stack**2).sum(axis=(1, 2)) for block in blocks)) / scale
    last = np.eye(1, size + 1, size)
    start = last[0] * (1 + max(len(block.constant) for block in blocks))
    found = descend(
        LeastSquares(last, -np.ones(1), RIDGE * lengths, 0 * start, blocks), start, Limits(limits.deadline)
    )
    return found.x[:-1], found.duals


@hookimpl
def ilq_backends() -> list[Backend]:
    """Offer the native back end."""
    return [Native()]

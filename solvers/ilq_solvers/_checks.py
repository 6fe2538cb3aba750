"""Judge a solver's claim by the original problem alone."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ._certificates import CERTAIN, direction, separator
from ._cones import Array, by_cone, excess, largest
from ._problem import ConicProblem, Solution, Status
from ._rewrite import Claim

# The largest error of an inaccurate answer.
ROUGH = 1e-3
# So small a violation passes at any scale, and is not worth measuring against its terms.
NEGLIGIBLE = 1e-12
PROVEN = (Status.INFEASIBLE, Status.UNBOUNDED)


def acceptable(tolerance: float) -> float:
    """Return the largest error of an optimal answer. The margin is for solvers that scale their own."""
    return max(1e-6, 10 * tolerance)


def worst(solution: Solution) -> float:
    """Return the largest of a point's three errors, or infinity if one is unknown."""
    return _worst(solution.primal_residual, solution.dual_residual, solution.gap)


def _worst(*errors: float) -> float:
    return math.inf if math.isnan(sum(errors)) else max(errors)


def judge(problem: ConicProblem, claim: Claim, solver: str, tolerance: float) -> Solution:
    """Return the solution that a claim amounts to."""
    blank = Solution(
        Status.FAILED, solver, claim.native_status, iterations=claim.iterations, seconds=claim.seconds
    )
    with np.errstate(all="ignore"):
        if claim.status in PROVEN:
            return _judge_ray(problem, claim, blank, claim.status)
        solution = _judge_point(problem, claim, blank, acceptable(tolerance))
        if solution.status != Status.FAILED or (problem._held and problem._held.interior is not None):
            return solution
        # Iterates that ran away may prove more than the solver saw, unless there is known to be an optimum.
        rays = (_judge_ray(problem, claim, blank, status) for status in PROVEN)
        return next((ray for ray in rays if ray.status in PROVEN), solution)


def violation(problem: ConicProblem, x: Array) -> tuple[Array, float]:
    """Return how far b − Ax lies outside the cones, and the primal residual.

    Each constraint is measured against its own terms, so that a loose bound of 1e9 excuses no other.
    """
    b, held = problem.b, problem._held
    outside = excess(problem.cones, np.asarray(held.slack(x) if held else b - problem.A @ x))
    if largest(outside) <= NEGLIGIBLE:
        return outside, largest(outside)
    A = problem.A
    terms = abs(b) + np.bincount(A.indices, abs(A.data * x.repeat(np.diff(A.indptr))), len(b))
    return outside, largest(outside / (1 + np.minimum(by_cone(problem.cones, terms), largest(b))))


def _judge_point(problem: ConicProblem, claim: Claim, blank: Solution, limit: float) -> Solution:
    x, said = claim.x, f"{blank.solver} said {claim.native_status!r}"
    if x is None:
        return replace(blank, message=f"{said} and gave no finite point")
    Px = np.zeros(len(x)) if problem.P is None else np.asarray(problem.P @ x)
    cost = float(problem.c @ x + x @ Px / 2)
    outside, primal = violation(problem, x)
    point = partial(replace, blank, x=x, objective=cost + problem.offset, primal_residual=primal)
    if claim.z is None:
        return point(message=f"{said} and gave no finite multipliers to check the point by")

    z = claim.z - excess(problem.cones, claim.z, dual=True)
    Pw, curvature = (Px, x @ Px / 2) if claim.gradient is None else (claim.gradient, claim.curvature)
    imbalance = Pw + problem.c + np.asarray(problem._held.transposed(z) if problem._held else problem.A.T @ z)
    dual = largest(imbalance) / (1 + max(largest(problem.c), largest(Pw)))
    # Small residuals still move the objective when x or z is large. Their terms must not be let cancel:
    # a solver stalled in a long, flat valley has x'·imbalance near zero and an objective far from the least.
    errors = np.array([cost + curvature + problem.b @ z, abs(z) @ abs(outside), abs(x) @ abs(imbalance)])
    gap = largest(errors) / (1 + abs(cost))

    error, checked = _worst(primal, dual, gap), partial(point, z=z, dual_residual=dual, gap=gap)
    if claim.status == Status.OPTIMAL and error <= limit:
        return checked(status=Status.OPTIMAL)
    return checked(
        status=Status.INACCURATE if error <= max(ROUGH, limit) else Status.FAILED,
        message=f"{said}; our residuals are {primal:.1e} primal, {dual:.1e} dual and {gap:.1e} gap",
    )


def _judge_ray(problem: ConicProblem, claim: Claim, blank: Solution, status: Status) -> Solution:
    ray, error = separator(problem, claim.z) if status == Status.INFEASIBLE else direction(problem, claim.x)
    if not error <= CERTAIN:
        flaw = "no valid certificate" if ray is None else f"a certificate that is off by {error:.1e}"
        return replace(blank, message=f"{blank.solver} said {claim.native_status!r}, but gave {flaw}")
    if status == Status.INFEASIBLE:
        return replace(blank, status=status, certificate=ray, objective=math.inf, dual_residual=error)
    return replace(blank, status=status, certificate=ray, objective=-math.inf, primal_residual=error)

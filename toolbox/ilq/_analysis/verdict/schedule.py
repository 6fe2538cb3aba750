"""Which operating points of a gain schedule have no cost in common."""

from dataclasses import replace

import numpy as np

from ilq._analysis.problem import Problem
from ilq._analysis.verdict.decide import Verdict, decide
from ilq._analysis.verdict.witness import passes
from ilq._lq.system import Gains

MOST_NAMED = 8  # Of a longer list of points, the rest are only counted.
MOST_ODD = 3  # So many of the worst points are left out in turn, to see whether the others then agree.


def disagreement(problem: Problem, verdict: Verdict) -> tuple[str, ...]:
    """For a schedule that no cost fits, a least set of points that none fits, and any to leave out."""
    if not problem.plant.scheduled or verdict.point is None or verdict.model is None:
        return ()
    misses = np.linalg.norm(verdict.point.misfit, axis=(1, 2))
    order = [k for k in np.argsort(-misses).tolist() if not np.isnan(problem.gains.K[k]).all()]
    conflict = _conflict(problem, order)
    if len(conflict) == 1:
        said = f"The gain at point {conflict[0]} is not optimal even by itself"
    else:
        them = "both" if len(conflict) == 2 else "them all"
        said = f"Points {_listed(conflict)} disagree: no cost fits {them}"
    trials = [[k] for k in conflict[:MOST_ODD]] + [order[:count] for count in range(2, MOST_ODD + 1)]
    for odd in trials:
        if len(rest := [k for k in order if k not in odd]) > len(odd) and passes(_only(problem, rest)):
            return (f"{said}. Without point{'s' * (len(odd) > 1)} {_listed(odd)}, the others share a cost.",)
    return (f"{said}.",)


def _conflict(problem: Problem, order: list[int]) -> list[int]:
    """Points that are refuted together but not without any one of them, from the first in ``order``."""

    def refuted(points: list[int]) -> bool:
        return decide(_only(problem, points)).exists is False

    count = 1
    while count < len(order) and not refuted(order[:count]):
        count *= 2
    points = order[:count]
    for k in points[::-1]:
        if (fewer := [other for other in points if other != k]) and refuted(fewer):
            points = fewer
    return points


def _only(problem: Problem, points: list[int]) -> Problem:
    """These points, with all the room that the whole schedule has: so what refutes them refutes that."""
    which = np.array(points)
    return replace(
        problem,
        plant=problem.plant.page(which),
        gains=Gains(problem.gains.K[which], None),
        tolerance=problem.tolerance.points(which),
    )


def _listed(points: list[int]) -> str:
    names = [*map(str, sorted(points)[:MOST_NAMED])] + [f"{len(points) - MOST_NAMED} more"] * (
        len(points) > MOST_NAMED
    )
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

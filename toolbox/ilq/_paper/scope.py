"""The problem that the paper treats: continuous time, a finite horizon, R = I, N = 0, Q and F free."""

import numpy as np

from ilq._analysis.problem import Problem
from ilq._errors import InputError


def require_paper_problem(problem: Problem, method: str, general: str) -> None:
    """Refuse anything else for ``method``; the method ``general`` covers it."""

    def refusal(argument: str, expected: str, got: str) -> InputError:
        return InputError(
            f"{argument} must be {expected} for method={method!r}, as in the paper, but {got}; "
            f"use method={general!r}."
        )

    plant = problem.plant
    if plant.hold is not None:
        raise refusal("hold", "left out", f"is {plant.dt:g}")
    if plant.paged:
        raise refusal("A and B", "constant", "they have pages")
    if plant.discrete:
        raise refusal("dt", "0 (continuous time)", "the plant is discrete")
    if problem.gains.t is None:
        raise refusal("t", "the times of a finite horizon", "is None")
    for name, expected, values in (("R", "I", np.eye(plant.m)), ("N", "0", np.zeros(plant.B.shape))):
        weight = problem.known[name]
        if not weight.fixed:
            raise refusal(name, expected, "has unknown entries")
        if not np.array_equal(weight.values, values):
            raise refusal(name, expected, f"differs from that by {np.abs(weight.values - values).max():.3g}")
    for name in "QF":
        weight = problem.known[name]
        if not np.isnan(weight.values).all():
            raise refusal(name, '"free"', "is given" if weight.fixed else "has a structure")

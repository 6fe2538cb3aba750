"""Whether a given cost belongs to a gain's set."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ilq._analysis.problem import Problem
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.verdict.witness import search
from ilq._arrays import Array, norm
from ilq._errors import InputError
from ilq._lq.cost import Cost, weights_of
from ilq._lq.marginal import solve_or_limit
from ilq._lq.riccati import RiccatiError
from ilq._weights.known import Known, inadmissible, is_scale_free, known_cost

DISAGREES = 1e-8  # A cost that is further than this fraction of itself from what is known contradicts that.


def is_member(problem: Problem, space: Equivalents, member: Cost, given: dict[str, Array]) -> bool:
    """Whether some cost with the ``given`` weights is admissible and gives the gain, as ``member`` does."""
    problem = problem.aside()
    # A cost that weighs a marginal mode a little may give the gain as well.
    params = space.params if space.params.limit is None else problem.model().params
    if is_scale_free(params.known) and "R" in given and (trace := np.trace(given["R"])) > 0:
        given = {name: X * params.plant.m / trace for name, X in given.items()}
    change = params.layout.entries(weights_of(member) | given) / params.unit - params.offset
    outside = (change - params.basis @ params.coordinates(change)) * params.metric
    known = params.known | {name: Known(X) for name, X in given.items()}
    if norm(outside) > DISAGREES * norm((change + params.offset) * params.metric) or inadmissible(known):
        return False
    if space.model.anticipates:
        # The gain alone would admit costs that lead a reference differently.
        named = params.layout.entries({name: np.ones(X.shape) for name, X in given.items()})
        nearest = params.entries(space.nearest((change + params.offset) * params.unit, named)) - params.offset
        if norm((nearest - change) * named * params.metric) > problem.tolerance.tol * space.sizes.max(
            initial=1
        ):
            return False
    with suppress(InputError, RiccatiError):
        if (cost := known_cost(known)) is not None:
            return problem.tolerance.accepts(solve_or_limit(problem.plant, cost, params.t)[0].K)
        return (attempt := search(replace(problem, known=known))) is not None and attempt.accepted
    return False

"""The search for an admissible cost whose gain is within the tolerance."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from ilq._analysis.fit.gain import best_fit
from ilq._analysis.problem import Problem
from ilq._analysis.space.box import Box, worst_miss
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.tolerance import NUMERICAL_FLOOR
from ilq._arrays import Array, norm
from ilq._errors import IlqError, InputError, SolverError
from ilq._lq.marginal import Limit, Loop, joint_limit, limit_of, limit_within
from ilq._lq.system import Gains, Plant
from ilq._models.gain import GainModel, gain_model
from ilq._models.relaxation import Relaxed, relax
from ilq._optim.lmi import least_margin
from ilq._optim.objective import NEARLY_EXACT, Minimum, Point, Stop
from ilq._optim.session import Session
from ilq._weights.known import Known

# Least squares, which only starts the search, asks no more of an entry than this fraction of its natural
# size.
FINEST_SQUARES = 1e-6
# How often the balance between the user's units and natural ones is halved, in search of a fit to both.
BISECTIONS = 6
# The gains that are drawn from an allowance to see whether it holds a stable one.
DRAWS = 200
# R is well inside its LMI with this fraction of the least eigenvalue that it has at the parametrisation's
# centre.
WELL_DEFINITE = 0.03

Reading = tuple[Array, Limit | None]


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where a search ended: ``found``, a minimum of ``model``, and whether its gain is ``accepted``.

    An acceptable gain would have a misfit within ``bound``, and ``factor`` is how many times too large the
    least one is. That is in the worst entry if ``entrywise``. ``first`` is the gain of the first fit, which
    in the user's own units is the nearest.
    """

    model: GainModel
    found: Minimum
    bound: float
    factor: float
    accepted: bool
    first: Array
    entrywise: bool = False


def search(problem: Problem) -> Attempt | None:
    """The first attempt that is accepted, or else the nearest.

    None if the gain is constant, and neither stable nor a limit that the known weights allow.
    """
    missed = []
    for attempt in attempts(problem):
        if attempt.accepted:
            return attempt
        missed.append(attempt)
    return min(missed, key=lambda attempt: attempt.factor, default=None)


def attempts(problem: Problem) -> Iterator[Attempt]:
    """A fit in each piece of the admissible costs that could hold the gain; a solver's failure comes last."""
    failure = None
    # A nearly singular R can mimic the rounding of K, and would make a poor witness.
    rounded = problem.tolerance.precision is not None and problem.R_unknown
    for (K, limit), definite in product(_readings(problem), (True, False) if rounded else (False,)):
        try:
            attempt = _fit(problem, K, limit, definite)
        except SolverError as error:
            failure = error
        except InputError:
            if limit is None:
                raise
        else:
            if attempt.accepted or not definite:
                yield attempt
    if failure is not None:
        raise failure


def _readings(problem: Problem) -> Iterator[Reading]:
    """The gains to fit, each with the limit that it is to be optimal in, if any."""
    plant, K, precision = problem.plant, problem.gains.K, problem.tolerance.precision
    if not problem.gains.closes_a_loop:
        yield K, None
        return
    points = [
        [*_point_readings(page, K[k : k + 1], precision.allowance[k : k + 1] if precision else None)]
        for k, page in enumerate(plant.pages())
    ]
    # The likeliest reading of every point, then the next of those that have one.
    for rank in range(max(map(len, points)) if all(points) else 0):
        gains, limits = zip(*(own[min(rank, len(own) - 1)] for own in points), strict=True)
        yield np.concatenate(gains), joint_limit(plant, limits)


def _point_readings(plant: Plant, K: Array, allowance: Array | None) -> Iterator[Reading]:
    """Those of one constant gain, (1, m, n), which may have been rounded."""
    loop = Loop.of(plant, K[0])
    if stable := loop.clearly_stable:
        yield K, None
    if allowance is not None and (near := limit_within(plant, K[0], allowance[0])) is not None:
        yield near[0][None], near[1]
    elif (limit := limit_of(plant, K[0])) is not None:
        yield K, limit
    if stable:
        return
    if allowance is not None:
        gains = K + allowance * np.random.default_rng(0).choice([-1, 1], (DRAWS, *K.shape[1:]))
        growth = plant.growth(np.linalg.eigvals(plant.A - plant.B @ gains)).max(axis=1)
        if Loop.of(plant, gains[growth.argmin()]).clearly_stable:
            yield gains[None, growth.argmin()], None
        # To first order the least growth is within √count standard deviations of the mean.
        elif loop.unstable_pole is not None and growth.mean() < 2 * np.sqrt(K.size) * growth.std():
            yield K, None
    if loop.stable and not loop.stuck:
        yield K, None


def passes(problem: Problem) -> bool:
    """Whether the search finds a witness."""
    with suppress(IlqError):
        return (attempt := search(problem)) is not None and attempt.accepted
    return False


def _fit(problem: Problem, K: Array, limit: Limit | None, definite: bool) -> Attempt:
    """The fit to ``K``, the observed gain or one that rounds to it; ``definite`` keeps R well so."""
    model = gain_model(
        problem.plant, replace(problem.gains, K=K), problem.known, problem.session, limit=limit
    )
    if not definite:
        return _tested(problem, K, model)
    params = model.params
    lmis = [
        c.shifted(-WELL_DEFINITE * least_margin([c], params.centre)) if c.name == "R" else c
        for c in params.lmis
    ]
    attempt = _tested(problem, K, replace(model, params=replace(params, lmis=lmis)))
    return replace(attempt, model=replace(attempt.model, params=params))


def _tested(problem: Problem, K: Array, model: GainModel) -> Attempt:
    """Least squares, and then the tests that it does not settle."""
    tolerance, session = problem.tolerance, problem.session
    bound = tolerance.tol * tolerance.size
    if tolerance.precision is not None:
        sigma = np.maximum(tolerance.allowance, FINEST_SQUARES * tolerance.natural)
        model = model.weighted(sigma)
        bound = np.sqrt(model.count) + norm(np.nan_to_num((K - tolerance.K) / sigma))
    relaxed = relax(model.thinned, session)
    found = best_fit(model, relaxed, session, enough=bound / model.scale)
    gain = model.user_gain(found.point)
    attempt = Attempt(model, found, bound, found.point.size / bound, tolerance.accepts(gain), gain)
    if attempt.accepted:
        return attempt
    if tolerance.precision is not None:
        return attempt if attempt.factor > 1 else _in_every_entry(problem, attempt)
    if attempt.factor <= 1:
        return _in_both_units(problem, attempt, relaxed)
    # The user's units can make the fit too ill-conditioned to finish, and a miss in natural ones is enough.
    natural = attempt if found.converged else _mixed(problem, attempt, relaxed, 0.0)
    return natural if natural.accepted or (natural.factor > 1 and natural.found.converged) else attempt


def _mixed(problem: Problem, first: Attempt, relaxed: Relaxed | None, fraction: float) -> Attempt:
    """Least squares on a mean of the two tests, with this fraction of the one in the user's units."""
    tolerance = problem.tolerance
    model = first.model.weighted(
        (fraction / first.bound**2 + (1 - fraction) / tolerance.allowance**2) ** -0.5
    )
    found = best_fit(model, relaxed, problem.session, enough=1 / model.scale)
    return Attempt(
        model, found, 1.0, found.point.size, tolerance.accepts(model.user_gain(found.point)), first.first
    )


def _in_both_units(problem: Problem, first: Attempt, relaxed: Relaxed | None) -> Attempt:
    """A gain that passes both tests, or a mean of them that none passes."""
    low, high, fraction = 0.0, 1.0, 0.0
    for _ in range(BISECTIONS):
        attempt = _mixed(problem, first, relaxed, fraction)
        if attempt.accepted or attempt.factor > 1:
            break
        beyond = (
            problem.tolerance.residual(attempt.model.user_gain(attempt.found.point)) > problem.tolerance.tol
        )
        low, high = (fraction, high) if beyond else (low, fraction)
        fraction = (low + high) / 2
    return attempt


def _in_every_entry(problem: Problem, attempt: Attempt) -> Attempt:
    """Chebyshev's fit; first with room for round-off, since only a miss beyond that refutes anything."""
    tolerance, theta = problem.tolerance, attempt.found.point.theta
    for floor in (NUMERICAL_FLOOR, 0.0):
        box = box_at(
            problem, attempt.model, theta, np.maximum(tolerance.allowance, floor * tolerance.natural)
        )
        closest = box.closest()
        theta, accepted = closest.point.theta, tolerance.accepts(box.model.user_gain(closest.point))
        found, factor = Minimum(closest.point, Stop(closest.least > 0, "")), closest.least * (floor > 0)
        attempt = Attempt(box.model, found, 1.0, factor, accepted, attempt.first, entrywise=True)
        if accepted or worst_miss(closest.point) > 1:
            break
    return attempt


def box_at(problem: Problem, model: GainModel, theta: Array, allowance: Array) -> Box:
    """The box about the observed gain, from a θ that ``model`` has a gain for."""
    observed = np.where(np.isnan(problem.gains.K), model.K, problem.gains.K / model.params.units.gain)
    model = replace(model, K=observed).weighted(allowance)
    point: Point | None = model.evaluate(theta)
    assert point is not None
    return Box(model, point, problem.session)


def boxes_around(problem: Problem, space: Equivalents) -> list[Box]:
    """The costs whose gain is within the stated precision, about a witness and any of another piece."""
    assert isinstance(space.model, GainModel)
    found = [(space.model, space.point.theta)]
    if problem.gains.t is None or not space.params.R_known:
        with suppress(SolverError):
            # The first that is accepted gave the witness.
            others = islice((attempt for attempt in attempts(problem) if attempt.accepted), 1, None)
            found += ((attempt.model, attempt.found.point.theta) for attempt in others)
    return [box_at(problem, *start, problem.tolerance.allowance) for start in found]


def exact_limit(plant: Plant, gains: Gains, known: dict[str, Known], session: Session) -> GainModel | None:
    """The model in which a marginal gain is exactly optimal, if there is one."""
    if not gains.closes_a_loop or not any(map(limit_of, plant.pages(), gains.K)):
        return None
    attempt = search(Problem.of(plant, gains, known, session).aside())
    return (
        attempt.model if attempt and attempt.found.point.size <= NEARLY_EXACT * attempt.model.scale else None
    )

"""The search for the likeliest cost: several starts, better units, and weights that follow the noise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ilq._analysis.fit.gain import NO_OPTIMUM, unrefined
from ilq._analysis.space.directions import null_directions
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.space.moves import settled
from ilq._arrays import Array
from ilq._errors import SolverError
from ilq._lq.cost import weights_of
from ilq._lq.riccati import RiccatiError, solve_riccati
from ilq._models.guess import parametrise_for
from ilq._models.motion import MotionModel
from ilq._models.noise import correlation, estimate_noise
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.multistart import FEW_DATA, Tally, as_good, multistart, watchdog
from ilq._optim.objective import NEARLY_EXACT, Minimum, Point, Stop, evaluated
from ilq._optim.session import Session

# On the boundary the convex solution may leave a marginal mode unweighed; then it moves this far inside.
INWARD = 1e-3
OTHER_UNITS = 10.0  # The fit goes on in other units if they differ by this factor.
NO_NOISE = 1e-10  # A relative misfit that says nothing of the channels' levels.

UNSETTLED = Stop(False, "The noise levels and the cost did not settle together.")
PLAIN_SIZES = (0.01, 0.1, 1, 10)  # The roots of the sizes of the plain starts.
LOPSIDED, LOPSIDED_POWERS = 16, (-3, 1)  # So many random starts have rows between these powers of ten.
BEST_OF_EACH = 4  # Only the starts of each kind that fit best are refined.
AGREEING = 7  # The starts that must agree where the residuals may mark a local minimum.
TRIED = 3  # Elsewhere two that agree will do, or so many that do not.
MAX_ROUNDS, SETTLED = 100, 1.01  # The data are weighted anew until no ratio changes by this factor.
MISLEADING = 30.0  # If one has changed by this factor in all, the starts are compared again.


def likeliest(model: MotionModel, session: Session) -> tuple[MotionModel, Minimum]:
    """The minimum, and the model as it is then weighted."""
    model, found = _in_own_units(model, _best(model, session), session)
    first = model.weight
    model, found = _reweighed(model, found, session)
    ratios = model.weight[first > 0] / first[first > 0]
    if ratios.max() > MISLEADING * ratios.min() and found.point.size > NEARLY_EXACT * model.scale:
        # The starts were compared under weights that outliers or a noisy channel had led astray.
        model, found = _reweighed(model, _best(model, session, found), session)
    return model, found._replace(point=settled(Equivalents(model, found.point, session)).point)


def _starts(model: MotionModel, session: Session) -> Iterator[Point]:
    """The convex solution, then plain weights of several sizes, then lopsided ones."""
    if (convex := model.relax(session)) is not None:
        yield from islice(filter(None, (evaluated(model, convex.theta, session, s) for s in (0, INWARD))), 1)
    n, random = model.params.plant.n, np.random.default_rng(0)
    plain = [size * np.array([np.eye(n)] * 2) for size in PLAIN_SIZES]
    lopsided = random.standard_normal((LOPSIDED, 2, n, n))
    lopsided *= 10 ** random.uniform(*LOPSIDED_POWERS, (LOPSIDED, 2, n, 1))
    for group in (plain, lopsided):
        points = (evaluated(model, _reshaped(model, frames), session) for frames in group)
        yield from sorted(filter(None, points), key=lambda point: point.size)[:BEST_OF_EACH]


def _reshaped(model: MotionModel, frames: Array) -> Array:
    """The centre with Q and F each turned into X'·weight·X, as far as what is known allows."""
    params = model.params
    weights = weights_of(params.cost(params.centre))
    weights |= {
        name: X.T @ weights[name] @ X for name, X in zip("QF", frames, strict=True) if name in weights
    }
    return params.coordinates(params.layout.entries(weights) - params.offset)


def _best(model: MotionModel, session: Session, *earlier: Minimum) -> Minimum:
    def sufficient(tally: Tally) -> bool:
        if model.count < FEW_DATA or correlation(model, tally.best.point.misfit) > 0:
            return tally.agreeing >= AGREEING
        return tally.agreeing > 1 or tally.tried >= TRIED

    minima = (refine(model, point, session) for point in _starts(model, session))
    if (best := multistart(model, chain(earlier, minima), sufficient)) is None:
        raise SolverError(NO_OPTIMUM)
    return watchdog(model, best, session)


def _in_own_units(model: MotionModel, found: Minimum, session: Session) -> tuple[MotionModel, Minimum]:
    """Go on in the units that suit the fitted gain, since they say how large a weight is."""
    old, cost = model.params, model.params.user_cost(found.point.theta)
    try:
        K = solve_riccati(old.given, cost, old.t).K
    except RiccatiError:
        return model, found
    # A large F makes the last gains huge, and they say little of the loop.
    new = parametrise_for(
        old.given, K if old.plant.varies else np.median(K, axis=0), model.records, old.known, session
    )
    moved = replace(model, params=new)
    if np.abs(np.log(new.unit / old.unit)).max() < np.log(OTHER_UNITS) or new.size != old.size:
        return model, found
    if (point := evaluated(moved, new.theta_of(cost), session)) is None:
        return model, found
    again = refine(moved, point, session)
    return (moved, again) if as_good(model, again.point, found.point) else (model, found)


def _reweighed(model: MotionModel, found: Minimum, session: Session) -> tuple[MotionModel, Minimum]:
    """Alternate between the noise levels and the cost until the weights of the data settle."""
    seen, parameters = model.weight > 0, free_parameters(model, found.point)
    for _ in range(MAX_ROUNDS):
        changed = estimate_noise(model, found.point, parameters).applied(model)
        ratios = changed.weight[seen] / model.weight[seen]
        if (point := evaluated(changed, found.point.theta, session)) is None:
            break
        if ratios.max() < SETTLED * ratios.min() or found.point.size < NO_NOISE * model.scale:
            return changed, found._replace(point=point)
        model, found = changed, refine(changed, point, session)
    return model, found._replace(stop=UNSETTLED)


def free_parameters(model: MotionModel, point: Point) -> int:
    """How many parameters change the gain."""
    return model.params.size - int(null_directions(model.params, point.theta).shape[1])


def convex_start(model: MotionModel, session: Session) -> Minimum:
    """The convex solution, checked by a forward solve but not refined."""
    convex = model.relax(session)
    if convex is None or (found := unrefined(model, convex, session)) is None:
        raise SolverError(
            "The convex problem gave no weights with an optimal motion: the samples are too few, or "
            "suggest an unstable loop. Use method='ml'."
        )
    return found

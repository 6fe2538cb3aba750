"""Moves from the fitted cost to another that fits as well, each checked by a forward solve."""

from dataclasses import replace

import numpy as np

from ilq._analysis.space.equivalents import Equivalents
from ilq._arrays import TINY, Array, norm
from ilq._errors import SolverError
from ilq._optim.convex import descend
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.lmi import Spectrahedron
from ilq._optim.multistart import as_good
from ilq._optim.objective import ROUND_OFF, Point
from ilq._optim.quadratic import Quadratic
from ilq_solvers._least_squares import inside

# An R with a least eigenvalue under the first is moved towards the centre's, with the other weights counting
# for the second, if that raises it by the third factor.
POOR_R, OTHER_WEIGHTS, BETTER_R = 1e-2, 1e-3, 10.0
# Unseen weights are shrunk where the misfit is under the first, the natural sizes spread by the second, and
# the unknowns are no more than the third: beyond that it would cost several times the fit.
EXACT_DATA, WIDE_SPREAD, MOST_UNKNOWNS = 1e-10, 1e6, 1000
# Each of so many rounds must shrink them by this factor, and prices the data so that they move this much less
# than they may. Its problem, whose sum of squares is 1, is solved to the last two figures.
SHRINK_ROUNDS, SHRINKAGE, STIFFNESS, SHRINK_ACCURACY, SHRINK_FLOOR = 6, 3.0, 30.0, 1e-2, 1e-9
# A parameter under this fraction of the weights' size is tried as 0, which may cost the second fraction of
# the data and the third of the misfit.
VANISHING, TIDY_LOSS, TIDY_MISFIT = 1e-6, 1e-13, 1e-9
# A member may move the prediction by the first fraction of the data and the second of the misfit. If it loses
# the third fraction of that, it is refined for so many steps, but not so far as to undo the selection.
SLACK, MISFIT_SLACK, WORTH_REFINING, FEW_STEPS, WANDERING = 1e-7, 1e-3, 1e-2, 4, 1e-4


def settled(space: Equivalents) -> Equivalents:
    """The set through a better conditioned cost that fits as well, where the fit ended on a poor one."""
    return _shrunk(_recentred(space))


def _recentred(space: Equivalents) -> Equivalents:
    """Away from a needlessly singular R, which the convex fit favours and which blurs the directions."""
    params, model = space.params, space.model
    if params.R_known or (before := params.least_R(space.point.theta)) > POOR_R:
        return space
    R = params.layout.entries({"R": np.ones((params.plant.m,) * 2)}, fill=OTHER_WEIGHTS)
    theta = space.nearest(params.user_entries(params.centre), R)
    # Halfway is inside the set, where the nearest member may be on another of its edges.
    moved = model.evaluate(params.admitted((theta + space.point.theta) / 2))
    if moved is None or params.least_R(moved.theta) < BETTER_R * before:
        return space
    moved = refine(model, moved, space.session).point
    better = as_good(model, moved, space.point) and params.least_R(moved.theta) > before
    return replace(space, point=moved) if better else space


def _shrunk(space: Equivalents) -> Equivalents:
    """The set through a much smaller cost that fits exact data as well, if there is one.

    Internal units give a barely visible state a huge natural weight, which the fit has no reason to
    lower. So where those units are spread widely, the least norm is sought along weak directions too.
    """
    params, model, point = space.params, space.model, space.point
    lengths = params.unit * params.layout.frobenius
    spread = (lengths / params.metric)[params.active]
    exact, wide = point.size <= EXACT_DATA * model.scale, spread.max() >= WIDE_SPREAD * spread.min()
    if not (exact and wide and params.size <= MOST_UNKNOWNS and space.weak.size):
        return space
    allowed = max(SHRINKAGE * point.size, ROUND_OFF * model.scale)
    rows, held = (params.user_changes() * params.layout.frobenius).T, space.jacobian.R * (STIFFNESS / allowed)
    for _ in range(SHRINK_ROUNDS):
        size = norm(entries := params.entries(point.theta) * lengths)
        R = np.concatenate([held, rows[params.active] / size])
        c = np.concatenate([held @ (space.point.theta - point.theta), -entries[params.active] / size])
        domain, limits = (
            Spectrahedron(params.lmis, point.theta),
            {"accuracy": SHRINK_ACCURACY, "floor": SHRINK_FLOOR},
        )
        step = descend(Quadratic.of(R, c), domain, point.theta, space.session, "smaller cost", **limits).step
        found = model.evaluate(theta := params.admitted(point.theta + step))
        if (
            found is None
            or found.size > STIFFNESS * allowed
            or norm(params.entries(theta) * lengths) > size / SHRINKAGE
        ):
            break
        point = found
    return space if point is space.point else replace(space, point=point)


def tidied(space: Equivalents, theta: Array) -> Point | None:
    """The member with its all but vanishing entries set to 0, if it has any and is as good without."""
    tiny = np.abs(theta) < VANISHING * space.sizes
    clean = np.where(tiny, 0.0, theta)
    if not tiny.any() or not inside([lmi.widened(clean, TINY) for lmi in space.params.lmis], clean):
        return None
    found = space.model.evaluate(clean)
    allowed = TIDY_LOSS * space.model.scale + TIDY_MISFIT * space.point.size
    return found if found is not None and found.size <= space.point.size + allowed else None


def verified(space: Equivalents, theta: Array, slack: float = SLACK) -> Point:
    """The forward solve of a member, which must predict what ``point`` does to within ``slack``."""
    if theta is space.point.theta:
        return space.point
    params = space.params
    # A point on a face whose rank was in doubt can lie just outside the set, and is then projected on it.
    found = _checked(space, theta, slack) or _checked(space, space.nearest(params.user_entries(theta)), slack)
    if found is None:
        raise SolverError(
            "A cost that should give the same gain fails its forward check: the set is too "
            "ill-conditioned to move in. Use the member in .Q, .F, .R and .N, or fix more weights."
        )
    return found


def _checked(space: Equivalents, theta: Array, slack: float) -> Point | None:
    params, model = space.params, space.model
    found = model.evaluate(params.admitted(theta))
    allowed = slack * model.scale + MISFIT_SLACK * space.point.size
    if found is not None and found.size - space.point.size > allowed * WORTH_REFINING > space.point.size:
        polished = refine(model, found, space.session, max_steps=FEW_STEPS).point
        found = polished if norm(polished.theta - theta) < WANDERING * (1 + norm(theta)) else found
    return found if found is not None and norm(found.misfit - space.point.misfit) <= allowed else None

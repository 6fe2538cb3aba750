"""Moves from the fitted cost to another that fits as well, each checked by a forward solve."""

from dataclasses import replace

import numpy as np

from ilq._analysis.space.equivalents import GENEROUS, Equivalents
from ilq._arrays import NEGLIGIBLE, ROUND_OFF, TINY, Array, norm
from ilq._errors import SolverError
from ilq._models.model import Model
from ilq._optim.convex import descend
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.lmi import Spectrahedron
from ilq._optim.multistart import as_good
from ilq._optim.objective import Point
from ilq._optim.quadratic import Quadratic
from ilq_solvers._least_squares import inside

POOR_R = 1e-2  # An R with a smaller eigenvalue is moved towards the centre's.
OTHER_WEIGHTS = 1e-3  # On the way, the other weights count for this much.
BETTER_R = 10.0  # The move must raise that eigenvalue by this factor.

EXACT_DATA = 1e-10  # Only under this relative misfit are unseen weights shrunk.
WIDE_SPREAD = 1e6  # Natural sizes that spread by less give no cause to.
MOST_ROWS = 1000  # With more in the Jacobian's factor, it would cost several times the fit.
SHRINK_ROUNDS, SHRINKAGE = 8, 3.0  # Each round must gain this factor.
# The price of moving the data as far as they may, where the present weights cost 1. Next to nothing lets one
# round gain many digits, and is raised if the data do move.
LOOSE, STIFF = 1e-3, 30.0
SHRINK_ACCURACY, SHRINK_FLOOR = 0.3, 1e-12  # A round needs only its first digit.

VANISHING = 1e-6  # A parameter under this fraction of the weights' size is tried as 0.
TIDY_MISFIT = 1e-9  # That may add this fraction to the misfit, beyond round-off.

SLACK, MISFIT_SLACK = 1e-7, 1e-3  # A member may move the prediction by these fractions of data and misfit.
WORTH_REFINING, FEW_STEPS = 1e-2, 4  # One that loses this fraction of that gets a few steps.
WANDERING = 1e-4  # Steps that go further would undo the selection.


def settled(space: Equivalents, strict: Model | None = None) -> Equivalents:
    """The set through a better conditioned cost that fits as well, where the fit ended on a poor one.

    ``strict`` weighs the same data so as to show errors that the set's own model would hide.
    """
    space = _recentred(space)
    params, model, theta = space.params, space.model, space.point.theta
    # Internal units give a barely visible state a huge natural weight, which the fit has no reason to lower.
    spread = (params.natural * params.layout.frobenius)[params.active]
    if space.point.size > EXACT_DATA * model.scale or spread.max() < WIDE_SPREAD * spread.min():
        return space
    judged = space
    if strict is not None and strict is not model and (point := strict.evaluate(theta)) is not None:
        judged = replace(space, model=strict, point=point)
    if (smaller := _shrunk(judged)) is judged.point or (point := model.evaluate(smaller.theta)) is None:
        return space
    return replace(space, point=point)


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


def _shrunk(space: Equivalents) -> Point:
    """A much smaller cost that fits exact data as well, by the least norm along weak directions too."""
    params, model, point = space.params, space.model, space.point
    if (rows := len(space.jacobian.R)) > MOST_ROWS:
        return point
    if rows >= params.size - space.directions.shape[1] and not space.weak.size:
        return point
    lengths = params.unit * params.layout.frobenius
    allowed = max(SHRINKAGE * point.size, NEGLIGIBLE * model.scale)
    stiffness = LOOSE
    # Each parameter pays for the entries that it moves, as if no other moved them.
    prices = np.sqrt(lengths**2 @ params.basis**2)
    for _ in range(SHRINK_ROUNDS):
        size = norm(entries := params.entries(point.theta) * lengths)
        held = space.jacobian.R * (stiffness / allowed)
        quadratic = Quadratic.of(held, held @ (space.point.theta - point.theta))
        terms = {"damping": prices / size, "anchor": -(entries * lengths) @ params.basis / prices**2}
        terms |= {"accuracy": SHRINK_ACCURACY, "floor": SHRINK_FLOOR * stiffness**2}
        domain = Spectrahedron(params.lmis, point.theta)
        step = descend(quadratic, domain, point.theta, space.session, "smaller cost", **terms).step
        if norm(params.entries(theta := params.admitted(point.theta + step)) * lengths) > size / SHRINKAGE:
            break
        found = model.evaluate(theta)
        if found is not None and found.size <= max(stiffness, 1) * allowed:
            point = found
        elif stiffness == STIFF:
            break
        else:
            stiffness = STIFF
    return point


def tidied(space: Equivalents, theta: Array) -> Point | None:
    """The member with its all but vanishing entries set to 0, if it has any and is as good without."""
    tiny = np.abs(theta) < VANISHING * space.sizes
    clean = np.where(tiny, 0.0, theta)
    if not tiny.any() or not inside([lmi.widened(clean, TINY) for lmi in space.params.lmis], clean):
        return None
    found = space.model.evaluate(clean)
    allowed = ROUND_OFF * space.model.scale + TIDY_MISFIT * space.point.size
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
    allowed = slack * model.scale + MISFIT_SLACK * space.point.size + GENEROUS * space.blur
    if found is not None and found.size - space.point.size > allowed * WORTH_REFINING > space.point.size:
        polished = refine(model, found, space.session, max_steps=FEW_STEPS).point
        found = polished if norm(polished.theta - theta) < WANDERING * (1 + norm(theta)) else found
    return found if found is not None and norm(found.misfit - space.point.misfit) <= allowed else None

"""Whether an observed gain is optimal, and why not."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from ilq._analysis.problem import Problem
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.space.member import shown_member
from ilq._analysis.space.moves import settled
from ilq._analysis.tolerance import NUMERICAL_FLOOR
from ilq._analysis.verdict.conditions import (
    ALL_BUT_MARGINAL,
    NOISY,
    broken_condition,
    instability,
    jitters,
    place,
)
from ilq._analysis.verdict.witness import Attempt, search
from ilq._arrays import BREAKDOWN, Array, norm
from ilq._errors import SolverError
from ilq._lq.marginal import loops
from ilq._lq.realisation import rival
from ilq._lq.system import Gains
from ilq._models.doubt import page_error
from ilq._models.gain import GainModel
from ilq._models.model import on_plant
from ilq._models.relaxation import relax_precisely
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.objective import NEARLY_EXACT, Point
from ilq._weights.known import Known

# The nearest gain must miss its worst entry's allowance by more than the fit's own accuracy.
CLEAR_MISS = 1.001
FAR = 100.0  # A miss of this many times tol refutes K even if the fit has not converged.
NOTABLE = 0.3  # An entry is named if it misses by this fraction of the worst.
SOLVED = 1e-4  # Under this fraction of the fit's residual, the convex problem does not confirm the miss.
SOLVED_IF_SINGULAR = 1e-3  # Under this one, it is solved as well as a singular R lets it be.
OWN_ERRORS = 3.0  # It must also miss by this many times its own error on an optimal gain.
EXPLAINED = 0.1  # Indefinite weights explain K if they leave this fraction of its residual.
PAGE_ERRORS = 5.0  # The error between a plant's pages may be this many times its estimate.
RIVALS = {1: "straight lines between them", 0: "each held until the next"}  # By their degree.
FINER_PAGES = "Pass more pages, or A and B as the functions of time that the gain was made with."
RANK = 1e-9  # They may use no direction that is weaker than this.


@dataclass(frozen=True, eq=False)
class Verdict:
    """The answer and its reason, with the best fit if one was made.

    ``gain`` is the nearest optimal gain found, in the user's units, and none has a residual under ``least``.
    """

    exists: bool | None
    reason: str
    model: GainModel | None = None
    point: Point | None = None
    gain: Array | None = None
    least: float = 0.0


def decide(problem: Problem) -> Verdict:
    """The necessary conditions, then the convex problem, then the best fit."""
    closed = loops(problem.plant, problem.gains.K) if problem.gains.closes_a_loop else []
    remark = ALL_BUT_MARGINAL * any(loop.nearly_marginal for loop in closed)
    remark = " The loop is marginal." if any(loop.marginal for loop in closed) else remark
    if broken := broken_condition(problem):
        unstable = any(loop.unstable_pole is not None for loop in closed)
        return Verdict(False, instability(problem) if unstable else broken[0] + remark, least=broken[1])
    try:
        attempt = search(problem)
    except SolverError as error:
        return Verdict(None, f"{error}{remark}")
    if attempt is None:
        return Verdict(False, instability(problem))
    exists, reason = (True, "") if attempt.accepted else _refute(problem, attempt)
    gain = attempt.model.user_gain(attempt.found.point) if attempt.accepted else attempt.first
    return Verdict(exists, (reason + remark).strip(), attempt.model, attempt.found.point, gain)


def _refute(problem: Problem, attempt: Attempt) -> tuple[bool | None, str]:
    """False if the search's failure shows that no cost will do, and else None; with the reason."""
    model, miss = attempt.model, _miss(problem, attempt)
    if doubt := _coarse_pages(problem, attempt):
        return None, f"{miss}, but the pages of A and B are too coarse to tell: {doubt}. {FINER_PAGES}"
    if model.resolved < len(model.K):
        return _from_the_head(problem, model, miss)
    if attempt.factor <= (CLEAR_MISS if attempt.entrywise else 1):
        return None, f"{miss}. The search ended too near the edge of the tolerance to rule out a nearer gain."
    if not attempt.entrywise:
        return _explain(problem, attempt, miss)
    if problem.gains.t is None and problem.R_unknown:
        return None, f"{miss}. With R unknown the search is not convex, so a nearer one may exist."
    return False, f"{miss}. No change of the weights brings every entry within that."


def _coarse_pages(problem: Problem, attempt: Attempt) -> str:
    """How another plant through the same pages could account for the miss; empty if none could."""
    model, point = attempt.model, attempt.found.point
    if not problem.plant.interpolated or not problem.plant.varies:
        return ""
    # Of the misfit, only what exceeds the tolerance needs another cause.
    excess = point.size * (1 - 1 / max(attempt.factor, 1))
    if (error := page_error(model, point)) * PAGE_ERRORS > excess > 0:
        return f"another curve through them moves that gain by {error / model.scale:.2g} of itself"
    for degree, words in RIVALS.items():
        other = on_plant(model, rival(problem.plant, degree))
        moved = other.evaluate(point.theta)
        if moved is not None and norm(moved.misfit - point.misfit) * PAGE_ERRORS > point.size:
            nearest = refine(other, moved, problem.session.fork()).point
            if nearest.size < point.size / 2:
                residual = problem.tolerance.residual(other.user_gain(nearest))
                return f"with {words} in place of a spline, the residual is {residual:.2g}"
    return ""


def _miss(problem: Problem, attempt: Attempt) -> str:
    """By how much the nearest gain misses, and in which entries where a norm would not show that."""
    tolerance, nearest = problem.tolerance, "The nearest optimal gain found"
    # Least squares shows which entries are at fault, where Chebyshev's fit spreads the miss over many.
    entries = _entries(problem, attempt.first)
    if tolerance.precision is not None:
        gain = attempt.model.user_gain(attempt.found.point)
        worst = np.abs(tolerance.fractions(gain)).max()
        return f"{nearest} misses K by {worst:.4g} times {tolerance.words}, most in {entries}"
    residual = tolerance.residual(attempt.first)
    if residual > tolerance.tol:
        return f"{nearest} misses K by {residual:.3g}, beyond {tolerance.words}"
    return (
        f"{nearest} has the residual {residual:.3g}, within {tolerance.words}, but only because large "
        f"entries of K hide small ones. With all states and inputs scaled alike, it misses {entries}"
    )


def _entries(problem: Problem, gain: Array) -> str:
    """The few entries that miss their allowance most."""
    K, fractions = problem.gains.K, np.abs(problem.tolerance.fractions(gain))
    misses = fractions.max(axis=0) if problem.tolerance.precision else np.linalg.norm(fractions, axis=0)
    named = []
    for i, j in zip(*np.unravel_index(np.argsort(-misses, axis=None)[:3], misses.shape), strict=True):
        if misses[i, j] > NOTABLE * misses.max():
            k = fractions[:, i, j].argmax()
            digits = int(
                np.clip(
                    2 + np.log10(1 + abs(K[k, i, j] / (gain[k, i, j] - K[k, i, j]))),
                    3,
                    sys.float_info.dig + 1,
                )
            )
            when = f" {place(problem, int(k))}".rstrip()
            named.append(f"K[{i}, {j}] ({gain[k, i, j]:.{digits}g} for {K[k, i, j]:.{digits}g}{when})")
    return ", ".join(named)


def _own_error(model: GainModel, point: Point) -> float:
    """The equation's residual on the fitted gain, which is optimal: that of interpolation and round-off."""
    try:
        return (
            replace(model, K=point.solved.K).relax(precise=True).quadratic.misfit(point.theta) / model.scale
        )
    except BREAKDOWN:
        return np.inf


def _explain(problem: Problem, attempt: Attempt, miss: str) -> tuple[bool | None, str]:
    """False only if the fit has converged and the convex problem, which has no local minima, agrees."""
    model, found, t = attempt.model, attempt.found, problem.gains.t
    residual, tol = found.point.size / model.scale, attempt.bound / model.scale
    if residual < NUMERICAL_FLOOR:
        return None, f"{miss}, but that is within the round-off of the computation; raise tol."
    misfits = np.linalg.norm(found.point.misfit, axis=(1, 2))
    where = place(problem, int(misfits.argmax()))
    miss += f", most {where}." if where and "K[" not in miss else "."
    relaxed = relax_precisely(model, problem.session)
    if relaxed is None:
        return None, f"{miss} The cost of following K is not finite, so this could not be confirmed."
    settled = found.converged or residual > FAR * tol
    if (
        settled
        and relaxed.misfit < SOLVED_IF_SINGULAR * residual
        and model.params.nearly_singular_R(relaxed.theta)
    ):
        return False, f"{miss} Only a singular R satisfies the optimality equation, and R must be definite."
    if relaxed.least < max(SOLVED * residual, OWN_ERRORS * _own_error(relaxed.model, found.point)):
        return None, f"{miss} Yet the optimality equation holds as well as these samples can show."
    if not found.converged and min(residual, relaxed.least) < FAR * tol:
        return None, f"{miss} The fit did not converge, so a nearer one may exist."
    if t is not None and jitters(found.point.misfit):
        return False, miss + NOISY
    R, c = relaxed.jacobian.quadratic.R, relaxed.jacobian.quadratic.c
    if norm(c - R @ np.linalg.lstsq(R, c, rcond=RANK)[0]) / relaxed.model.scale < EXPLAINED * relaxed.misfit:
        return (
            False,
            f"{miss} K satisfies the Riccati equation only with indefinite weights: the LMI is infeasible.",
        )
    varying = "" if t is None else ", as when the weights vary in time"
    return False, f"{miss} No constant weights of this form give K, not even indefinite ones{varying}."


def _from_the_head(problem: Problem, model: GainModel, miss: str) -> tuple[bool | None, str]:
    """The samples are too coarse somewhere; but those before must be optimal by themselves, for some F."""
    t, count = problem.gains.t, model.resolved
    assert t is not None
    head = Gains(problem.gains.K[:count], t[:count])
    if count > 2 and np.nan_to_num(head.K).any():
        known = problem.known | {"F": Known(np.full((problem.plant.n,) * 2, np.nan))}
        verdict = decide(replace(problem, gains=head, known=known, tolerance=problem.tolerance.head(count)))
        if verdict.exists is False:
            return (
                False,
                f"Already the samples up to t = {t[count - 1]:.4g} are not optimal. {verdict.reason}",
            )
    return None, (
        f"{miss}, but from t = {t[count - 1]:.4g} the samples are too coarse for the closed loop's fastest "
        "mode, so a nearer one may exist. Sample K more finely, above all near the end of the horizon."
    )


def witness_set(problem: Problem, verdict: Verdict) -> tuple[Equivalents, Point, tuple[str, ...]]:
    """The set of costs behind a True verdict, the member to show, and caveats."""
    model, found, tolerance = verdict.model, verdict.point, problem.tolerance
    assert model is not None and found is not None
    start = Equivalents(model, found, problem.session)
    if tolerance.precision is not None:
        # The set is that of the witness's own gain, which is exact.
        model = replace(model, K=found.solved.K).weighted(tolerance.natural)
        start = Equivalents(model, replace(found, misfit=0 * found.misfit), problem.session)
    # Exact data are weighted in natural units, so that the user's decide nothing.
    even = None if model.balanced is model else model.balanced.evaluate(found.theta)
    if even is not None and even.size <= NEARLY_EXACT * model.balanced.scale:
        start = Equivalents(model.balanced, even, problem.session)
    point, notes = shown_member(space := settled(start, model.in_both_units))
    return (space, point, notes) if tolerance.accepts(model.user_gain(point)) else (start, found, notes)

"""Existence by the paper's own construction, which abstains where the derivatives of K are in doubt."""

from dataclasses import replace

import numpy as np

from ilq._analysis.problem import Problem
from ilq._analysis.verdict.conditions import broken_condition
from ilq._analysis.verdict.decide import Verdict, decide
from ilq._arrays import BREAKDOWN, Array, norm
from ilq._errors import InputError, SolverError
from ilq._optim.faces import widest_margin
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.lmi import Spectrahedron, along, least_margin
from ilq._optim.session import Session
from ilq._paper.construction import Construction, chain_lengths
from ilq._paper.derivatives import fits
from ilq._paper.scope import require_paper_problem
from ilq._paper.system import System, solve_system, spread

# The construction holds matrices of n⁴ entries.
MAX_STATES = 20
# No samples in double precision give a higher derivative than this.
MAX_ORDER = 10
# The construction's own weights must reproduce K this well, or within tol, before they are refined.
NEAR = 1e-3
# A fit that predicts a sample worse than this says nothing of the derivatives.
ROUGH = 1e-3
# A condition is broken only by this many times the fits' disagreement, and by more than FLOOR.
SAFETY = 10.0
FLOOR = 1e-6
RADIUS = 1e3  # The LMI's solution is sought within this many times the size of the linear system's.


def decide_algebraically(problem: Problem) -> Verdict:
    """The necessary conditions on KB, then the linear system in the weights, then the LMI."""
    require_paper_problem(problem, "algebraic", "convex")
    if (precision := problem.tolerance.precision) is not None:
        raise InputError(
            f"{precision.keyword.partition('=')[0]} must be left out for method='algebraic', which "
            "differentiates K and so needs it exact, but a value came; use method='convex'."
        )
    if broken := broken_condition(problem):
        return Verdict(False, broken[0], least=broken[1])
    if problem.plant.n > MAX_STATES:
        return _abstain(
            f"The construction takes at most {MAX_STATES} states, but there are {problem.plant.n}."
        )
    try:
        with np.errstate(all="ignore"):
            return _construct(problem)
    except SolverError as error:
        return _abstain(str(error))
    except BREAKDOWN:
        return _abstain("The construction breaks down in double precision on this plant and these times.")


def _abstain(why: str) -> Verdict:
    return Verdict(None, f'{why} Use method="convex", which takes no derivative of K.')


def _construct(problem: Problem) -> Verdict:
    model = problem.model()
    params, t = model.params, model.params.t
    assert t is not None
    # The internal units need not keep R = I, so the inputs are scaled until they do.
    root = np.sqrt(np.diag(params.cost(params.centre).R))
    A, B, K = params.plant.A, params.plant.B / root, model.K * root[:, None]
    if (lengths := chain_lengths(A, B)) is None:
        return _abstain(
            "The construction needs a controllable plant whose B has full column rank, and to working "
            "precision this is not one."
        )
    paper = Construction(A, B, lengths)
    needs = f"The construction needs the derivatives of K up to order {paper.order}"
    if paper.order > MAX_ORDER:
        return _abstain(f"{needs}, which no samples give.")
    whole = ~np.isnan(problem.gains.K).any(axis=(1, 2))
    if whole.sum() < (least := 2 * paper.order + 6):
        return _abstain(f"{needs}, so at least {least} complete samples, but there are {whole.sum()}.")

    curves = fits(t[whole], K[whole], (t[0], t[-1]))
    system = solve_system(params, paper, curves)
    if not np.isfinite(norm(system.theta)):
        raise OverflowError("the derivatives overflow")
    theta, margins = _solve_lmi(params, system, problem.session)
    point = model.evaluate(params.admitted(theta))
    miss = np.inf if point is None else point.size / model.scale
    if point is not None and miss <= max(NEAR, problem.tolerance.tol):
        point = refine(model, point, problem.session).point
        if problem.tolerance.accepts(gain := model.user_gain(point)):
            reason = f"Before refinement, the construction's weights did so to {miss:.2g}."
            return Verdict(True, reason, model, point, gain)
    if curves[0].error < ROUGH and (broken := _broken(system, margins)):
        return _beyond_tol(problem, broken)
    doubt = spread(system.theta) / max(norm(system.theta[0]), 1.0)
    return _abstain(
        f"{needs}, and these samples give them too roughly to decide: the fits predict a sample to "
        f"{curves[0].error:.2g}, their weights differ by {doubt:.2g}, and the best miss K by {miss:.2g}."
    )


def _solve_lmi(params: Spectrahedron, system: System, session: Session) -> tuple[Array, Array]:
    """The solution with the greatest least eigenvalue, and that relative margin by each fit.

    A rival's margin is bounded by the same multipliers, so one solve serves them all.
    """
    size = max(norm(system.theta[0]), 1.0)
    null, origins = system.null, system.theta / size
    if not null.size:
        return system.theta[0], np.array([least_margin(params.lmis, origin) for origin in origins])
    lmis = along(params.lmis, origins[0], null)
    v, duals = widest_margin(lmis, null.shape[1], RADIUS, session, "existence LMI")
    points = origins + null @ v
    margins = sum(np.tensordot(lmi.change(points), Z) for lmi, Z in zip(params.lmis, duals, strict=True))
    return size * points[0], np.asarray(margins)


def _broken(system: System, margins: Array) -> str | None:
    """The first of the theorem's three conditions that fails by far more than the fits disagree."""

    def clearance(values: Array) -> float:
        return norm(values[0]) / max(SAFETY * spread(values), FLOOR)

    def amount(values: Array) -> str:
        return f"{norm(values[0]):.3g} ± {spread(values):.1g}"

    drifts = system.drift.transpose(1, 0, 2)
    if clear := [k for k, drift in enumerate(drifts) if clearance(drift) > 1]:
        worst = max(clear, key=lambda k: norm(drifts[k, 0]))
        return (
            f"B_Q must be constant, but strays by a relative {amount(drifts[worst])} about "
            f"t = {system.times[worst]:.3g}: no constant weights give K."
        )
    if clearance(system.leftover) > 1:
        return (
            "The linear system in Q and F must be consistent, but leaves a relative residual of "
            f"{amount(system.leftover)}: no constant weights give K."
        )
    if margins[0] < 0 and clearance(margins) > 1:
        return (
            "The LMI is infeasible: every Q and F that give K have an eigenvalue below zero, by at least "
            f"{amount(margins)} of their size."
        )
    return None


def _beyond_tol(problem: Problem, broken: str) -> Verdict:
    """The theorem is about exact gains, and derivatives magnify changes far below ``tol``.

    So a broken condition is False only if the nearest optimal gain is beyond ``tol`` too.
    """
    nearest = decide(problem)
    if nearest.gain is None:
        return _abstain(nearest.reason)
    if nearest.exists is not False:
        return _abstain(
            "The derivatives of K do not satisfy the paper's conditions, but a change of K within "
            f"{problem.tolerance.words} might mend that."
        )
    return replace(nearest, reason=f"{broken} {nearest.reason}")

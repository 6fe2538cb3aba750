"""``ilq_exist`` and ``ilq_space``: is this gain optimal, and for which costs?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack, overload

from ilq._analysis.problem import Problem
from ilq._analysis.space.member import Member, gain_notes
from ilq._analysis.tolerance import DEFAULT_TOL
from ilq._analysis.verdict.advice import with_advice
from ilq._analysis.verdict.decide import Verdict, decide, witness_set
from ilq._api.result import Result, answer, setting
from ilq._api.signatures import (
    ExistOptions,
    Gain,
    Pages,
    Signal,
    SpaceOptions,
    StateSpace,
    Times,
    Weight,
    accepts_system,
)
from ilq._api.space import CostSpace
from ilq._arrays import Array
from ilq._errors import NotOptimalError, SolverError
from ilq._lq.system import time_last
from ilq._optim.session import Session
from ilq._parse.gains import check_precision, check_problem
from ilq._parse.memory import require_memory
from ilq._parse.plant import Draft, read_plant
from ilq._parse.values import choice, positive
from ilq._parse.weights import check_known
from ilq._parse.work import check_session

INEXACT = 1e-7  # Beyond this residual, the set is not that of the observed gain itself.


@dataclass(frozen=True, eq=False, repr=False)
class Existence(Result):
    """Whether a gain is optimal: ``exists`` is True, False, or None for undecided, and ``reason`` says why.

    If True, ``Q``, ``F``, ``R`` and ``N`` are a witness, and ``K`` is its gain; otherwise they are None.
    ``residual`` is ‖K̂ − K‖ / ‖K‖ for the witness or the best fit, or None if no fit was made. If the gain's
    precision was stated, ``atol`` is each entry's allowance, laid out like K, from ``digits`` or ``decimals``
    if they gave it; ``tol`` is then the largest residual that it admits.
    """

    exists: bool | None
    reason: str
    tol: float
    residual: float | None
    Q: Array | None = None
    F: Array | None = None
    R: Array | None = None
    N: Array | None = None
    K: Array | None = None
    digits: int | None = None
    decimals: int | None = None
    atol: Array | None = None

    @property
    def P(self) -> Array | None:
        """The witness's cost-to-go, laid out as in ``Regulator``; None unless ``exists``."""
        return None if self._member is None else self._member.P

    def __bool__(self) -> bool:
        return self.exists is True

    def _headline(self) -> list[str]:
        word = {True: "Optimal", False: "Not optimal", None: "Undecided"}[self.exists]
        return [f"{word}. {self.reason}"]


@overload
def ilq_exist(A: Pages, B: Pages, K: Gain, t: Times = None, **options: Unpack[ExistOptions]) -> Existence: ...
@overload
def ilq_exist(sys: StateSpace, /, K: Gain, t: Times = None, **options: Unpack[ExistOptions]) -> Existence: ...
@accepts_system
def ilq_exist(
    A: Pages,
    B: Pages,
    K: Gain,
    t: Times = None,
    *,
    tol: float = DEFAULT_TOL,
    digits: int | None = None,
    decimals: int | None = None,
    atol: Signal = None,
    method: str = "convex",
    Q: Weight = "free",
    F: Weight = "free",
    R: Weight = None,
    N: Weight = None,
    dt: float | None = 0,
    discount: float | None = None,
    hold: float | None = None,
    horizon: str | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    polish: bool = True,
    max_memory: float | None = None,
) -> Existence:
    """Is u = −Kx optimal for some cost x(T)'F x(T) + ∫ (x'Qx + u'Ru + 2x'Nu) dt?

    True comes with a witness that a forward solve has checked. False needs a broken necessary condition,
    or a best fit that stays beyond ``tol``. What the samples or the solver cannot decide is None.

    Parameters
    ----------
    A, B : (n, n) and (n, m) arrays, or one state-space object in place of both. Each may vary: as pages at
        ``t`` with time last, a list of matrices or a function of time.
    K : (m, n, times) gains, or one (m, n) gain for the infinite horizon; NaN marks a missing entry
    t : the times of the gains, the latest being T; a discrete horizon has one more, or None
    tol : the largest ‖K̂ − K‖ / ‖K‖ that counts as equal. It must hold in natural units too, so that large
        entries cannot hide small ones.
    digits, decimals, atol : one of these replaces ``tol`` by an allowance for each entry of a rounded K: half
        a unit of its last significant digit or decimal, or ``atol``, which broadcasts to K. Under ``digits``
        a zero is exact.
    method : "convex", or "algebraic" for the paper's construction from the derivatives of K
    Q, F, R, N : what is known of each weight: "free", "diag", a matrix with NaN where unknown, a scalar
        times I, or a stack that spans it. R is I and N is 0 unless given.
    dt : 0 for continuous time; a sample time or True for discrete time
    discount : the factor, in (0, 1], by which the cost shrinks in a step, or if it is an integral in a unit
        of time
    hold : the time for which a continuous plant's input is held, as in ``lqrd``; ``t`` then advances by that
    horizon : "infinite" makes the pages of A, B and K the operating points of a gain schedule with one cost
    solver, solver_options : a back end's name, or None for the automatic choice, and its options
    polish : False leaves every conic problem to that back end, and puts each in ``solves``
    max_memory : the estimated bytes beyond which the problem is refused

    Examples
    --------
    >>> ilq_exist([[0, 1], [0, 0]], [0, 1], [1, 2]).exists
    True
    >>> ilq_exist([[0, 1], [0, 0]], [0, 1], [1, 1]).exists
    False
    >>> [ilq_exist([[0, 1], [0, 0]], [0, 1], [1, 1.41], digits=digits).exists for digits in (3, 5)]
    [True, False]
    """
    method = choice("method", method, ("convex", "algebraic"))
    session, precision = check_session(solver, solver_options, polish), (digits, decimals, atol)
    draft = read_plant(A, B, dt, discount, hold, horizon, t)
    problem, notes = _checked(draft, K, t, (Q, F, R, N), session, max_memory, tol, precision)
    if method == "algebraic":
        from ilq._paper.algebraic import decide_algebraically

        verdict = with_advice(problem, decide_algebraically(problem))
    else:
        verdict = with_advice(problem, decide(problem))
    tolerance = problem.tolerance
    stated: dict[str, Any] = _stated(problem) | {"tol": tolerance.tol, "exists": verdict.exists}
    if not verdict.exists:
        residual = None if verdict.gain is None else tolerance.residual(verdict.gain)
        fields = setting(problem.plant, problem.gains.t, session, notes)
        return Existence(**fields, **stated, reason=verdict.reason, residual=residual)
    fields = _witness(problem, verdict, notes) | {"_set": None}
    within = f"{'and in every entry ' * bool(tolerance.precision)}within {tolerance.words}"
    reason = f"The witness reproduces K to {fields['residual']:.2g}, {within}. {verdict.reason}"
    return Existence(**fields, **stated, reason=reason.strip())


@overload
def ilq_space(A: Pages, B: Pages, K: Gain, t: Times = None, **options: Unpack[SpaceOptions]) -> CostSpace: ...
@overload
def ilq_space(sys: StateSpace, /, K: Gain, t: Times = None, **options: Unpack[SpaceOptions]) -> CostSpace: ...
@accepts_system
def ilq_space(
    A: Pages,
    B: Pages,
    K: Gain,
    t: Times = None,
    *,
    tol: float = DEFAULT_TOL,
    digits: int | None = None,
    decimals: int | None = None,
    atol: Signal = None,
    Q: Weight = "free",
    F: Weight = "free",
    R: Weight = None,
    N: Weight = None,
    dt: float | None = 0,
    discount: float | None = None,
    hold: float | None = None,
    horizon: str | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    polish: bool = True,
    max_memory: float | None = None,
) -> CostSpace:
    """All the admissible costs for which u = −Kx is optimal.

    Raises ``NotOptimalError`` if there is none, and ``SolverError`` if that cannot be decided.

    Parameters
    ----------
    A, B, K, t, tol, Q, F, R, N, dt, discount, hold, horizon, solver, solver_options, polish, max_memory : as
        for ``ilq_exist``
    digits, decimals, atol : the precision of a rounded K, as for ``ilq_exist``. Then ``contains`` and
        ``bounds`` refer to all the costs whose gain is within it, and the rest to the gain of one of them.

    Examples
    --------
    >>> space = ilq_space([[0, 1], [0, 0]], [0, 1], [1, 2])
    >>> space.dim, space.contains([[1, 0], [0, 2]])
    (1, True)
    """
    session, precision = check_session(solver, solver_options, polish), (digits, decimals, atol)
    draft = read_plant(A, B, dt, discount, hold, horizon, t)
    problem, notes = _checked(draft, K, t, (Q, F, R, N), session, max_memory, tol, precision)
    verdict = with_advice(problem, decide(problem))
    if verdict.exists is None:
        raise SolverError(f"Whether K is optimal is undecided. {verdict.reason}")
    if not verdict.exists:
        raise NotOptimalError(f"K is not optimal. {verdict.reason}")
    fields = _witness(problem, verdict, notes) | _stated(problem)
    observed = problem.tolerance.precision is None
    if observed and fields["residual"] > INEXACT:
        fields["_notes"] += (
            "This is the set of the nearest optimal gain; digits=, decimals= or atol= allow for rounding "
            "in K, and ilq_fit(...).confidence() for noise.",
        )
    if not observed and problem.R_unknown:
        fields["_notes"] += (
            "With R unknown, the costs within K's precision need not form one piece; bounds() covers the "
            "pieces that a local search finds.",
        )
    return CostSpace(**fields, _gain=problem.gains.K, _tol=problem.tolerance.tol, _observed=observed)


def _checked(
    draft: Draft,
    K: Any,
    t: Any,
    weights: tuple[Any, ...],
    session: Session,
    limit: Any,
    tol: Any,
    stated: tuple[Any, Any, Any],
) -> tuple[Problem, tuple[str, ...]]:
    """The problem, and notes on how it was read; ``stated`` holds the keywords digits, decimals and atol."""
    plant, samples = check_problem(draft, K, t)
    precision, gains, tol = check_precision(*stated, samples), samples.gains, positive("tol", tol)
    # A stated precision needs the Jacobian whole, three times over.
    held = 0 if precision is None else 3 * gains.K.nbytes * (plant.n + plant.m) ** 2
    require_memory(plant, len(gains.K), gains.t is not None, limit, held)
    known = check_known(plant, gains.t is not None, *weights)
    return Problem.of(plant, gains, known, session, tol, precision), samples.notes


def _stated(problem: Problem) -> dict[str, Any]:
    """The fields of a result that record the gain's precision."""
    if (precision := problem.tolerance.precision) is None:
        return {}
    atol = time_last(problem.tolerance.allowance, problem.gains.t)
    return {"digits": precision.digits, "decimals": precision.decimals, "atol": atol}


def _witness(problem: Problem, verdict: Verdict, notes: tuple[str, ...]) -> dict[str, Any]:
    """A result's fields for a True verdict."""
    space, point, chosen = witness_set(problem, verdict)
    K, notes = point.solved.K * space.params.units.gain, chosen + notes + gain_notes(space, problem.gains)
    return answer(space, Member.of(space, point.theta, point.solved), K, problem.gains.residual(K), notes)

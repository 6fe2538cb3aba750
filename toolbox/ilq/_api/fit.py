"""``ilq_fit``: the cost whose gain is nearest to an observed one."""

from collections.abc import Mapping
from typing import Any, Unpack, overload

from ilq._analysis.fit.gain import NO_OPTIMUM, best_fit, is_optimum, unrefined
from ilq._analysis.problem import Problem
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.space.member import Member, gain_notes, shown_member
from ilq._analysis.space.moves import settled
from ilq._analysis.verdict.advice import misreadings
from ilq._analysis.verdict.witness import exact_limit
from ilq._api.fitted import Fit, fit_notes, search_of
from ilq._api.progress import fit_progress
from ilq._api.result import answer
from ilq._api.signatures import (
    FitOptions,
    Gain,
    Levels,
    Pages,
    StateSpace,
    Target,
    Times,
    Weight,
    accepts_system,
)
from ilq._errors import InputError, SolverError, warn
from ilq._lq.system import Gains, time_last
from ilq._models.gain import GainModel, filled, gain_model
from ilq._models.relaxation import relax
from ilq._optim.convex import Convex
from ilq._optim.objective import Minimum
from ilq._optim.session import Session
from ilq._parse.gains import check_problem, check_sigma
from ilq._parse.memory import require_memory
from ilq._parse.plant import read_plant
from ilq._parse.selection import check_selection
from ilq._parse.values import choice
from ilq._parse.weights import check_known, shapes_of
from ilq._parse.work import check_session

MISREAD = 0.5  # Beyond this residual, the other sign and the other time base are tried.


@overload
def ilq_fit(A: Pages, B: Pages, K: Gain, t: Times = None, **options: Unpack[FitOptions]) -> Fit: ...
@overload
def ilq_fit(sys: StateSpace, /, K: Gain, t: Times = None, **options: Unpack[FitOptions]) -> Fit: ...
@accepts_system
def ilq_fit(
    A: Pages,
    B: Pages,
    K: Gain,
    t: Times = None,
    *,
    method: str = "ml",
    select: str = "min_norm",
    target: Target | None = None,
    sigma: Levels = None,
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
    progress: bool | None = None,
) -> Fit:
    """The admissible cost whose optimal gain K̂ minimises Σ ((K̂ − K) / sigma)².

    Parameters
    ----------
    A, B, K, t, Q, F, R, N, dt, discount, hold, horizon, solver, solver_options, polish, max_memory : as for
        ``ilq_exist``
    method : "ml", least squares on the true Riccati gain; "convex", its one-solve start, which noise
        biases; "kkt", the paper's static QP
    select, target : which of the costs with the fitted gain to return, as for ``CostSpace.select``
    sigma : the noise's standard deviation, which broadcasts to K
    progress : whether to show a long fit's progress; by default on a terminal

    Examples
    --------
    >>> ilq_fit([[0, 1], [0, 0]], [0, 1], [1, 2], Q="diag").Q.round(6)
    array([[1., 0.],
           [0., 2.]])
    """
    method = choice("method", method, ("ml", "convex", "kkt"))
    session = check_session(solver, solver_options, polish)
    plant, samples = check_problem(read_plant(A, B, dt, discount, hold, horizon, t), K, t)
    gains, finite = samples.gains, samples.clock is not None
    selection = check_selection("select", select, target, shapes_of(plant, finite))
    require_memory(plant, len(gains.K), finite, max_memory)
    known = check_known(plant, finite, Q, F, R, N)
    levels = None if sigma is None else check_sigma(sigma, samples)

    limit = exact_limit(plant, gains, known, session) if sigma is None and method != "kkt" else None
    model = limit or gain_model(plant, gains, known, session, levels)
    with fit_progress(progress, session):
        found = _fitted(model, gains, method, session)
    space = Equivalents(model, found.point, session, None if levels is None else 1.0, found.nearby)
    point, notes = shown_member(space := settled(space) if method == "ml" else space, selection)
    residual = gains.residual(gain := model.user_gain(point))
    notes += samples.notes + gain_notes(space, gains) + fit_notes(found, residual, point.size / model.scale)
    # A gain that does not stabilise can be near one that does, and still be misread.
    if residual > MISREAD or not (finite or plant.stabilised_by(filled(plant, gains))):
        notes += misreadings(Problem.of(plant, gains, known, session).aside(), residual)
    warn(notes)
    return Fit(
        **answer(space, Member.of(space, point.theta, point.solved), gain, residual, notes)
        | search_of(found, session),
        method=method,
        sigma=None if levels is None else time_last(levels, gains.t),
        observed=time_last(gains.K, gains.t),
        _selection=selection._asdict(),
        _statistics={"given": levels is not None, "optimal": method == "ml"},
    )


def _fitted(model: GainModel, gains: Gains, method: str, session: Session) -> Minimum:
    found: Minimum | None
    if method == "ml":
        found = best_fit(model, relax(model.thinned, session), session)
    elif method == "kkt":
        from ilq._paper.kkt import static_qp

        problem = Problem.of(model.params.given, gains, model.params.known, session)
        found = unrefined(model, static_qp(problem, model), session)
    elif (relaxed := relax(model, session)) is not None:
        found = unrefined(model, Convex(relaxed.theta, relaxed.converged), session)
    else:
        raise InputError(
            "K must have a finite cost for method='convex', but it does not stabilise the plant; check its "
            "sign (u = -Kx), or use method='ml'."
        )
    if found is None:
        raise SolverError(f"The weights from method={method!r} have no optimal gain; use method='ml'.")
    if not is_optimum(model, found.point):
        raise SolverError(NO_OPTIMUM)
    return found

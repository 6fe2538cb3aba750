"""``ilq_learn``: the cost that explains recorded motion."""

from collections.abc import Mapping
from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from ilq._analysis.fit.assess import assess, unassessed
from ilq._analysis.fit.motion import convex_start, likeliest
from ilq._analysis.space.member import Member, shown_member
from ilq._api.fitted import Fit, fit_notes, search_of
from ilq._api.parameters import documented
from ilq._api.progress import fit_progress
from ilq._api.recorded import recorded_fields
from ilq._api.result import answer
from ilq._api.signatures import (
    Goal,
    LearnOptions,
    Levels,
    Matrix,
    Names,
    Pages,
    Recording,
    Response,
    Series,
    Signal,
    StateSpace,
    Target,
    Times,
    Weight,
    accepts_system,
)
from ilq._arrays import Array
from ilq._errors import InputError, warn
from ilq._lq.riccati import solve_riccati
from ilq._lq.system import Plant
from ilq._models.guess import make_model, parametrise_for, rough_gain
from ilq._models.records import Records
from ilq._parse.frames import from_frames
from ilq._parse.memory import require_memory
from ilq._parse.motion import check_motion
from ilq._parse.plant import check_labels, read_plant
from ilq._parse.selection import check_selection
from ilq._parse.signals import recorded_times
from ilq._parse.task import Aims
from ilq._parse.values import choice
from ilq._parse.weights import check_known, check_process, shapes_of
from ilq._parse.work import check_session
from ilq._weights.known import Known, count_unknowns

COPIES_OF_DERIVATIVES = 6  # A fit holds so many at its peak, for its longest trial.
COPIES_OF_RECORDS = 20
PER_STEP = 4  # The matrices that describe a step of the loop, with those of its noise.


@overload
def ilq_learn(
    A: Pages, B: Pages, x: Recording, t: Times = None, u: Signal = None, **options: Unpack[LearnOptions]
) -> Fit: ...
@overload
def ilq_learn(
    sys: StateSpace, /, x: Recording, t: Times = None, u: Signal = None, **options: Unpack[LearnOptions]
) -> Fit: ...
@accepts_system
@documented
def ilq_learn(
    A: Pages,
    B: Pages,
    x: Recording,
    t: Times = None,
    u: Signal = None,
    *,
    C: Matrix | None = None,
    horizon: str | None = "finite",
    model: str = "rollout",
    sigma: Levels = None,
    loss: str = "squares",
    W: Weight = None,
    goal: Goal = None,
    reference: Series | None = None,
    nominal: tuple[Series, Series] | Response | None = None,
    u_max: ArrayLike | None = None,
    u_min: ArrayLike | None = None,
    method: str = "ml",
    select: str = "min_norm",
    target: Target | None = None,
    Q: Weight = "free",
    F: Weight = "free",
    R: Weight = None,
    N: Weight = None,
    dt: float | None = 0,
    discount: float | None = None,
    hold: float | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    polish: bool = True,
    max_memory: float | None = None,
    progress: bool | None = None,
    states: Names = None,
    inputs: Names = None,
) -> Fit:
    r"""Find the admissible cost under which recorded motion is likeliest.

    The :doc:`trials </learning>` are taken to follow

    .. math:: \dot x = A x + B u + w, \qquad u = -K x, \qquad y = C x + v,

    or its discrete form, where K is optimal for the cost. The ``model`` says which of the disturbance w and
    the measurement noise v are present.

    Parameters
    ----------
    %(plant trials)s
    C : array_like, optional
        The (outputs, n) matrix of y = Cx, if ``x`` holds only that.
    horizon : {"finite", "infinite"}, default "finite"
        The second means a constant gain.
    model : {"rollout", "policy", "kalman"}, default "rollout"
        Optimal motion from an unknown start, plus measurement noise; exact states that disturbances may push
        about, and u = −Kx plus noise; or both kinds of noise, by the diffuse likelihood [SAS]_.
    sigma : array_like, tuple or mapping, optional
        The noise's standard deviation: one number, one for each channel, or one for each sample, and
        separately as ``{"x": ..., "u": ...}`` or a tuple. Levels left out or NaN are estimated by channel.
    loss : {"squares", "huber"}, default "squares"
        The second limits the pull of outliers [Huber1964]_.
    W : array_like or str, optional
        For ``"kalman"``, what is known of the disturbance's covariance, as for a weight; ``"diag"`` by
        default. In continuous time it is a density.
    goal : array_like or str, optional
        The :doc:`resting point </tasks>` that the trials head for, if not zero: (n,), (n, trials) or
        ``"free"``. The cost is then on x − goal, and on u less the least input that holds the plant there.
    reference : array_like or callable, optional
        A moving target r, (n, times) or a function of time. The cost is on x − r and on u itself.
    nominal : tuple, optional
        The motion (x, u) that A and B were linearised along, as series at ``t`` or functions of time. The
        plant and the cost describe departures from it.
    u_max, u_min : array_like, optional
        The limits of the whole input, as a number or one for each; ``u_min`` is minus ``u_max`` by default.
    method : {"ml", "convex"}, default "ml"
        Maximum likelihood; or its one-solve start, which noise biases.
    %(selection weights dt discount hold solver progress names)s

    Returns
    -------
    Fit
        The weights and their gain, with each trial beside its fit in ``trials``.

    Raises
    ------
    %(errors)s

    Warns
    -----
    IlqWarning
        If the trials leave the cost undetermined, or the residuals are not the noise that was assumed.

    See Also
    --------
    ilq_fit : The same from a gain.
    ilq_load : Trials from a file, or from a frame whose columns have other names.

    References
    ----------
    .. [SAS] SAS Institute, "Likelihood Computation and Model-Fitting Phase", in the manual of the SSM
       procedure.
    .. [Huber1964] P. Huber, "Robust Estimation of a Location Parameter", 1964; cited through SciPy.

    Examples
    --------
    >>> t = np.linspace(0, 4, 21)
    >>> ilq_learn(0, 1, np.exp(-2 * t), t, horizon="infinite").Q.round(6)
    array([[4.]])
    """
    finite = choice("horizon", "finite" if horizon is None else horizon, ("finite", "infinite")) == "finite"
    kind, huber = (
        choice("model", model, ("rollout", "policy", "kalman")),
        choice("loss", loss, ("squares", "huber")) == "huber",
    )
    policy = kind == "policy"
    method = choice("method", method, ("ml", "convex"))
    session = check_session(solver, solver_options, polish)
    x, t, u, headings, read = from_frames(x, t, u, states if C is None else None)
    draft = read_plant(A, B, dt, discount, hold, t=recorded_times(x, t))
    named = states is None and C is None and len(headings or ()) == draft.outline.n
    labels = check_labels(draft.outline, headings if named else states, inputs)
    selection = check_selection("select", select, target, shapes_of(draft.outline, finite))
    known = check_known(draft.outline, finite, Q, F, R, N)
    process, aims = _process(kind, W, huber, draft.outline.n), Aims(goal, reference, nominal, u_min, u_max)
    plant, records = check_motion(
        draft, (x, t, u, C, sigma), aims, finite=finite, policy=policy, robust=huber
    )
    require_memory(plant, len(records.t), known, max_memory, _held(plant, records, known, kind))

    gain = rough_gain(plant, records)
    start = make_model(parametrise_for(plant, gain, records, known, session), records, gain, kind, process)
    with fit_progress(progress, session):
        fitted, found = (likeliest if method == "ml" else convex_start)(start, session)
    space, statistics, levels, doubts = (assess if method == "ml" else unassessed)(
        fitted, found.point, session
    )
    point, chosen = shown_member(space, selection)
    params, residual = fitted.params, fitted.residual(point)
    notes = read + records.notes + chosen + doubts + fit_notes(found, residual, point.size / fitted.scale)
    optimum = solve_riccati(params.plant, params.cost(point.theta), params.t)
    member, K = Member.of(space, point.theta, optimum), optimum.K * params.units.gain
    fit = Fit(
        **answer(space, member, K, residual, notes) | search_of(found, session),
        **labels,
        method=method,
        sigma=_by_signal(levels, records, policy),
        observed=None,
        **recorded_fields(fitted, point, kind),
        _selection=selection._asdict(),
        _statistics=statistics,
    )
    warn(fit.notes)
    return fit


def _held(plant: Plant, records: Records, known: dict[str, Known], kind: str) -> float:
    """The bytes that the model holds beside those of any fit."""
    size, longest = plant.n + plant.m, max(len(records.t), np.diff(records.edges).max())
    if kind == "policy":
        derivatives = 0.0
    elif kind == "kalman" or records.task.forced:
        # These differentiate matrices along each unknown, for every distinct step.
        unknowns = count_unknowns(known) + plant.m
        derivatives = PER_STEP * unknowns * size**2 * max(longest, records.own_samples.sum())
    else:
        derivatives = longest * size**3
    entries = COPIES_OF_DERIVATIVES * derivatives + COPIES_OF_RECORDS * records.values.size
    return float(entries * records.values.itemsize)


def _by_signal(levels: Array, records: Records, policy: bool) -> dict[str, Array]:
    if policy:
        return {"u": levels}
    return {
        name: part for name, part in zip("xu", np.split(levels, [records.outputs]), strict=True) if part.size
    }


def _process(kind: str, W: Any, huber: bool, n: int) -> Known | None:
    """What is known of the process noise, if the model has any."""
    if kind != "kalman" and W is not None:
        raise InputError(
            f"W must be left out for model={kind!r}, which has no process covariance, but a value came; pass "
            "model='kalman'."
        )
    if kind == "kalman" and huber:
        raise InputError(
            "loss must be 'squares' for model='kalman', whose likelihood is Gaussian, but is 'huber'; mark "
            "outliers with NaN, or use another model."
        )
    return check_process("diag" if W is None else W, n) if kind == "kalman" else None

"""``ilq_learn``: the cost that explains recorded motion."""

from collections.abc import Mapping
from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from ilq._analysis.fit.assess import assess, unassessed
from ilq._analysis.fit.motion import convex_start, likeliest
from ilq._analysis.space.member import Member, shown_member
from ilq._api.fitted import Fit, fit_notes, search_of
from ilq._api.progress import fit_progress
from ilq._api.recorded import recorded_fields
from ilq._api.result import answer
from ilq._api.signatures import (
    Goal,
    LearnOptions,
    Levels,
    Matrix,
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
from ilq._parse.memory import require_memory
from ilq._parse.motion import check_motion
from ilq._parse.plant import read_plant
from ilq._parse.selection import check_selection
from ilq._parse.signals import recorded_times
from ilq._parse.task import Aims
from ilq._parse.values import choice
from ilq._parse.weights import check_known, check_process, shapes_of
from ilq._parse.work import check_session
from ilq._weights.known import Known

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
) -> Fit:
    """The admissible cost under which recorded motion is likeliest.

    It warns where the trials leave the cost undetermined, or the residuals are not the noise assumed.

    Parameters
    ----------
    A, B, Q, F, R, N, dt, discount, hold, solver, solver_options, polish, max_memory : as for ``ilq_exist``
    x : the states, (n, times) or (n, trials, times), or a list with one array for each trial; NaN marks a
        dropout. One or more time responses of python-control or ``ilq_simulate`` may stand for x, t and u.
    t : the times that all trials share, or a list with those of each. They may repeat. A finite horizon
        ends at each trial's last time, or at the latest of all if the plant, a reference or a nominal varies.
        None in discrete time means every step.
    u : the inputs, laid out like x, if they were recorded; in discrete time one sample fewer will do
    C : (outputs, n), if ``x`` holds only y = Cx
    horizon : "finite" or "infinite"
    model : "rollout", optimal motion from an unknown start plus measurement noise; "policy", exact states
        that disturbances may push about, and u = −Kx plus noise; or "kalman", with both disturbances and
        measurement noise
    W : for "kalman", what is known of the disturbance's covariance, as for a weight; "diag" by default. In
        continuous time it is a density.
    goal : the resting point that the trials head for, if not zero: (n,), (n, trials) or "free". The cost is
        then on x − goal, and on u less the least input that holds the plant there.
    reference : a moving target r, (n, times) or a function of time. The cost is on x − r and on u itself.
    nominal : the motion (x, u) that A and B were linearised along, as series at ``t`` or functions of time.
        The plant and the cost describe departures from it.
    u_max, u_min : the limits of the whole input, as a number or one for each; ``u_min`` is −``u_max`` by
        default
    sigma : the noise's standard deviation: one number, one for each channel, or one for each sample, and
        separately as ``{"x": ..., "u": ...}`` or a tuple. Levels left out or NaN are estimated by channel.
    loss : "squares", or "huber" to limit the pull of outliers
    method : "ml", maximum likelihood; or "convex", its one-solve start, which noise biases
    select, target : which of the costs with the fitted gain to return, as for ``CostSpace.select``
    progress : whether to show a long fit's progress; by default on a terminal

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
    draft = read_plant(A, B, dt, discount, hold, t=recorded_times(x, t))
    selection = check_selection("select", select, target, shapes_of(draft.outline, finite))
    known = check_known(draft.outline, finite, Q, F, R, N)
    process, aims = _process(kind, W, huber, draft.outline.n), Aims(goal, reference, nominal, u_min, u_max)
    plant, records = check_motion(
        draft, (x, t, u, C, sigma), aims, finite=finite, policy=policy, robust=huber
    )
    require_memory(plant, len(records.t), finite, max_memory, _held(plant, records, known, kind))

    gain = rough_gain(plant, records)
    start = make_model(parametrise_for(plant, gain, records, known, session), records, gain, kind, process)
    with fit_progress(progress, session):
        fitted, found = (likeliest if method == "ml" else convex_start)(start, session)
    space, statistics, levels, doubts = (assess if method == "ml" else unassessed)(
        fitted, found.point, session
    )
    point, chosen = shown_member(space, selection)
    params, residual = fitted.params, fitted.residual(point)
    notes = records.notes + chosen + doubts + fit_notes(found, residual, point.size / fitted.scale)
    optimum = solve_riccati(params.plant, params.cost(point.theta), params.t)
    member, K = Member.of(space, point.theta, optimum), optimum.K * params.units.gain
    fit = Fit(
        **answer(space, member, K, residual, notes) | search_of(found, session),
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
        unknowns = sum(np.isnan(weight.values).sum() for weight in known.values()) / 2 + size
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

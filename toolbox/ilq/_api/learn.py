"""``ilq_learn``: the cost that explains recorded motion."""

from collections.abc import Mapping
from typing import Any, Unpack, overload

import numpy as np

from ilq._analysis.fit.assess import assess, unassessed
from ilq._analysis.fit.motion import convex_start, likeliest
from ilq._analysis.space.member import Member, shown_member
from ilq._api.fitted import Fit, Trial, fit_notes, search_of
from ilq._api.progress import fit_progress
from ilq._api.result import answer
from ilq._api.signatures import (
    LearnOptions,
    Levels,
    Matrix,
    Pages,
    Recording,
    Signal,
    StateSpace,
    Target,
    Times,
    Weight,
    accepts_system,
)
from ilq._arrays import Array, norm
from ilq._errors import warn
from ilq._lq.riccati import solve_riccati
from ilq._models.guess import make_model, parametrise_for, rough_gain
from ilq._models.records import Records
from ilq._optim.objective import Point
from ilq._parse.memory import require_memory
from ilq._parse.plant import read_plant
from ilq._parse.records import check_motion
from ilq._parse.selection import check_selection
from ilq._parse.signals import recorded_times
from ilq._parse.values import choice
from ilq._parse.weights import check_known, shapes_of
from ilq._parse.work import check_session

COPIES_OF_DERIVATIVES = 6  # A fit holds so many at its peak, for its longest trial.
COPIES_OF_RECORDS = 20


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
    """The admissible cost under which recorded motion towards x = 0 is likeliest.

    It warns where the trials leave the cost undetermined, or the residuals are not the noise assumed.

    Parameters
    ----------
    A, B, Q, F, R, N, dt, discount, hold, solver, solver_options, polish, max_memory : as for ``ilq_exist``
    x : the states, (n, times) or (n, trials, times), or a list with one array for each trial; NaN marks a
        dropout. One or more time responses of python-control or ``ilq_simulate`` may stand for x, t and u.
    t : the times that all trials share, or a list with those of each. They may repeat. A finite horizon
        ends at each trial's last time, or for a plant that varies at the latest of all. None in discrete time
        means every step.
    u : the inputs, laid out like x, if they were recorded; in discrete time one sample fewer will do
    C : (outputs, n), if ``x`` holds only y = Cx
    horizon : "finite" or "infinite"
    model : "rollout", optimal motion from an unknown start plus measurement noise; or "policy", exact
        states that disturbances may push about, and u = −Kx plus noise
    sigma : the noise's standard deviation: one number, one for each channel, or one for each sample, and
        separately as ``{"x": ..., "u": ...}`` or a tuple. Levels left out or NaN are estimated by channel.
    loss : "squares", or "huber" to limit the pull of outliers
    method : "ml", maximum likelihood; or "convex", its one-solve start, which noise biases
    select, target : which of the costs with the fitted gain to return, as for ``CostSpace.select``
    progress : True shows a long fit's progress

    Examples
    --------
    >>> t = np.linspace(0, 4, 21)
    >>> ilq_learn(0, 1, np.exp(-2 * t), t, horizon="infinite").Q.round(6)
    array([[4.]])
    """
    finite = choice("horizon", "finite" if horizon is None else horizon, ("finite", "infinite")) == "finite"
    policy = choice("model", model, ("rollout", "policy")) == "policy"
    huber = choice("loss", loss, ("squares", "huber")) == "huber"
    method = choice("method", method, ("ml", "convex"))
    session = check_session(solver, solver_options, polish)
    draft = read_plant(A, B, dt, discount, hold, t=recorded_times(x, t))
    selection = check_selection("select", select, target, shapes_of(draft.outline, finite))
    known = check_known(draft.outline, finite, Q, F, R, N)
    plant, records = check_motion(draft, x, t, u, C, sigma, finite=finite, policy=policy, robust=huber)
    held = 0 if policy else max(len(records.t), np.diff(records.edges).max()) * (plant.n + plant.m) ** 3
    held = COPIES_OF_DERIVATIVES * held + COPIES_OF_RECORDS * records.values.size
    require_memory(plant, len(records.t), finite, max_memory, held * records.values.itemsize)

    gain = rough_gain(plant, records)
    start = make_model(parametrise_for(plant, gain, records, known, session), records, gain, policy)
    with fit_progress(progress, session):
        fitted, found = likeliest(start, session) if method == "ml" else (start, convex_start(start, session))
    space, statistics, levels, doubts = (assess if method == "ml" else unassessed)(
        fitted, found.point, session
    )
    point, chosen = shown_member(space, selection)
    params, residual = fitted.params, norm(fitted.errors(point)) / (norm(start.data) or 1.0)
    notes = records.notes + chosen + doubts + fit_notes(found, residual, point.size / fitted.scale)
    optimum = solve_riccati(params.plant, params.cost(point.theta), params.t)
    member, K = Member.of(space, point.theta, optimum), optimum.K * params.units.gain
    fit = Fit(
        **answer(space, member, K, residual, notes) | search_of(found, session),
        method=method,
        sigma=_by_signal(levels, records, policy),
        observed=None,
        trials=_trials(records, point, plant.discrete and finite),
        _selection=selection._asdict(),
        _statistics=statistics,
    )
    warn(fit.notes)
    return fit


def _by_signal(levels: Array, records: Records, policy: bool) -> dict[str, Array]:
    if policy:
        return {"u": levels}
    return {
        name: part for name, part in zip("xu", np.split(levels, [records.outputs]), strict=True) if part.size
    }


def _trials(records: Records, point: Point, closed: bool) -> tuple[Trial, ...]:
    """``closed`` says that there is no input at a trial's last time."""
    p, fitted, trials = records.outputs, point.solved.fitted, []
    for rows, x0 in zip(records.trials(), point.solved.x0, strict=True):
        end = records.end(True) if records.absolute else records.clock[rows][-1]
        values, predicted = records.values[rows].T.copy(), fitted[rows].T.copy()
        predicted[p:, closed & (records.clock[rows] == end)] = np.nan
        u = values[p:] if records.has_inputs else None
        trials.append(
            Trial(records.stamps[rows].copy(), values[:p], u, predicted[:p], predicted[p:], x0.copy())
        )
    return tuple(trials)

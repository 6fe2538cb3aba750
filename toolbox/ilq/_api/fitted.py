"""``Fit``: the result of ``ilq_fit`` and ``ilq_learn``."""

import numbers
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ilq._analysis.fit.assess import likeliest_evidence
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.space.spread import loose_note, rounding_radii, spread_in_ball
from ilq._analysis.stats.bootstrap import replicates
from ilq._analysis.stats.evidence import Evidence
from ilq._analysis.stats.intervals import intervals, standard_errors
from ilq._analysis.tolerance import DEFAULT_TOL, NUMERICAL_FLOOR
from ilq._api.forward import Trajectory, propagate, trajectory
from ilq._api.progress import counted
from ilq._api.record import Record, restored_task
from ilq._api.recorded import Trial, scored, spans, task_for
from ilq._api.result import Answer, answer
from ilq._api.signatures import Recording, Seed, Signal, Times
from ilq._api.space import CostSpace
from ilq._arrays import Array
from ilq._errors import InputError, warn
from ilq._lq.cost import Bounds, Cost, weights_of
from ilq._lq.riccati import solve_riccati, transitions
from ilq._lq.system import Clock, Plant, time_first
from ilq._models.motion import MotionModel
from ilq._models.precision import apparent
from ilq._models.steering import steered
from ilq._optim.objective import Minimum
from ilq._optim.session import Session
from ilq._parse.clock import JITTER, check_times, within_span
from ilq._parse.plant import check_state
from ilq._parse.values import generator, whole
from ilq._parse.work import check_executor
from ilq._weights.parametrisation import fixed
from ilq._weights.selection import Selection

NOT_CONVERGED = "The fit stopped before it converged, so a better one may exist."
# Beyond this residual, a fit leaves more of the data's sum of squares than it explains.
UNEXPLAINED = 0.5**0.5
NOTHING = 0.99  # Beyond this one, even zero would fit as well.


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Answer):
    """The cost that fits the data best, and its gain ``K``.

    ``residual`` is the misfit relative to the data, and ``converged`` whether a minimum was reached.
    ``message`` says why the search stopped, after ``evaluations`` forward solves. From ``ilq_fit``,
    ``observed`` is the gain that was fitted and ``sigma`` its noise if given, both laid out like ``K``. From
    ``ilq_learn``, ``trials`` holds the motion, and ``sigma`` maps "x" and "u" to each channel's noise.
    ``model``, ``goal``, ``reference``, ``nominal``, ``u_min`` and ``u_max`` are as given or estimated, and
    the Kalman model adds the process covariance ``W`` and the diffuse ``log_likelihood``.
    """

    method: str
    converged: bool
    message: str
    evaluations: int | None
    sigma: Any
    observed: Array | None
    # The fields of the Selection that chose this member, and those of the Evidence unless it needs a fit.
    _selection: Record
    _statistics: Record | None
    trials: tuple[Trial, ...] | None = None
    model: str | None = None
    W: Array | None = None
    log_likelihood: float | None = None
    goal: Array | None = None
    reference: Array | None = None
    nominal: tuple[Array, Array] | None = None
    u_min: Array | None = None
    u_max: Array | None = None
    _task: Record | None = None

    @cached_property
    def _fitted(self) -> Equivalents:
        return self._equivalents(self._session.fork())

    @cached_property
    def _evidence(self) -> Evidence:
        if self._statistics is not None:
            return Evidence(self._fitted, **self._statistics)
        assert isinstance(self._fitted.model, MotionModel)
        return likeliest_evidence(self._fitted.model, self._fitted.session)

    @cached_property
    def space(self) -> CostSpace:
        """The costs equivalent to the fitted one."""
        K = time_first(self.K, self.t)
        return CostSpace(
            **answer(self._fitted, self._member, K, 0.0), _gain=K, _tol=DEFAULT_TOL, _observed=False
        )

    @cached_property
    def stderr(self) -> Cost:
        """Each entry's standard error: 0 if it was given, and infinite if the data do not fix it.

        That includes every entry that varies over ``space``, and all of them if there are too few data to
        show the noise. It is that of the linearised fit; near a singular weight, ``confidence`` is the better
        guide.
        """
        return self._fitted.params.layout.cost(standard_errors(self._evidence))

    @property
    def determined(self) -> bool:
        """Whether the data fix the gain's whole set of costs, so that ``undetermined`` is empty."""
        return not self.undetermined

    @property
    def undetermined(self) -> tuple[Cost, ...]:
        """The changes of the weights that alter the gain, unseen by the data; also ``space.weak``."""
        return self.space.weak

    @property
    def p_value(self) -> float | None:
        """The chance of so large a misfit from an optimal controller and ``sigma``; None without that."""
        return self._evidence.p_value

    @property
    def notes(self) -> tuple[str, ...]:
        """Caveats, one sentence each."""
        return self._notes + self.space.notes + self._rounding_notes

    @cached_property
    def _rounding_notes(self) -> tuple[str, ...]:
        """A note if the observed gain looks rounded, and that alone leaves a unique cost in doubt."""
        if self.observed is None or self.sigma is not None or not (shown := apparent(self.observed)):
            return ()
        radii = np.maximum(
            rounding_radii(time_first(self.observed, self.t)),
            NUMERICAL_FLOOR * self._fitted.params.units.gain,
        )
        if not self.space.unique or not (spread := spread_in_ball(self._fitted, radii)).loose:
            return ()
        remedy = f"ilq_space(..., {shown[0].keyword}).bounds()"
        return (loose_note(spread, f"the {shown[0].places} that K shows", remedy),)

    def confidence(self, level: float = 0.95, *, progress: bool | None = None) -> Bounds:
        """An interval for each entry that covers noise and non-uniqueness together; ±inf where it has no end.

        It is the entry's range over the admissible costs that a likelihood-ratio test would not reject, so
        it holds ``space.bounds()``. Each interval has the level by itself, not all of them jointly.

        Parameters
        ----------
        level : the fraction of repeated experiments in which an interval should hold the true entry
        progress : whether to draw a bar if it takes long; by default on a terminal
        """
        if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
            raise InputError(f"level must lie between 0 and 1, but is {level!r}; pass 0.95 for 95%.")
        layout, same = self._fitted.params.layout, self.space.bounds(progress=progress)
        with counted(progress, self._evidence.best.session, "intervals"):
            lower, upper = intervals(self._evidence, float(level))
        held = [layout.entries(weights_of(cost)) for cost in (same.lower, same.upper, self)]
        warn(self._evidence.notes, 3)
        return Bounds(layout.cost(np.min([lower, *held], 0)), layout.cost(np.max([upper, *held], 0)))

    def bootstrap(
        self,
        count: int,
        seed: Seed | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> list[Cost]:
        """The costs fitted to this fit's own prediction plus fresh noise, each selected as this one was.

        They show the noise in the selected member, not the other members of ``space``. The noise is Gaussian
        where ``sigma`` was given, and else the residuals with random signs. Where a trial's residuals are
        correlated, they keep one sign.

        Parameters
        ----------
        count : how many
        seed : an integer or a NumPy generator, for replicates that repeat on any executor
        executor : a ``concurrent.futures`` executor, or None to work here
        progress : whether to draw a bar; by default on a terminal
        """
        count, random = whole("count", count, 1), generator(seed)
        check_executor(executor)
        costs, notes = replicates(
            self._evidence, Selection(**self._selection), count, random, executor, progress
        )
        warn(notes, 3)
        return costs

    def predict(self, x0: ArrayLike, t: Times = None, *, goal: ArrayLike | None = None) -> Trajectory:
        """A new, undisturbed trial under the fitted cost, with the fit's goal, reference, nominal and limits.

        Parameters
        ----------
        x0 : the first state, (n,), or (n, trials) for several
        t : its times, the latest being the end of a finite horizon; by default those of the fit, or of
            its longest trial. Where anything varies they are absolute, and must lie within the fit's own.
        goal : another goal, (n,) or (n, trials)
        """
        plant, cost, grid = self._one_plant("predict"), self._member.cost, self._member.t
        start, clock = check_state(x0, plant.n), self._clock(t)
        task = task_for(restored_task(self._task), plant, goal, start.size // plant.n)
        within_span(clock.grid, plant, spans(plant, task))
        warn(clock.notes, 3)
        if task.forced or task.goal is not None or task.nominal is not None:
            params = fixed(self._fitted.params, cost, None if grid is None else clock.grid)
            return trajectory(*steered(params, task, clock.grid, start.reshape(plant.n, -1)), clock, start)
        if grid is None:
            return propagate(plant, self.K[None], clock, start)
        K = solve_riccati(plant, cost, clock.grid).K
        return propagate(plant, K, clock, start, transitions(plant, cost, clock.grid))

    def score(
        self, x: Recording, t: Times = None, u: Signal = None, *, goal: ArrayLike | None = None
    ) -> float:
        """The ``residual`` of other trials under this fit: only their first states are fitted.

        The model, the outputs C, the noise and the task are the fit's own. A fit of a gain uses "rollout".

        Parameters
        ----------
        x, t, u : the trials, as for ``ilq_learn``
        goal : their goal, (n,) or (n, trials), if it is not the fit's
        """
        self._one_plant("score")
        return scored(self._fitted, self._member.cost, restored_task(self._task), self.sigma, (x, t, u), goal)

    def _one_plant(self, method: str) -> Plant:
        if self._member.plant.scheduled:
            raise InputError(
                f"{method} must have one plant to move, but this fit is of a gain schedule; for point k, "
                "call ilq_simulate with page k of its A, B and K."
            )
        return self._member.plant

    def _clock(self, t: Any) -> Clock:
        plant, grid = self._member.plant, self._member.t
        if t is not None:
            return check_times(t, plant, grid)
        if grid is not None:
            return Clock.of(grid)
        if self.trials and (longest := _longest(self.trials, plant.dt)) is not None:
            return Clock.of(longest)
        raise InputError("t must give the times to predict on an infinite horizon, but is None; pass t.")

    def _headline(self) -> list[str]:
        state = "converged" if self.converged else "NOT converged"
        if _unexplained(self.residual) in self._notes:
            state += f", but it explains {'nothing' if self.residual > NOTHING else 'little'}"
        free = self._fitted.directions.shape[1]
        lines = [f"Best fit by '{self.method}': residual {self.residual:.3g}, {state}."]
        lines += [self.message] * (not self.converged)
        if self.method == "ml" and self.p_value is not None:
            lines.append(f"Test of optimality plus the stated noise: p = {self.p_value:.2g}.")
        lines += (
            [f"The goal is {np.array2string(self.goal, precision=4)}."]
            if self.goal is not None and self.goal.ndim == 1
            else []
        )
        if self.W is not None:
            lines.append(f"Log-likelihood {self.log_likelihood:.6g}; the noises are in .W and .sigma.")
        if free:
            lines.append(f"The gain is the same along {free} direction(s) of the cost; see .space.")
        return lines


def search_of(found: Minimum, session: Session) -> dict[str, Any]:
    """The fields of a fit that tell of its search. What its methods solve later stays out of its record."""
    return found.stop._asdict() | {"evaluations": session.evaluations, "_session": session.fork()}


def fit_notes(found: Minimum, residual: float, misfit: float) -> tuple[str, ...]:
    """The caveats on any fit; ``misfit`` is its residual as the data are weighted."""
    return (NOT_CONVERGED,) * (not found.converged) + (_unexplained(residual),) * (
        min(residual, misfit) > UNEXPLAINED
    )


def _unexplained(residual: float) -> str:
    """The note on a fit whose residual is beyond UNEXPLAINED."""
    how = (
        "nothing of the data, which even zero would fit as well"
        if residual > NOTHING
        else "little of the data"
    )
    return (
        f"The fit explains {how} (residual {residual:.3g}), so its weights say little about the controller."
    )


def _longest(trials: tuple[Trial, ...], dt: float) -> Array | None:
    """The distinct times of the longest trial, unless they are too few or skip discrete steps."""
    t = np.unique(max((trial.t for trial in trials), key=np.ptp))
    return t if len(t) > 1 and (not dt or np.allclose(np.diff(t), dt, rtol=JITTER, atol=0)) else None

"""Signs in the recordings of a goal or a limit that the user did not state."""

from itertools import product

import numpy as np

from ilq._arrays import Array, norm
from ilq._lq.riccati import solve_riccati
from ilq._models.motion import MotionModel
from ilq._optim.objective import Point

FEWEST_SAMPLES = 9  # A shorter trial cannot be seen to settle.
# A channel has settled if over this last fraction of the trial it drifts by under this fraction of its whole
# range. The looser pair is enough where the fit's residuals show that something is amiss.
SETTLED, NEARLY_SETTLED = (0.4, 0.06), (0.2, 0.1)
AWAY = 0.2  # It has settled away from zero if it ends beyond this fraction of that range.
MISSED = 0.5  # The fit has missed a channel if it leaves this fraction of it.
LEFT_ALONE = 0.05  # A mode is left alone if it decays by less than this over the longest trial.
NOISE_RANGE = 8.0  # Noise alone gives a range of under so many standard deviations.
EDGE = 1e-3  # Samples within this fraction of an input's range, or within its noise, are at its extreme.
PILED, FEWEST_PILED, LEAST_SHARE = 5.0, 5, 0.005  # A pile has this many times the samples just inside it.
SCATTER = 5.0  # Noise spreads a pile over so many of its standard deviations.
LARGE = 0.3  # A limit is at least this fraction of the input's largest size.

GOAL = (
    "The trials settle away from zero, but the cost aims at zero, so its weights are misleading. If they "
    "head for a "
    'set point, pass it as goal=, or goal="free"; for a moving target reference=, and for a planned '
    "motion nominal=."
)


def symptoms(model: MotionModel, point: Point, amiss: bool) -> tuple[str, ...]:
    """The notes on a fit that is not exact; ``amiss`` says that its residuals are not plain noise."""
    return _goal(model, point, amiss) + _limits(model)


def _goal(model: MotionModel, point: Point, amiss: bool) -> tuple[str, ...]:
    """A slow mode, or a discount, also leaves the motion away from zero; but the fit then explains that."""
    records, task = model.records, model.records.task
    if task.goal is not None or task.reference is not None:
        return ()
    rules = (SETTLED, NEARLY_SETTLED)[: 1 + amiss]
    for channel, fitted in zip(records.values.T[: records.outputs], point.solved.fitted.T, strict=False):
        ends = [any(_settles_away(channel[rows], *rule) for rule in rules) for rows in records.trials()]
        missed = norm(np.nan_to_num(channel - fitted)) > MISSED * norm(np.nan_to_num(channel))
        if np.mean(ends) >= 0.5 and (amiss or missed or _lets_go(model, point)):
            return (GOAL,)
    return ()


def _lets_go(model: MotionModel, point: Point) -> bool:
    """Whether the fitted loop has a mode that it all but leaves alone, as when a weight has gone to zero."""
    params = model.params
    plant, K = params.plant.page(0), solve_riccati(params.plant, params.cost(point.theta), params.t).K[0]
    decay = np.abs(plant.growth(np.linalg.eigvals(plant.A - plant.B @ K))).min()
    return bool(decay * model.records.clock.max() < LEFT_ALONE)


def _limits(model: MotionModel) -> tuple[str, ...]:
    records, task, plant = model.records, model.records.task, model.params.given
    if task.limits is not None or not records.has_inputs:
        return ()
    u = (records.values if records.raw is None else records.raw)[:, records.outputs :]
    piles = [
        f"u[{i}] at {sign * level:.4g}"
        for i, sign in product(range(plant.m), (1, -1))
        if (level := _pile([sign * u[rows, i] for rows in records.trials()])) is not None
    ]
    return (
        f"The input piles up at its extremes ({', '.join(piles)}), as when it saturates. Such samples bias "
        "the weights; pass the limit as u_max=, and u_min= if that is not its negative.",
    ) * bool(piles)


def _jitter(series: Array) -> float:
    """The standard deviation of white noise on a smooth series, from its second differences."""
    return float(np.median(np.abs(np.diff(series, 2)))) / 1.65 if len(series) > 2 else 0.0


def _settles_away(series: Array, tail: float, drift: float) -> bool:
    series = series[~np.isnan(series)]
    if len(series) < FEWEST_SAMPLES or (span := np.ptp(series)) <= NOISE_RANGE * _jitter(series):
        return False
    thirds = [part.mean() for part in np.array_split(series[-max(int(tail * len(series)), 3) :], 3)]
    return bool(np.ptp(thirds) < drift * span and abs(thirds[-1]) > AWAY * span)


def _pile(trials: list[Array]) -> float | None:
    """The level at which samples pile up at the top, unless they only come to rest there."""
    trials = [own for trial in trials if len(own := trial[~np.isnan(trial)])]
    if not trials or (top := (every := np.concatenate(trials)).max()) < LARGE * np.abs(every).max():
        return None
    # A coarsely recorded input has a pile at every level, so a width spans two of those.
    levels = np.unique(every)
    least = max(EDGE * np.ptp(every), 2 * float(np.median(np.diff(levels))) if len(levels) > 1 else 0)
    # The noise may have come before the limit or after it. Samples that scatter come in runs, and outliers do
    # not.
    for width in (least, max(least, SCATTER * _jitter(every))):
        leaving = np.concatenate([np.zeros(0), *(trial for trial in trials if trial[-1] < top - 2 * width)])
        at, inside = leaving > top - width, (leaving > top - 2 * width).sum()
        piled = max((at[1:] & at[:-1]).sum(), (leaving == top).sum())
        if piled >= max(PILED * (inside - at.sum()) + FEWEST_PILED, LEAST_SHARE * len(every)):
            return float(np.median(leaving[at]))
    return None

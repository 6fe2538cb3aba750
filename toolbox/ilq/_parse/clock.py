"""The times as people pass them; in discrete time, the step that each one stands for."""

from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._lq.system import Clock, Plant
from ilq._parse.values import array

# A discrete horizon is stepped through in full, whatever was sampled.
MAX_STEPS = 10**7
JITTER = 0.25  # A stamp may be this fraction of a step early or late.
MILLISECONDS = 1000
SAME = 1e-3  # Spacings within this fraction of a step are equal.
SAME_TIME = 1e-9  # Continuous times that differ by this fraction of the horizon differ by round-off.
WHOLE_RATE = 1e-6  # A sample rate this near a whole number could be one in seconds.


def check_times(t: Any, plant: Plant, earlier: Array | None = None) -> Clock:
    """The clock of ``t``. Where ``dt=True`` names no sample time, a grid read ``earlier`` gives it."""
    times = array("t", t)
    if times.size != max(times.shape, default=1) or times.size < 2:
        raise InputError(
            f"t must be a row or column of at least two times, but has shape {times.shape}; "
            "pass every sample time, such as numpy.linspace(0, T, 101)."
        )
    times = times.ravel()
    backwards = bool(times[-1] < times[0])
    gaps = np.diff(times) * (-1 if backwards else 1)
    if (gaps <= 0).any():
        k = int(np.argmax(gaps <= 0))
        raise InputError(
            f"t must rise or fall strictly, but t[{k}] = {times[k]:g} is followed by {times[k + 1]:g}; "
            "sort the samples and merge repeated times."
        )
    times = times[::-1].copy() if backwards else times
    if not plant.discrete:
        return Clock(times, np.arange(len(times)), backwards)
    step, notes = _step(times, plant, earlier)
    (steps,), counted = count_steps([times], step)
    if not np.diff(steps).all():
        raise _uneven(step, float(gaps.min()))
    # Integers are counts, where 0.0, 1.0, 2.0 may be every tenth stamp of a clock in seconds.
    notes += () if np.asarray(t).dtype.kind in "iu" else counted
    notes += _span_notes(times, steps, step, plant.timed)
    return Clock(np.interp(np.arange(steps[-1] + 1), steps, times), steps.astype(int), backwards, notes)


def within_span(times: Array, plant: Plant, spans: dict[str, Array]) -> None:
    """The rising times must lie where each of these named things is known."""
    for name, t in spans.items():
        slack = JITTER * np.diff(t).min() if plant.discrete else SAME_TIME * np.ptp(t)
        if times[0] < t[0] - slack or times[-1] > t[-1] + slack:
            raise InputError(
                f"t must lie within [{t[0]:g}, {t[-1]:g}], where {name} is known, but spans [{times[0]:g}, "
                f"{times[-1]:g}]; pass times within that."
            )


def _span_notes(times: Array, steps: Array, step: float, timed: bool) -> tuple[str, ...]:
    """A note if whole numbers may count steps after all, or if the stamps drift from the sample time."""
    span, whole = times[-1] - times[0], (np.diff(times) == np.diff(times).round()).all()
    if whole and not step.is_integer() and np.diff(steps).min() > 1 and steps[-1] > span:
        return (
            f"t was taken to be in the units of dt = {step:g}, so it spans {steps[-1]:g} steps and skips "
            "most; if it counts steps, pass t * dt.",
        )
    if timed and step != 1 and not whole and abs(span / step - steps[-1]) > 0.5:
        return (
            f"t was taken for {steps[-1]:g} steps of dt = {step:g}, but spans {span / step:.4g} of them; "
            "check t and dt.",
        )
    return ()


def _step(times: Array, plant: Plant, earlier: Array | None) -> tuple[float, tuple[str, ...]]:
    """By how much these times rise in a step, and a note if another reading is as likely."""
    shortest = _shortest(np.diff(times))
    if plant.timed:
        if shortest == 1 or abs(shortest / plant.dt - MILLISECONDS) > SAME:
            return plant.dt, ()
        return shortest, (f"t rises by 1000 times dt = {plant.dt:g}, and was taken to be in milliseconds.",)
    if earlier is not None:
        return _shortest(np.diff(earlier)), ()
    doubt = (
        f"dt=True names no sample time, so t was taken to rise by {shortest:g} in each step; if it counts "
        "steps and skips some, pass dt=1."
    )
    return shortest, (doubt,) * (shortest > 1 and shortest.is_integer())


def count_steps(stamps: list[Array], dt: float) -> tuple[list[Array], tuple[str, ...]]:
    """The step of each rising stamp of a discrete plant, and a note if the stamps leave doubt."""
    gaps = np.concatenate([np.diff(own) for own in stamps])
    step = dt
    notes: tuple[str, ...] = ()
    if gaps[gaps > 0].min(initial=np.inf) == 1 and dt != 1 and (gaps == gaps.round()).all():
        step = 1.0
        if abs(1 / dt - round(1 / dt)) < WHOLE_RATE:
            notes = (
                f"t rises by 1 and was taken to count steps of dt = {dt:g}; if it is in seconds, pass "
                "t / dt with dt=1.",
            )
    elif dt == 1 and not np.allclose(gaps, gaps.round()):
        # dt=1 often stands for any discrete plant, so the stamps give the sample time.
        step = _shortest(gaps)
    counts = np.round(gaps / step)
    wrong = (np.abs(gaps / step - counts) > JITTER) | ((counts == 0) & (gaps > SAME * step))
    if wrong.any() or counts.sum() > MAX_STEPS:
        raise _uneven(step, gaps[np.argmax(wrong) if wrong.any() else np.argmax(gaps)])
    return [np.append(0, np.cumsum(np.round(np.diff(own) / step))) for own in stamps], notes


def _shortest(gaps: Array) -> float:
    """The length of a single step, from stamps that may jitter."""
    gaps = gaps[gaps > 0]
    return float(np.median(gaps[gaps < (1 + 2 * JITTER) * gaps.min()]))


def _uneven(step: float, gap: float) -> InputError:
    return InputError(
        f"t must advance by whole steps of dt = {step:g}, and by {MAX_STEPS:.0e} at most in all, but "
        f"advances by {gap:g}; correct t or dt, or leave t out if no step is skipped."
    )

"""A plant, its recorded trials and their task, whose times have to agree."""

from dataclasses import replace
from typing import Any

from ilq._errors import InputError
from ilq._lq.system import Clock, Plant
from ilq._models.records import Records
from ilq._parse.plant import Draft
from ilq._parse.records import check_records
from ilq._parse.series import Shared
from ilq._parse.signals import recorded_times, split_times
from ilq._parse.task import Aims, check_task, departures, goal_notes


def check_motion(
    draft: Draft, signals: tuple[Any, ...], aims: Aims, *, finite: bool, policy: bool, robust: bool
) -> tuple[Plant, Records]:
    """The plant and the trials' departures; ``signals`` are the arguments x, t, u, C and sigma."""
    if draft.paged and not finite:
        raise InputError(
            "horizon must be 'finite' for trials of a plant that varies, but is 'infinite'; leave it out, or "
            "pass one constant A and B."
        )
    # Whole-number stamps of a recording count steps, even under dt=True.
    draft = replace(draft, outline=replace(draft.outline, timed=True))
    absolute = draft.paged or aims.timed(draft.outline.n)
    records = check_records(
        draft.outline, *signals, finite=finite, policy=policy, robust=robust, absolute=absolute
    )
    given = recorded_times(*signals[:2])
    shared = Shared(records, None if given is None else split_times(given)[0], draft.outline.discrete)
    A, B = (
        X if callable(X) or X.ndim == 2 else shared.placed(name, X, short=True)
        for name, X in zip("AB", (draft.A, draft.B), strict=True)
    )
    draft, clock = replace(draft, A=A, B=B), Clock.of(records.t) if finite else None
    plant = draft.over(clock)
    task = check_task(draft, plant, shared, aims)
    notes = draft.notes + records.notes + goal_notes(aims.goal, task, plant)
    return plant, departures(plant, replace(records, notes=notes), task)

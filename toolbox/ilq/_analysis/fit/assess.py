"""What the residuals of the likeliest fit say: the noise, and whether to trust the usual statistics."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ilq._analysis.fit.motion import free_parameters, likeliest
from ilq._analysis.fit.symptoms import disturbed, symptoms
from ilq._analysis.space.equivalents import Equivalents
from ilq._analysis.stats.evidence import Evidence
from ilq._arrays import TINY, Array, norm
from ilq._models.motion import MotionModel
from ilq._models.noise import HUBER
from ilq._optim.objective import Point
from ilq._optim.session import Session

ALMOST_ALL = 0.9  # Residuals at this fraction of the data suggest that the data were misread.
DISTURBED = (
    "The residuals show that disturbances push the plant about, which makes this model's intervals too "
    'narrow; use model="kalman".'
)


class Assessed(NamedTuple):
    """A fit's set, the other fields of its ``Evidence``, the noise level of each channel, and caveats."""

    space: Equivalents
    statistics: dict[str, Any] | None
    sigma: Array
    notes: tuple[str, ...]


def assess(model: MotionModel, point: Point, session: Session) -> Assessed:
    """Judge a minimum of ``model``, which is weighted by its noise."""
    records = model.records
    model = replace(model, nuisance=round(point.solved.leverage.sum()))
    parameters = free_parameters(model, point)
    noise = model.noise_at(point, parameters)
    exact = point.size < model.accuracy * model.scale
    residuals = noise.errors.clip(-HUBER, HUBER) * (noise.sides == 0) if records.robust else point.misfit
    related = 0.0 if exact else model.correlation(residuals)
    # Correlated residuals count as fewer independent ones, and in the end as one.
    inflation = float(np.sqrt(min((1 + related) / max(1 - related, TINY), max(model.count, 1))))
    level = noise.level(model.count - parameters) * inflation
    level = max(level, point.size) if exact else level
    squares = norm(noise.errors * (noise.sides == 0)) ** 2 if records.robust else None
    clusters = records.trial if related else None
    space = Equivalents(replace(model, noise=level), point, session, level)
    statistics: dict[str, Any] = {
        "given": model.given,
        "inflation": inflation,
        "squares": squares,
        "clusters": clusters,
        "bias": model.bias,
    }
    notes = Evidence(space, **statistics).notes
    signs = () if exact else symptoms(model, point, related > 0)
    if related:
        notes += (
            f"Successive residuals are correlated ({related:.2f}), so the motion departs from the fit by "
            f"more than independent noise. Intervals are {inflation:.2g} times wider for that, and only a "
            "rough guide; with many trials, bootstrap() is a better one." + model.disturbed * (not signs),
        )
    elif not (exact or signs) and disturbed(model, point, noise.summary()):
        notes += (DISTURBED,)
    if point.solved.unseen:
        notes += (
            f"The data do not determine the goal: it is arbitrary along {point.solved.unseen} direction(s). "
            "Record more of x and u, or give it.",
        )
    if norm(residuals) > ALMOST_ALL * norm(model.data * model.weight * np.sqrt(noise.trust)):
        notes += (
            "The fit explains almost none of the data. Check the sign (u = -Kx), and that the trials head "
            "for x = 0; pass goal= or reference= if they do not.",
        )
    notes = signs + notes + (() if exact else model.doubts(point, related > 0))
    return Assessed(space, statistics, noise.summary(), notes)


def unassessed(model: MotionModel, point: Point, session: Session) -> Assessed:
    """For a convex start, whose statistics wait until they are asked for."""
    levels = model.noise_at(point, free_parameters(model, point)).summary()
    return Assessed(Equivalents(model, point, session), None, levels, ())


def likeliest_evidence(model: MotionModel, session: Session) -> Evidence:
    """The statistics for a fit that stopped at its convex start: those of the fit it would have led to."""
    model, found = likeliest(model, session)
    space, statistics, _, _ = assess(model, found.point, session)
    return Evidence(space, **statistics or {})

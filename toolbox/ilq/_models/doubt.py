"""How far a prediction may be off because the plant is known only by its pages."""

import numpy as np

from ilq._arrays import Array, norm
from ilq._lq.realisation import realise, rival
from ilq._lq.system import Plant
from ilq._models.model import Model, on_plant
from ilq._models.precision import apparent
from ilq._optim.objective import Point

FEWEST_DIGITS = 4  # Pages with fewer are more often a design's own round numbers than a rounded log.


def page_error(model: Model, point: Point) -> float:
    """The doubt in the weighted prediction from what a continuous plant does between its pages."""
    given = model.params.given
    return _moved(model, point, rival(given)) if given.interpolated and given.varies else 0.0


def rounding_error(model: Model, point: Point) -> float:
    """The doubt from pages that look rounded. That breaks what ties them together."""
    given = model.params.given
    followed = given.bends is not None and not given.interpolated
    if not given.paged or followed or (stated := given.stated) is None or model.params.limit is not None:
        return 0.0
    random = np.random.default_rng(0)
    A, B = (X + _rounding(X) * random.choice([-1, 1], X.shape) for X in stated[:2])
    if np.array_equal(A, stated.A) and np.array_equal(B, stated.B):
        return 0.0
    return _moved(model, point, realise(stated._replace(A=A, B=B), given.timed, model.params.t))


def _moved(model: Model, point: Point, plant: Plant) -> float:
    other = on_plant(model, plant).evaluate(point.theta)
    return model.scale if other is None else norm(other.misfit - point.misfit)


def _rounding(pages: Array) -> Array | float:
    """That of the entries which vary, if most of their values use up the digits that they show."""
    varying = (
        np.broadcast_to(np.ptp(pages, axis=0) > 0, pages.shape)
        if pages.ndim > 2
        else np.zeros(pages.shape, bool)
    )
    if not apparent(values := pages[varying & (pages != pages.round())]):
        return 0.0
    allowance = apparent(values := np.unique(values))[0].allowance
    units = np.round(values / (2 * allowance))
    if np.abs(units).max() < 10 ** (FEWEST_DIGITS - 1) or (units % 10 != 0).mean() <= 0.5:
        return 0.0
    return np.asarray(varying * np.interp(pages, values, allowance))

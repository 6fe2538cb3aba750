"""When a Jacobian, the costly part of a step, may serve for another."""

from dataclasses import replace

from ilq._arrays import NEGLIGIBLE, norm
from ilq._optim.objective import SMALL_MISFIT, Jacobian, Objective, Point
from ilq._optim.quadratic import Quadratic

# An old Jacobian that claims to explain this many times the misfit no longer fits.
STALE = 1.5
SETTLING = 0.2  # A fit is settling once a good step removes less than this fraction of the sum of squares.
HARDLY_MOVED = 0.03  # The factor still fits if the prediction moved by under this fraction of the data.
DIGIT = 0.99  # A step that removes this fraction gains a digit.
COLLAPSE = 0.998  # One that removes this much had a Jacobian as good as exact.


class JacobianPolicy:
    """The Gauss-Newton model for each step, from the cheapest Jacobian that will do.

    While the misfit collapses, the whole Jacobian is kept, as in the ``chord`` method. Once the prediction
    hardly moves, its factor is kept and only the gradient renewed. Otherwise it is made ``fresh``: by QR if
    ``precise``, and else from J'J.
    """

    def __init__(self, objective: Objective, nearby: Jacobian | None) -> None:
        self.objective, self.jacobian, self.fresh, self.chord = objective, nearby, False, nearby is not None
        self.precise = objective.count <= 2 * objective.params.size
        self.latest = nearby.quadratic if nearby else None

    def model_at(self, point: Point) -> Quadratic:
        if not self.fresh and (reused := self._reused(point)) is not None:
            return reused
        if not self.fresh or self.jacobian is None:
            self.jacobian = self.latest = None  # Its memory is free for the next.
            self.jacobian, self.fresh, self.chord = self.objective.linearise(point, self.precise), True, False
            self.latest = self.jacobian.quadratic
        return self.jacobian.quadratic

    def _reused(self, point: Point) -> Quadratic | None:
        old = self.jacobian
        if self.chord and old is not None and old.renewed is not None:
            return old.renewed(point.misfit)
        if self.precise or old is None or old.adjoint is None or old.adjoint_at is None:
            return None
        adjoint = old.adjoint if self.chord else old.adjoint_at(point)
        self.jacobian = replace(old, adjoint=adjoint)
        quadratic = old.quadratic.with_gradient(adjoint(point.misfit), point.size**2)
        return quadratic if norm(quadratic.c) <= STALE * point.size else None

    @property
    def well_conditioned(self) -> bool:
        """If so, a step at a tiny misfit lands on the minimum, and leaves only the model's own error."""
        return self.jacobian is not None and self.jacobian.quadratic.well_conditioned

    def sharpened(self, misfit: float, reduction: float) -> bool:
        """Turn to QR if a small misfit has stopped falling fast; say whether that has just happened."""
        if self.precise or self.chord or reduction >= DIGIT or not NEGLIGIBLE < misfit < SMALL_MISFIT:
            return False
        self.precise, self.fresh = True, False
        return True

    def update(self, before: Point, after: Point, reduction: float, good: bool) -> None:
        """Decide what to keep after a step with this ``reduction``. A fresh Jacobian outlasts a rejection."""
        if after is before and self.fresh:
            return
        scale = self.objective.scale
        settling = good and reduction < SETTLING and after.size > SMALL_MISFIT * scale
        self.fresh, self.chord = False, reduction > COLLAPSE
        if not (self.chord or (settling and norm(after.misfit - before.misfit) < HARDLY_MOVED * scale)):
            self.jacobian = None

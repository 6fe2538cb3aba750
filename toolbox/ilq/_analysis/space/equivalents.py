"""The geometry of the costs that share a fitted cost's gain, worked out only as far as it is asked for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilq._analysis.space.directions import null_directions, sized, spectrum
from ilq._analysis.space.slices import Slice
from ilq._arrays import Array, kernel, norm
from ilq._models.doubt import page_error, rounding_error
from ilq._models.model import Model
from ilq._optim.centre import Centre, firm_centre, rounded
from ilq._optim.faces import Face, diagonal_frames, find_face
from ilq._optim.lmi import ENTRY_ERROR, Lmi, least_margin
from ilq._optim.objective import Point
from ilq._optim.quadratic import Quadratic
from ilq._optim.session import Session
from ilq._weights.parametrisation import Parametrisation

# An eigenvalue of a weight, relative to its diagonal, that is taken for zero.
ZERO = 1e-7
# A selected cost keeps a free R this far from singular, unless the fitted one is nearer.
R_MARGIN = 1e-4
LEAST_DIAGONAL = 1e-2  # A smaller fraction of a weight's largest diagonal entry is not scaled up further.
COARSEST_ZERO = 3e-3  # Uniqueness is tried once more with a zero as large as the doubt, up to this.
GENEROUS = 10.0  # A bound on an error is this many times its estimate.
SLACK = 1e-10  # Where no face is found, the LMIs are widened by this fraction of the weights' size.
BLURRED_ZERO = 1e-6  # Errors in the data raise ZERO up to this.
CLEAR = 1e-3  # A larger eigenvalue needs no second look.
ROOTED, ROOTED_ZERO = 1e3, 1e-4  # After a reduction, zero is this many times the doubt's root, up to a limit.
UNSEEN = 1e-8  # At the weights' own size, a direction that moves the data by less is not seen at all.
MAGNIFIED = 1e-3  # An unknown R magnifies that error, up to this.


@dataclass(frozen=True, eq=False)
class Equivalents:
    """The set through ``point``, a minimum of ``model``.

    ``noise`` is the standard deviation of the model's weighted data, where the user gave it, and ``nearby``
    a Jacobian that the fit left.
    """

    model: Model
    point: Point
    session: Session
    noise: float | None = None
    nearby: Quadratic | None = None

    @property
    def params(self) -> Parametrisation:
        return self.model.params

    @cached_property
    def directions(self) -> Array:
        scale = self.model.scale
        blur = GENEROUS * self.blur / scale
        same = null_directions(
            self.params, self.point.theta, blur, lambda: (self.nearby or self.jacobian).R / scale
        )
        if not self.model.anticipates or not same.size:
            return same
        # Costs with one gain can still anticipate a reference differently.
        axes = sized(same, self.sizes)
        return np.linalg.qr(axes @ kernel(self.jacobian.R @ axes, max(GENEROUS * UNSEEN, blur) * scale))[0]

    @cached_property
    def coarseness(self) -> float:
        """The doubt in the weighted prediction from what the plant does between its pages."""
        return page_error(self.model, self.point)

    @cached_property
    def blur(self) -> float:
        """That doubt, or the one from any rounding of the pages."""
        return max(self.coarseness, rounding_error(self.model, self.point))

    @cached_property
    def sizes(self) -> Array:
        return self.params.magnitudes(self.point.theta)

    @cached_property
    def jacobian(self) -> Quadratic:
        return self.model.linearise(self.point, True).quadratic

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """How far the data move, and along which changes of θ, when the weights change by their own size."""
        return spectrum(self.jacobian.R, self.directions, self.sizes)

    @property
    def seen(self) -> int:
        """How many directions of the spectrum, from the first, move the data."""
        return int((self.spectrum[0] > max(UNSEEN * self.model.scale, GENEROUS * self.blur)).sum())

    @cached_property
    def level(self) -> float:
        """The noise in each weighted datum: as given, or as the misfit shows it."""
        return self.noise or self.point.size / math.sqrt(max(self.model.count - self.seen, 1))

    @cached_property
    def weak(self) -> Array:
        """The changes of θ, as columns, that noise or round-off hides even at the weights' own size."""
        values, vectors = self.spectrum
        params, error = self.params, UNSEEN
        if not params.R_known:
            # R's inverse magnifies the Jacobian's error, which in R's own columns is the integrator's.
            error *= GENEROUS if params.sampled else 1
            error /= min(params.least_R(self.point.theta), 1.0)
        return vectors[
            :, values <= max(self.level, GENEROUS * self.blur, min(error, MAGNIFIED) * self.model.scale)
        ]

    @cached_property
    def error(self) -> float:
        """A generous bound on the error of the weighted data."""
        # The forward solve's own round-off, which a fit can match by luck.
        nudged = self.model.evaluate(self.point.theta * (1 + ENTRY_ERROR))
        rounding = 0.0 if nudged is None else norm(nudged.misfit - self.point.misfit)
        return GENEROUS * max(self.point.size, self.level, self.blur, rounding)

    @cached_property
    def doubt(self) -> float:
        """A generous bound on the relative error of the weights, outside the weak directions."""
        seen = self.spectrum[0][: len(self.spectrum[0]) - self.weak.shape[1]]
        return self.error / float(seen.min(initial=np.inf))

    @cached_property
    def face(self) -> Face:
        return self.face_at(float(np.clip(self.doubt, ZERO, BLURRED_ZERO)))

    @cached_property
    def _axes(self) -> Array:
        """The directions, each as long as the weights are large."""
        return sized(self.directions, self.sizes)

    def face_at(self, zero: float) -> Face:
        """The set's own affine hull and a point well inside it, if eigenvalues under ``zero`` are 0."""
        lmis, theta, directions = self.params.lmis, self.point.theta, self._axes
        frames, clear = diagonal_frames(lmis, theta, LEAST_DIAGONAL), max(zero, CLEAR)
        start = theta, directions
        on_edge = least_margin([lmi.framed(frames[lmi.name]) for lmi in lmis], theta) <= clear
        if on_edge and directions.size and self._centre and self._centre.hidden_by(frames, clear):
            origin, frames = theta + directions @ self._centre.v, self._centre.frames(frames)
            local = [lmi.along(origin, directions).framed(frames[lmi.name]) for lmi in lmis]
            start = origin, directions @ rounded(local)
        later = min(ROOTED_ZERO, ROOTED * np.sqrt(self.doubt + ENTRY_ERROR))
        face = find_face(lmis, *start, self.session, frames, zero=zero, clear=clear, later=later)
        hidden = face.certificate is not None and self.params.crossed_freely
        if not hidden and (face.margin > 0 or not face.directions.size):
            return face
        # The ranks were misjudged, or led out of the LMIs; so no direction is ruled out.
        widened = [lmi.shifted(SLACK * self.sizes.max()).along(theta, directions) for lmi in lmis]
        return Face(theta, directions, widened, 0.0, None, doubtful=True)

    @cached_property
    def _centre(self) -> Centre | None:
        """The set's analytic centre along its axes, and which of the eigenvalues there are real."""
        lmis, theta, (values, vectors) = self.params.lmis, self.point.theta, self.spectrum
        error = max(self.error, ENTRY_ERROR * self.model.scale)
        changes = (vectors * (error / np.maximum(values, error))).T
        round_off = [GENEROUS * lmi.round_off(theta) for lmi in lmis]
        errors = [
            np.concatenate([lmi.change(changes), np.diag(noise)[None]])
            for lmi, noise in zip(lmis, round_off, strict=True)
        ]
        return firm_centre([c.widened(theta).along(theta, self._axes) for c in lmis], errors, round_off)

    def is_unique(self, observed: bool) -> bool | None:
        """Whether the set is one cost; the errors of an ``observed`` gain may blur its ranks."""
        if self.params.crossed_freely:
            return False
        face = self.face
        if face.doubtful or not face.directions.size:
            return None if face.doubtful or self.weak.size else True
        # Each reduction takes the square root of what error there was.
        doubt = max(self.doubt * observed, COARSEST_ZERO * (face.certificate is not None))
        if doubt <= max(face.margin, ZERO):
            return False
        blunt = self.face_at(min(doubt, COARSEST_ZERO))
        return False if blunt.directions.size and not blunt.doubtful else None

    def definite(self, lmi: Lmi) -> Lmi:
        """R's LMI with the margin that a selection keeps; any other LMI as it is."""
        if lmi.name != "R":
            return lmi
        return lmi.shifted(-min(R_MARGIN, float(np.linalg.eigvalsh(lmi.at(self.point.theta))[0]) / 2))

    @cached_property
    def slice(self) -> Slice:
        """The set along its directions. Its LMIs are widened by round-off, so that it needs no interior."""
        params, theta = self.params, self.point.theta
        lmis = [self.definite(lmi).widened(theta).along(theta, self.directions) for lmi in params.lmis]
        slack = tuple(lmi.round_off(theta) for lmi in params.lmis)
        return Slice(params, self.session, theta, self.directions, lmis, slack)

    @cached_property
    def face_slice(self) -> Slice:
        """The set along its face, in which it has an interior."""
        face, lmis = self.face, [*self.face.lmis]
        if not face.directions.size:
            return Slice(self.params, self.session, self.point.theta, face.directions, [])
        if (R := next((lmi for lmi in self.params.lmis if lmi.name == "R"), None)) is not None:
            margin = self.definite(R).along(face.origin, face.directions)
            lmis += [margin] if np.linalg.eigvalsh(margin.constant)[0] > 0 else []
        return Slice(self.params, self.session, face.origin, face.directions, lmis)

    def nearest(self, target: Array, importance: Array | float = 1.0) -> Array:
        """The θ of the member whose entries, in natural units, are nearest to the user's ``target``."""
        return self.slice.nearest(target, importance / self.params.natural)[0].origin

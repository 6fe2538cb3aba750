"""The two noises of the Kalman model, and their joint estimate with the weights by Fisher's scoring.

A variance can be wrong by many powers of ten, or be zero, and a step that takes it to zero too soon is fatal.
So the optimiser works in rounds. In each, the covariances may fall only so far, and are scaled by their
information.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ilq._arrays import BREAKDOWN, ROUND_OFF, TINY, Array, symmetric
from ilq._lq.system import Plant
from ilq._optim.levenberg_marquardt import NO_JACOBIAN, refine
from ilq._optim.lmi import Lmi, Spectrahedron, graded_eigh
from ilq._optim.objective import Jacobian, Minimum, Point, Stop
from ilq._optim.session import Session
from ilq._weights.known import Known, is_scale_free
from ilq._weights.parametrisation import parametrise
from ilq._weights.units import Units

if TYPE_CHECKING:
    from ilq._models.kalman import Kalman

DEEPEST_FALL = 1e-3  # The fraction of itself to which a covariance may fall in one round.
# A channel's own noise keeps this share of its innovations, so that those have an inverse.
LEAST_SHARE = 1e-8
MAX_ROUNDS, ROUND_STEPS = 25, 12
# A round that lowers the deviance by less is the last; or the second, if it converged.
SETTLED, NEARLY_SETTLED = 0.02, 2.0
FACE = 1e-13  # At a unit diagonal, W is zero along an eigenvector with a smaller value.
# For a start: the variance that the process adds in one step, as multiples of the measurements' own.
RATIOS = (1e-3, 3e-2, 1.0, 30.0)
PLAUSIBLE = 2.0  # Covariances are guessed anew if the white innovations' variance is off by this factor.

UNSETTLED = Stop(False, "The noise levels and the cost did not settle together.")


@dataclass(frozen=True, eq=False)
class Covariances:
    """``W`` and each channel's variance ``V``, in the user's units.

    W may change along the stack ``directions``, which keeps what is ``known`` of it. ``guessed`` says that
    they have not yet been fitted.
    """

    known: Known
    W: Array
    directions: Array
    V: Array
    guessed: bool = True

    @classmethod
    def of(cls, known: Known, sizes: Array, V: Array, session: Session) -> "Covariances":
        """With a W well inside what is known, whose diagonal is about the square of ``sizes``."""
        n = len(sizes)
        # W is to the filter what Q is to a regulator, so it has the same admissible set.
        weights = {"Q": known, "R": Known(np.ones((1, 1))), "N": Known(np.zeros((n, 1)))}
        units = Units(np.exp2(-np.round(np.log2(sizes))), np.ones(1), 1.0, 1.0)
        params = parametrise(
            Plant(np.zeros((n, n)), np.zeros((n, 1)), 0.0), units, None, weights, session.fork()
        )
        return cls(known, params.user_cost(params.centre).Q, params.layout.cost(params.user_changes()).Q, V)


def guessed(model: "Kalman", point: Point, session: Session) -> tuple["Kalman", Point]:
    """The likeliest of the present covariances and some plain ones, each at its best scale."""
    records, params, n = model.records, model.params, model.params.plant.n
    errors = np.where(model.weight > 0, model.errors(point), np.nan)
    # White noise has second differences of six times its variance, and a square's median is about half its
    # mean.
    bends = [own[~np.isnan(own)] for own in np.diff(errors, 2, axis=0).T]
    V = np.array([np.median(own**2) / 3 if len(own) else 0 for own in bends])
    V = np.where(V > 0, V, (np.nan_to_num(errors) ** 2).mean(0)) + (ROUND_OFF * records.sizes) ** 2
    lengths = model.loop.course.lengths[1:] * (1 if params.given.hold is None else params.given.dt)
    step = float(np.median(lengths)) if len(lengths) else 1.0
    sizes = params.units.state * np.median(
        np.sqrt(V[: records.outputs] / step) / np.linalg.norm(model.reader[: records.outputs, :n], axis=1)
    )
    found = [(model, point)]
    for ratio in RATIOS[: 1 if model.covariances.known.fixed else None]:
        other = model.at(
            covariances=Covariances.of(model.covariances.known, sizes * np.sqrt(ratio), V, session)
        )
        found += [(other, own)] if (own := other.evaluate(point.theta)) else []
    best, point = min(found, key=lambda pair: _rescaling(*pair)[1])
    noise, factor = best.covariances, _rescaling(best, point)[0]
    scaled = best.at(covariances=replace(noise, W=noise.W * factor, V=noise.V * factor))
    return (scaled, own) if factor != 1 and (own := scaled.evaluate(point.theta)) else (best, point)


def _rescaling(model: "Kalman", point: Point) -> tuple[float, float]:
    """The best common factor on the covariances, if nothing known fixes it, and the deviance after that."""
    solved, sigma = point.solved, model.records.sigma[model.weight > 0]
    if not is_scale_free({"W": model.covariances.known}) or not np.isnan(sigma).all() or solved.count < 1:
        return 1.0, solved.deviance
    factor = max(solved.squares / solved.count, ROUND_OFF)
    return factor, solved.deviance + solved.count * np.log(factor) + solved.squares * (1 / factor - 1)


@dataclass(frozen=True, eq=False)
class _Round:
    """The objective in θ and then the scaled changes of the covariances, from a ``start`` of ``model``."""

    model: "Kalman"
    start: Point

    @property
    def scale(self) -> float:
        return self.model.scale

    @property
    def count(self) -> int:
        return self.model.count

    @cached_property
    def _first(self) -> tuple[Array, Array]:
        return self.model.information(self.start)

    @cached_property
    def _units(self) -> Array:
        """For each parameter; a unit of a covariance changes the innovations' by about their own size."""
        size, noise = self.model.params.size, self.model.covariances
        seen = np.linalg.norm(self._first[0][:, size:], axis=0) / np.sqrt(max(self.count, 1))
        spread = np.sqrt(noise.W.diagonal()) + TINY**0.5
        own = np.append(
            np.abs(noise.directions / spread / spread[:, None]).max((1, 2), initial=0),
            1 / noise.V[self.model.unknown],
        )
        return np.append(np.ones(size), 1 / np.maximum(seen, LEAST_SHARE * own))

    @cached_property
    def params(self) -> Spectrahedron:
        weights, noise, unknown = self.model.params, self.model.covariances, self.model.unknown
        first, lmis = weights.size + len(noise.directions), [*weights.lmis]
        if len(noise.directions):
            values, vectors = graded_eigh(noise.W)
            frame = vectors[:, values > FACE] / np.sqrt(values[values > FACE])
            stack = frame.T @ noise.directions @ frame * self._units[weights.size : first, None, None]
            lmis.append(
                _modest(Lmi((1 - DEEPEST_FALL) * np.eye(frame.shape[1]), stack, slice(weights.size, first)))
            )
        for k, (variance, floor) in enumerate(
            zip(noise.V[unknown], _floors(self.model, self.start)[unknown], strict=True)
        ):
            room = max(min(variance * (1 - DEEPEST_FALL), variance - floor), LEAST_SHARE * floor)
            lmis.append(
                _modest(
                    Lmi(
                        np.array([[room]]),
                        self._units[first + k].reshape(1, 1, 1),
                        slice(first + k, first + k + 1),
                    )
                )
            )
        return Spectrahedron(lmis, np.pad(weights.centre, (0, len(self._units) - weights.size)))

    @property
    def origin(self) -> Point:
        return replace(
            self.start, theta=np.pad(self.start.theta, (0, len(self._units) - len(self.start.theta)))
        )

    def split(self, theta: Array) -> tuple["Kalman", Array]:
        """The model at the covariances in these parameters, and the weights' own."""
        noise, size = self.model.covariances, self.model.params.size
        of_W, of_V = np.split((theta * self._units)[size:], [len(noise.directions)])
        V = noise.V.copy()
        V[self.model.unknown] += of_V
        W = symmetric(noise.W + np.tensordot(of_W, noise.directions, 1))
        return self.model.at(covariances=replace(noise, W=W, V=V, guessed=False)), theta[:size]

    def evaluate(self, theta: Array) -> Point | None:
        model, own = self.split(theta)
        return None if (point := model.evaluate(own)) is None else replace(point, theta=theta)

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        model, own = self.split(point.theta)
        R, gradient = (
            self._first if point.solved is self.start.solved else model.information(replace(point, theta=own))
        )
        return Jacobian(model.quadratic(point, R * self._units, gradient * self._units))


def _modest(lmi: Lmi) -> Lmi:
    """The same LMI, scaled so that a unit step changes it by at most about one."""
    sizes = lmi.constant.diagonal() + np.abs(lmi.stack.diagonal(axis1=1, axis2=2)).max(0)
    return replace(lmi.framed(np.diag(sizes**-0.5)), frame=None)


def _floors(model: "Kalman", point: Point) -> Array:
    """The least variance of each channel; a power of ten, so that it stays put from round to round."""
    least = np.maximum(LEAST_SHARE * point.solved.spread, (model.accuracy * model.records.sizes / 10) ** 2)
    return np.asarray(10 ** np.floor(np.log10(least)))


def score(model: "Kalman", point: Point, session: Session) -> tuple["Kalman", Minimum]:
    """The likeliest weights and covariances that descent reaches from ``point``."""
    ratio = point.solved.squares / max(point.solved.count, 1)
    if not model.given and (model.covariances.guessed or not 1 / PLAUSIBLE < ratio < PLAUSIBLE):
        model, point = guessed(model, point, session)
    response, stop = model.response, UNSETTLED
    for _ in range(MAX_ROUNDS):
        try:
            with np.errstate(all="ignore"):
                model, point, last = _one_round(model, point, session)
        except BREAKDOWN:
            last = NO_JACOBIAN
        if last is not None:
            stop = last
            break
    # Starts are compared with the response of the first held, so that none gains by hiding a state.
    same = model.at(response=response)
    shared = None if response is None else same.evaluate(point.theta)
    return (model, Minimum(point, stop)) if shared is None else (same, Minimum(shared, stop))


def _one_round(model: "Kalman", point: Point, session: Session) -> tuple["Kalman", Point, Stop | None]:
    """The model and the point after it, and why to stop if no more is needed."""
    if model.unbiased and (start := (held := model.held_at(point)).evaluate(point.theta)):
        model, point = held, start
    objective = _Round(model, point)
    found = refine(objective, objective.origin, session, max_steps=ROUND_STEPS)
    gain, own = (
        point.solved.deviance - found.point.solved.deviance,
        objective.params.lmis[len(model.params.lmis) :],
    )
    # Near its bound, an LMI has lost most of what it had. A further fall gains about that fraction again.
    free = all(np.linalg.eigvalsh(lmi.at(found.point.theta) - 0.1 * lmi.constant)[0] > 0 for lmi in own)
    done = gain < SETTLED or (found.converged and ((free and not model.unbiased) or gain < NEARLY_SETTLED))
    model, theta = objective.split(found.point.theta)
    return model, replace(found.point, theta=theta), found.stop if done else None

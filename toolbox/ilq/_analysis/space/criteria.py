"""The criteria for a member that are semidefinite programs, and the rounds that take one to its minimum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ilq._analysis.space.equivalents import LEAST_DIAGONAL
from ilq._analysis.space.slices import MAX_ROUNDS, REACHED, Slice
from ilq._arrays import EPS, NEGLIGIBLE, Array
from ilq._errors import SolverError
from ilq._optim.centre import rounded
from ilq._optim.lmi import Lmi, graded_eigh, problem_over, whitening
from ilq_solvers import Affine, Builder
from ilq_solvers._least_squares import inside, pull_inside

# Under this fraction of the weights' size a criterion is zero, as nearly as a solver's steps can make it.
ZERO = 1e-11
SINGULAR = 1e-7  # An eigenvalue of Q that is taken for 0, at a diagonal scaled as for a face.
CONFIRMED = 10 * REACHED  # Two rounds that agree to this have reached the minimum.
NEARLY_ZERO = 100.0  # Rounds that do not agree still do, within this many times what is as good as 0.
# A round starts back from the last answer by its ratio to the value before, within these fractions of the
# way.
BACK = (1e-4, 0.5)
STEP_SCALE = 1e-3  # A step's length is scaled by this, to suit the solver.
TIE_BREAK = 1e-4  # Its price, and a second criterion's: on an unbounded set, ties would drift without end.


class Criterion(ABC):
    """A function of the entries, in the user's units, that is never negative."""

    name: str

    @abstractmethod
    def value(self, here: Slice) -> float:
        """At the slice's origin."""

    def zero(self, here: Slice) -> float:
        """The value that is as good as 0."""
        return 0.0

    @abstractmethod
    def solve(self, here: Slice) -> Array:
        """The v that minimises it, by one conic problem scaled to the origin."""


class Direct(Criterion):
    """One that is convex in the step itself."""

    @abstractmethod
    def objective(self, builder: Builder, v: Affine, here: Slice, slopes: Array) -> Affine:
        """The criterion as a fraction of its value at the origin."""

    def solve(self, here: Slice) -> Array:
        slopes = here.params.user_changes(here.directions)
        builder, v = problem_over(here.lmis, len(slopes), f"select {self.name}")
        builder.norm_le(STEP_SCALE * v, length := builder.variable())
        builder.minimize(self.objective(builder, v, here, slopes) + TIE_BREAK * length)
        return v.value(here.session.require(builder))


class LargestEigenvalue(Direct):
    name = "max_eig"

    def value(self, here: Slice) -> float:
        return float(np.linalg.eigvalsh(here.params.layout.cost(here.entries).Q)[-1])

    def zero(self, here: Slice) -> float:
        return ZERO * float(here.params.layout.cost(here.sizes).Q.max())

    def objective(self, builder: Builder, v: Affine, here: Slice, slopes: Array) -> Affine:
        place, size, bound = here.params.layout.places["Q"], self.value(here), builder.variable()
        builder.psd(
            bound * np.eye(len(place)) - v.combine(slopes[:, place] / size) - here.entries[place] / size
        )
        return bound


class Trace(Direct):
    name = "trace"

    def value(self, here: Slice) -> float:
        return float(here.entries[here.params.layout.diagonal].sum())

    def objective(self, builder: Builder, v: Affine, here: Slice, slopes: Array) -> Affine:
        diagonal = here.params.layout.diagonal
        return v @ np.asarray(slopes @ diagonal / self.value(here))


@dataclass(frozen=True, eq=False)
class OffDiagonal(Direct):
    """The absolute sum off the diagonals, with each entry multiplied by its ``importance``."""

    importance: Array
    name = "sparse"

    def _weights(self, here: Slice) -> Array:
        layout = here.params.layout
        return np.asarray(self.importance * layout.frobenius**2 * (~layout.diagonal))

    def value(self, here: Slice) -> float:
        return float(np.abs(here.entries) @ self._weights(here))

    def zero(self, here: Slice) -> float:
        return ZERO * float(here.sizes @ self._weights(here))

    def objective(self, builder: Builder, v: Affine, here: Slice, slopes: Array) -> Affine:
        weights = self._weights(here) / self.value(here)
        moving = np.abs(slopes * weights).max(axis=0) > NEGLIGIBLE
        entries = v @ (slopes * weights)[:, moving] + (here.entries * weights)[moving]
        bounds = builder.variable(int(moving.sum()))
        builder.nonneg(bounds - entries)
        builder.nonneg(bounds + entries)
        # Among equally sparse costs, the least.
        return bounds.sum() + TIE_BREAK * Trace().objective(builder, v, here, slopes)


@dataclass(frozen=True, eq=False)
class Condition(Criterion):
    """The condition number, less 1, of Q on the orthonormal ``frame``, beside R if that is not known."""

    frame: Array
    name = "cond"

    @classmethod
    def over(cls, here: Slice, definite: bool) -> "Condition":
        """On the range that all members' Q share; ``definite`` says that the set has an interior."""
        params = here.params
        Q = params.cost(here.origin).Q
        if definite and np.isnan(params.known["Q"].values).all() and params.lmis[0].constant.size >= Q.size:
            return cls(np.eye(len(Q)))
        scale = np.sqrt(np.maximum(np.diag(Q), LEAST_DIAGONAL * max(np.diag(Q).max(), 1.0)))
        values, vectors = np.linalg.eigh(Q / scale / scale[:, None])
        if values[0] > SINGULAR:
            return cls(np.eye(len(Q)))
        return cls(np.linalg.qr((vectors * (scale / params.units.state)[:, None])[:, values > SINGULAR])[0])

    def _blocks(self, here: Slice) -> list[tuple[Lmi, Array]]:
        """Each matrix, with the congruence that makes it the identity at the origin."""
        params, span = here.params, slice(0, here.directions.shape[1])
        base, slopes = map(params.layout.cost, (here.entries, params.user_changes(here.directions)))
        blocks = [Lmi(base.Q, slopes.Q, span).framed(self.frame)] if self.frame.size else []
        blocks += [] if params.R_known else [Lmi(base.R, slopes.R, span)]
        return [(block, _graded_whitening(block.constant)) for block in blocks]

    @staticmethod
    def _extremes(blocks: list[tuple[Lmi, Array]]) -> tuple[float, float]:
        least = min(float(np.linalg.norm(T, 2)) ** -2 for _, T in blocks)
        return least, max(float(np.linalg.norm(block.constant, 2)) for block, _ in blocks)

    def value(self, here: Slice) -> float:
        least, greatest = self._extremes(blocks) if (blocks := self._blocks(here)) else (1.0, 1.0)
        return greatest / least - 1

    def zero(self, here: Slice) -> float:
        return REACHED

    def solve(self, here: Slice) -> Array:
        """With s·X(v) as the unknown, I ⪯ s·X(v) ⪯ γI is an LMI."""
        builder, blocks = Builder("select cond"), self._blocks(here)
        least, greatest = self._extremes(blocks)
        w, s, ratio = builder.variable(here.directions.shape[1]), builder.variable(), builder.variable()
        for block, T in blocks:
            eye = np.eye(len(T))
            builder.psd(w.combine(block.framed(T).stack) + s * eye - least * T.T @ T)
            builder.psd(ratio * eye - (w.combine(block.stack) + s * block.constant) / greatest)
        for lmi in here.lmis:
            builder.psd(w.combine(lmi.stack) + s * lmi.constant)
        builder.norm_le(TIE_BREAK * w, s)
        builder.minimize(ratio)
        solution = here.session.require(builder)
        return w.value(solution) / s.value(solution)


def _graded_whitening(X: Array) -> Array:
    """A T with T'XT = I, accurate however the diagonal is graded."""
    values, vectors = graded_eigh(X)
    return np.asarray(vectors / np.sqrt(values.clip(EPS / 2)))


def minimise(criterion: Criterion, start: Slice) -> tuple[Slice, bool]:
    """The best member found, and whether it is the minimum.

    A solver's digits are relative to the value that it starts from, and the minimum may be orders below that.
    So the problem is posed again from near its answer, until that is confirmed.
    """
    best, least, here = start, criterion.value(start), start
    for done in range(MAX_ROUNDS):
        if least <= criterion.zero(best):
            return best, True
        try:
            v = criterion.solve(here)
        except SolverError:
            if not done:
                raise
            break
        v = pull_inside(here.lmis, v, 0 * v)
        before, value = least, criterion.value(found := here.moved(v))
        if value < least:
            best, least = found, value
        if done and abs(value - before) <= CONFIRMED * before:
            return best, True
        # As far back from the boundary as at most doubles the value.
        back = np.clip(value / criterion.value(here), *BACK)
        here = _rescaled(here.moved((1 - back) * v))
    return best, least <= NEARLY_ZERO * criterion.zero(best)


def _rescaled(here: Slice) -> Slice:
    """In coordinates in which the LMIs are the identity, and a unit step is at most the weights' size."""
    origin = np.zeros(here.directions.shape[1])
    if not inside(here.lmis, origin):
        return here
    lengths = np.linalg.qr(here.directions / here.params.magnitudes(here.origin)[:, None], mode="r")
    here = here.moved(origin, np.linalg.inv(lengths))
    here = replace(here, lmis=[lmi.framed(whitening(lmi.constant)) for lmi in here.lmis])
    return here.moved(origin, rounded(here.lmis))

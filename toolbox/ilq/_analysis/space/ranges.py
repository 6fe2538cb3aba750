"""How far each entry of the weights ranges over the costs whose gain is within an allowance."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from ilq._analysis.space.box import MAX_ROUNDS, Box, Linearised, Solved, worst_miss
from ilq._analysis.space.region import admissible_end
from ilq._arrays import Array, Index, norm
from ilq._errors import SolverError
from ilq._optim.centre import analytic_centre
from ilq._optim.extremes import ENDLESS, SHORT, farthest
from ilq._optim.lmi import whitening
from ilq._optim.objective import Point

# An end has settled when it moves by this fraction of its extent; it gets twice that to spare.
SETTLED = 0.01
# The linearisation has held if a forward solve departs from it by this fraction of the step.
AGREES = 1e-3
# A step towards an end is shortened until it stays within this multiple of the allowance.
TRUST = 1.5
# While the weights change by less than this fraction, so does R + B'PB, through which they act on the gain.
NEAR = 0.05
# Where the set is larger than this many times the weights, its centre is that of the part so near.
CENTRAL = 100.0
CREEP = 0.1  # An end has stopped creeping outwards when it moves by this fraction of its margin.
CIRCLE = 5  # Steps that circle an end on a curved edge each overshoot it, and come round within so many.


def ranges(boxes: list[Box], entries: Index) -> tuple[Array, Array, bool]:
    """The least and greatest of these entries over the boxes, in the user's units, and if all settled."""
    lower, upper, settled = zip(*(_Search(box).of(entries) for box in boxes), strict=True)
    return np.min(lower, axis=0), np.max(upper, axis=0), all(settled)


@dataclass(frozen=True, eq=False)
class _Search:
    """The search for the ends in a ``box`` whose start is inside, with the members ``visited`` so far."""

    box: Box
    visited: list[tuple[Point, Array]] = field(default_factory=list)

    @cached_property
    def _centred(self) -> Linearised:
        """The box at its start, in the coordinates in which it is roundest."""
        box, params = self.box, self.box.model.params
        local = box.linearise(box.start)
        lmis = [lmi.widened(local.origin).along(local.origin, local.axes) for lmi in params.lmis]
        wide = replace(local, lmis=lmis).moved(local.at, CENTRAL * np.eye(params.size))
        rows, misfit = wide.rows[box.working], wide.misfit[box.working]
        found = analytic_centre(wide.lmis, np.r_[rows, -rows], 1 + SHORT - np.r_[misfit, -misfit])
        if found is None:
            return local
        wide = wide.moved(*found)
        return replace(wide, lmis=[lmi.framed(whitening(lmi.constant)) for lmi in wide.lmis])

    def _at(self, point: Point, v: Array) -> Linearised:
        """The box linearised at another point, which lies at v in the same coordinates."""
        rows = self.box.jacobian(point)[0] @ self._centred.axes
        return replace(self._centred, rows=rows, misfit=point.misfit.ravel() + rows @ v, at=v)

    def of(self, entries: Index) -> tuple[Array, Array, bool]:
        """As ``ranges``; an end that does not settle is put as far out as the LMIs allow.

        Where R or B'PB varies over the set it need not be convex, so an end that the search for another has
        passed is sought again from there.
        """
        params, settled = self.box.model.params, True
        base = params.user_entries(self.box.start.theta)
        extents = np.zeros((2, len(base)))
        moving = entries[np.asarray(abs(params.basis).sum(axis=1))[entries] > 0]
        for again, entry, side in self.box.session.each([*product((False, True), moving.tolist(), (0, 1))]):
            sign, start = 2 * side - 1, None
            if again:
                reached = [
                    sign * (params.user_entries(point.theta) - base)[entry] for point, _ in self.visited
                ]
                if max(reached, default=0) <= extents[side, entry]:
                    continue
                start, extents[side, entry] = self.visited[int(np.argmax(reached))], max(reached)
            try:
                extents[side, entry] = max(extents[side, entry], self._extent(entry, sign, start))
            except SolverError:
                extents[side, entry], settled = (
                    sign * (admissible_end(self.box.model, entry, sign, self.box.session) - base[entry]),
                    False,
                )
        lower, upper = base - extents[0], base + extents[1]
        lower = np.where(params.layout.diagonal, lower.clip(0), lower)
        return lower[entries], upper[entries], settled

    def _extent(self, entry: int, sign: int, start: tuple[Point, Array] | None) -> float:
        """How far the entry can move from the box's start to this side; a search may ``start`` elsewhere."""
        box, params = self.box, self.box.model.params
        point, local = (box.start, self._centred) if start is None else (start[0], self._at(*start))
        slope, sizes = sign * local.slopes[:, entry], params.magnitudes(box.start.theta)
        if not (length := norm(slope)):
            return 0.0
        offset = sign * (params.user_entries(local.origin) - params.user_entries(box.start.theta))[entry]
        linear, extents = params.R_known and not params.plant.discrete, [np.inf]
        for _ in range(MAX_ROUNDS):
            value, v, _ = box.solve(local, partial(self._farthest, local, slope / length))
            extents.append(extent := max(offset + value * length, 0.0))
            if extent > ENDLESS * sizes.max() * params.natural[entry]:
                return np.inf
            margin = 2 * (SETTLED * extent + SHORT * length)
            # An end that still creeps outwards may go far.
            if v is None or (
                slope @ (v - local.at) <= margin and -margin <= extent - extents[-2] <= CREEP * margin
            ):
                return extent + margin
            # Just short of the end, where a pole may be marginal and the Jacobian infinite.
            aim = v + SETTLED * (local.at - v)
            last, (point, at) = point, box.step(local, aim, TRUST)
            if not linear and worst_miss(point) <= 1 + SETTLED:
                self.visited.append((point, at))
            surprise = np.abs(point.misfit.ravel() - local.misfit + local.rows @ aim).max()
            near = linear or np.abs((point.theta - last.theta) / sizes).max() < NEAR
            if near and surprise <= AGREES * np.abs(point.misfit - last.misfit).max():
                return extent + margin
            local = self._at(point, at)
        if max(extents[-CIRCLE:]) <= max(extents[-2 * CIRCLE : -CIRCLE]) + CREEP * margin:
            return max(extents[-2 * CIRCLE :]) + margin
        raise SolverError("The end of a range did not settle.")

    def _farthest(self, local: Linearised, direction: Array, working: Index) -> Solved:
        within = partial(local.constrain, working, 1.0)
        return Solved(*farthest(direction, local.lmis, self.box.session, within))

"""The convex start for recorded motion: the costate equation, which is linear in the weights.

It is imposed in weak form. Along optimal motion z = (x, u), every variation δz that obeys the plant and
starts at zero has ∫ δz'Wz dt + δx(T)'λ(T) = 0, with λ(T) = F x(T) at the end of a finite horizon and
unknown anywhere else. The variations are the responses to polynomial inputs under a stabilising gain, so
they stay moderate on an unstable plant. The same responses, fitted to the samples, give z where it is
noisy or was not recorded.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legint, legvander

from ilq._arrays import BREAKDOWN, DEPENDENT, Array, Index, norm
from ilq._lq.system import Plant
from ilq._models.motion import MotionModel, nested_fit
from ilq._optim.convex import Convex, solve_convex
from ilq._optim.quadratic import compress
from ilq._optim.session import Session
from ilq_solvers._least_squares import triangular

# Polynomials for the inputs and for the states, over one stretch of a trial.
INPUT_TERMS, STATE_TERMS = 24, 40
# A stretch spans at most this much oscillation, in radians, unless that leaves it too few samples.
PHASE, FEWEST_SAMPLES = 20.0, 30


@dataclass(frozen=True, eq=False)
class _Responses:
    """Motions over a stretch, as columns: from each first state, then under each polynomial and input.

    The cost of a motion is Σ z'Wz over the first axis of ``Z`` (terms, n + m, columns), which holds the
    steps if discrete, and else the coefficients of orthonormal polynomials. ``end`` is the last state.
    """

    Z: Array
    end: Array
    length: float
    closing: Array | None

    def at(self, clock: Array) -> Array:
        if self.closing is not None:
            return np.concatenate([self.Z, self.closing[None]]).take(clock.astype(int), axis=0)
        values = _legendre(clock / self.length, STATE_TERMS) / np.sqrt(self.length)
        return np.tensordot(values, self.Z, 1)


def costate_fit(model: MotionModel, reader: Array, session: Session) -> Convex | None:
    """The weights that best satisfy the equation; ``reader`` maps (x, u) to the recorded channels."""
    params, records, gain = model.params, model.records, model.rough / model.params.units.gain
    plant, n, m = params.plant, params.plant.n, params.plant.m
    responses = lru_cache(8)(lambda length: _responses(plant, gain, length))
    energy = []

    def blocks() -> Iterator[tuple[Array, Array]]:
        for rows, last in _stretches(model, gain):
            clock, weight = records.clock[rows] - records.clock[rows[0]], model.weight[rows]
            basis, seen = responses(float(clock[-1])), weight > 0
            design = (reader[model.columns] @ basis.at(clock))[seen] * weight[seen, None]
            if seen.sum() <= n or not np.isfinite(design).all():
                continue
            width = design.shape[1]
            fit = nested_fit(design, (model.data[rows] * weight)[seen], range(n, width + 1, m))
            z, x_end = basis.Z[..., : len(fit)] @ fit, basis.end[:, : len(fit)] @ fit
            tested = slice(n, min(max(len(fit), 3 * n + m), width))
            tests, ends = basis.Z[..., tested], basis.end[:, tested].T
            moments = tests.transpose(2, 1, 0) @ z
            outer = ends[:, :, None] * x_end * (last and records.finite)
            block = np.concatenate([params.columns.slopes(moments, outer), ends], 1)
            # Orthonormal variations make each row's residual an error of the motion itself.
            flat = np.concatenate([tests.reshape(-1, len(ends)), np.sqrt(params.units.terminal) * ends.T])
            block, ends = np.split(np.linalg.solve(triangular(flat).T, block), [-n], axis=1)
            if not (last and records.finite):
                left, sizes, _ = np.linalg.svd(ends)
                block = left[:, int((sizes > DEPENDENT * sizes[0]).sum()) :].T @ block
            energy.append(norm(z))
            yield block.T, -block @ params.offset[params.active]
        yield np.zeros((len(params.active), 1)), np.zeros(1)

    try:
        quadratic = compress(blocks(), params.active_basis, True)
    except BREAKDOWN:
        return None
    if not quadratic.R.any():
        return None
    return solve_convex(params, quadratic, norm(np.array(energy)), session, "costate equation")


def _stretches(model: MotionModel, gain: Array) -> Iterator[tuple[Index, bool]]:
    """The rows of pieces of trials that polynomials can follow, and whether each ends its trial."""
    plant, records = model.params.plant, model.records
    poles = np.linalg.eigvals([plant.A, plant.A - plant.B @ gain]).ravel().astype(complex)
    poles = np.log(poles[poles != 0]) if plant.discrete else poles
    frequency = np.abs(poles.imag[np.abs(poles.real) < np.abs(poles.imag)]).max(initial=0)
    for part in records.trials():
        samples = part.stop - part.start
        pieces = int(
            min(records.clock[part.stop - 1] * frequency // PHASE + 1, max(samples // FEWEST_SAMPLES, 1))
        )
        cuts = np.linspace(part.start, part.stop - 1, pieces + 1).round().astype(int)
        for start, stop in pairwise(cuts):
            if records.clock[stop] > records.clock[start]:
                yield np.arange(start, stop + 1), stop == cuts[-1]


def _legendre(s: Array, terms: int) -> Array:
    """The orthonormal polynomials on [0, 1], at ``s``."""
    return np.asarray(legvander(2 * s - 1, terms - 1) * np.sqrt(2 * np.arange(terms) + 1))


@cache
def _integral() -> Array:
    """Integration from 0, on their coefficients."""
    sizes = np.sqrt(2 * np.arange(STATE_TERMS) + 1)
    return np.asarray(legint(np.diag(sizes), lbnd=-1, scl=0.5)[:-1] / sizes[:, None])


def _responses(plant: Plant, gain: Array, length: float) -> _Responses:
    n, m, closed = plant.n, plant.m, plant.A - plant.B @ gain
    if plant.discrete:
        steps = int(length)
        shapes = np.linalg.qr(_legendre((np.arange(steps) + 0.5) / steps, min(steps, INPUT_TERMS)))[0]
    else:
        shapes = np.eye(STATE_TERMS, INPUT_TERMS)
    v = np.pad(np.kron(shapes, np.eye(m)), ((0, 0), (n, 0))).reshape(len(shapes), m, -1)
    drive, start = plant.B @ v, np.eye(n, v.shape[2])
    if plant.discrete:
        x = np.concatenate([start[None], drive])
        for k in range(len(v)):
            x[k + 1] += closed @ x[k]
        Z = np.concatenate([x[:-1], v - gain @ x[:-1]], 1)
        return _Responses(Z, x[-1], length, np.concatenate([x[-1], -gain @ x[-1]]))
    forced = length * np.tensordot(_integral(), drive, 1)
    forced[0] += start
    system = np.eye(STATE_TERMS * n) - length * np.kron(_integral(), closed)
    x = np.linalg.solve(system, forced.reshape(len(system), -1)).reshape(forced.shape)
    end = np.tensordot(_legendre(np.ones(1), STATE_TERMS)[0], x, 1)
    return _Responses(np.sqrt(length) * np.concatenate([x, v - gain @ x], 1), end, length, None)

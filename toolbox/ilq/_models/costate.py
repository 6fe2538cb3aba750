"""The convex start for recorded motion: the costate equation, which is linear in the weights.

It is imposed in weak form. Along optimal motion z = (x, u), every variation δz that obeys the plant and
starts at zero has ∫ δz'Wz dt + δx(T)'λ(T) = 0, with λ(T) = F x(T) at the end of a finite horizon and
unknown anywhere else. The variations are the responses to polynomial inputs under a stabilising gain, so
they stay moderate on an unstable plant. The same responses, fitted to the samples, give z where it is
noisy or was not recorded.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss, legint, legvander

from ilq._arrays import BREAKDOWN, DEPENDENT, Array, Index, norm
from ilq._models.motion import MotionModel, nested_fit
from ilq._optim.convex import Convex, solve_convex
from ilq._optim.quadratic import compress
from ilq._optim.session import Session
from ilq_solvers._least_squares import triangular

# Polynomials for the inputs and for the states, over one stretch of a trial.
INPUT_TERMS, STATE_TERMS = 24, 40
# A stretch spans at most this much oscillation, in radians, unless that leaves it too few samples.
PHASE, FEWEST_SAMPLES = 20.0, 30
PROBES = 20  # The times at which a varying plant's oscillation is looked at.
KEPT = 16  # The stretches whose responses are kept for other trials.


@dataclass(frozen=True, eq=False)
class _Responses:
    """Motions over a stretch, as columns: from each first state, then under each polynomial and input.

    The cost of a motion is Σ z'Wz over the first axis of ``Z`` (terms, n + m, columns), which holds the
    steps if discrete, and else the coefficients of orthonormal polynomials. ``end`` is the last state, and
    ``hold`` the factors that a held input puts before each z.
    """

    Z: Array
    end: Array
    length: float
    closing: Array | None
    hold: Array | None = None

    def at(self, clock: Array) -> Array:
        if self.closing is not None:
            return np.concatenate([self.Z, self.closing[None]]).take(clock.astype(int), axis=0)
        values = _legendre(clock / self.length, STATE_TERMS) / np.sqrt(self.length)
        return np.tensordot(values, self.Z, 1)


def costate_fit(model: MotionModel, session: Session) -> Convex | None:
    """The weights that best satisfy the equation. It takes any reference for one that can be followed."""
    params, records, reader = model.params, model.records, model.reader
    data = (
        model.data
        - (records.task.target(params.given, model.times) / params.units.state)
        @ reader[model.columns, : params.plant.n].T
    )
    plant, n, m = params.plant, params.plant.n, params.plant.m
    responses = lru_cache(KEPT)(partial(_responses, model))
    energy = []

    def blocks() -> Iterator[tuple[Array, Array]]:
        for rows, last in _stretches(model):
            clock, weight = records.clock[rows] - records.clock[rows[0]], model.weight[rows]
            basis, seen = (
                responses(float(records.clock[rows[0]]) * plant.varies, float(clock[-1])),
                weight > 0,
            )
            samples = basis.at(clock) * plant.regained(clock)[:, None, None]
            design = (reader[model.columns] @ samples)[seen] * weight[seen, None]
            if seen.sum() <= n or not np.isfinite(design).all():
                continue
            width = design.shape[1]
            fit = nested_fit(design, (data[rows] * weight)[seen], range(n, width + 1, m))
            z, x_end = basis.Z[..., : len(fit)] @ fit, basis.end[:, : len(fit)] @ fit
            tested = slice(n, min(max(len(fit), 3 * n + m), width))
            tests, ends = basis.Z[..., tested], basis.end[:, tested].T
            if basis.hold is not None:
                z = (basis.hold @ z[:, None, :, None]).reshape(-1, n + m)
                tests = (basis.hold @ tests[:, None]).reshape(-1, *tests.shape[1:])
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


def _stretches(model: MotionModel) -> Iterator[tuple[Index, bool]]:
    """The rows of pieces of trials that polynomials can follow, and whether each ends its horizon."""
    plant, records = model.params.plant, model.records
    times = np.linspace(records.t[0], records.t[-1], PROBES)
    pages = plant.at(times)
    poles = np.linalg.eigvals([pages.A, pages.A - pages.B @ model.rough_at(times)]).ravel().astype(complex)
    poles = np.log(poles[poles != 0]) if plant.discrete else poles
    frequency = np.abs(poles.imag[np.abs(poles.real) < np.abs(poles.imag)]).max(initial=0)
    end = records.end(plant.discrete) if records.absolute else 0.0
    for whole in records.trials():
        # The motion is optimal only once the input has left its limits for good.
        held = np.flatnonzero(model.near_limits[whole].any(axis=1))
        part = slice(min(whole.start + held.max(initial=-1) + 1, whole.stop - 1), whole.stop)
        samples = part.stop - part.start
        pieces = int(
            min(np.ptp(records.clock[part]) * frequency // PHASE + 1, max(samples // FEWEST_SAMPLES, 1))
        )
        cuts = np.linspace(part.start, part.stop - 1, pieces + 1).round().astype(int)
        for start, stop in pairwise(cuts):
            if records.clock[stop] > records.clock[start]:
                yield np.arange(start, stop + 1), stop == cuts[-1] and records.clock[stop] >= end


def _legendre(s: Array, terms: int) -> Array:
    """The orthonormal polynomials on [0, 1], at ``s``."""
    return np.asarray(legvander(2 * s - 1, terms - 1) * np.sqrt(2 * np.arange(terms) + 1))


@cache
def _integral() -> Array:
    """Integration from 0, on their coefficients."""
    sizes = np.sqrt(2 * np.arange(STATE_TERMS) + 1)
    return np.asarray(legint(np.diag(sizes), lbnd=-1, scl=0.5)[:-1] / sizes[:, None])


def _responses(model: MotionModel, start: float, length: float) -> _Responses:
    plant = model.params.plant
    if plant.discrete:
        steps = int(length)
        shapes = np.linalg.qr(_legendre((np.arange(steps) + 0.5) / steps, min(steps, INPUT_TERMS)))[0]
    else:
        shapes = np.eye(STATE_TERMS, INPUT_TERMS)
    v = np.pad(np.kron(shapes, np.eye(plant.m)), ((0, 0), (plant.n, 0))).reshape(len(shapes), plant.m, -1)
    return (_stepped if plant.discrete else _spectral)(model, v, start, length)


def _stepped(model: MotionModel, v: Array, start: float, length: float) -> _Responses:
    times, n = model.records.times(start + np.arange(len(v)), True), model.params.plant.n
    plant, gain = model.params.plant.at(times), np.broadcast_to(model.rough_at(times), (*v.shape[:2], n))
    x = np.concatenate([np.eye(n, v.shape[2])[None], plant.B @ v])
    for k, closed in enumerate(plant.A - plant.B @ gain):
        x[k + 1] += closed @ x[k]
    Z = np.concatenate([x[:-1], v - gain @ x[:-1]], 1)
    return _Responses(Z, x[-1], length, np.concatenate([x[-1], -gain[-1] @ x[-1]]), plant.hold)


def _spectral(model: MotionModel, v: Array, start: float, length: float) -> _Responses:
    """By Galerkin's method, on the coefficients of all the polynomials at once."""
    nodes, weights = leggauss(2 * STATE_TERMS) if model.params.plant.varies else (np.zeros(1), np.zeros(1))
    times, values = (
        model.records.times(start + length * (nodes + 1) / 2, False),
        _legendre((nodes + 1) / 2, STATE_TERMS),
    )
    plant, gain, n = model.params.plant.at(times), model.rough_at(times), model.params.plant.n

    def times_matrix(X: Array, before: Array) -> Array:
        """Multiplication by X(s), and then ``before``, as one matrix on the coefficients."""
        if X.ndim == 2:
            return np.asarray(np.kron(before, X))
        product = np.einsum(
            "qi,qj,qab->iajb", values @ before.T * weights[:, None] / 2, values, X, optimize=True
        )
        return np.asarray(product.reshape(STATE_TERMS * X.shape[1], -1))

    columns, integral = v.shape[2], length * _integral()
    forced = times_matrix(plant.B, integral) @ v.reshape(-1, columns)
    forced[:n] += np.eye(n, columns)
    x = np.linalg.solve(np.eye(len(forced)) - times_matrix(plant.A - plant.B @ gain, integral), forced)
    u = v - (times_matrix(gain, np.eye(STATE_TERMS)) @ x).reshape(v.shape)
    x = x.reshape(STATE_TERMS, n, columns)
    end = np.tensordot(_legendre(np.ones(1), STATE_TERMS)[0], x, 1)
    return _Responses(np.sqrt(length) * np.concatenate([x, u], 1), end, length, None)

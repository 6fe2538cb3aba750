"""Optimal motion seen through measurement noise, from an unknown first state in each trial.

Every trial ends in λ = Px, where P is F, or the steady cost-to-go of an infinite horizon. So each is solved
on its own time stamps, and all four time axes are one case. The first states enter linearly, and are
projected out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ilq._arrays import BREAKDOWN, Array, chunks, symmetric, truncated_svd
from ilq._lq.flow import Flow, Slopes
from ilq._lq.riccati import Riccati, lyapunov, solve_riccati
from ilq._lq.system import Plant
from ilq._models.batches import Batch
from ilq._models.costate import costate_fit
from ilq._models.motion import Motion, MotionModel, excited
from ilq._optim.convex import Convex
from ilq._optim.objective import Jacobian, Point
from ilq._optim.quadratic import compress
from ilq._optim.session import Session


@dataclass(frozen=True, eq=False)
class _Sweep:
    """A batch solved, with nodes or steps first and grids second; ``X`` is the transition from the start.

    Under a discount, the real state moves by ``regained`` times Φ. ``control`` maps (x, λ) to −u at the
    samples. ``seen`` (grids, samples, outputs + inputs, n) maps a first state to the samples, in the user's
    units. For each trial, ``U`` spans the weighted data that a first state can explain, and ``back`` maps
    coordinates in ``U`` to that state.
    """

    W: Array
    P: Array
    Phi: Array
    regained: Array
    X: Array
    control: Array
    seen: Array
    U: Array
    back: Array


@dataclass(frozen=True, eq=False)
class Rollout(MotionModel):
    """The model, with its trials in ``batches``."""

    batches: tuple[Batch, ...] = ()

    def relax(self, session: Session) -> Convex | None:
        return costate_fit(self, session)

    def motion(self, point: Point) -> Array:
        units, prepared = self.params.units, self._prepared(point.theta, point.solved.optimum)
        table = np.empty((len(self.data), len(self.reader.T)))
        for batch in self.batches:
            sweep = self._sweep(batch, *prepared)
            x = sweep.X @ (point.solved.x0 / units.state)[batch.trials].mT
            batch.scatter(np.moveaxis(self._at_samples(batch, sweep.control, x, sweep.P @ x), -1, 1), table)
        return np.asarray(table * np.concatenate([units.state, units.inputs]))

    def _prepared(self, theta: Array, steady: Riccati | None) -> tuple[Flow, Array]:
        """The flow under these weights, and the cost-to-go at the end."""
        plant, cost = self.params.plant, self.params.cost(theta)
        end = cost.F if steady is None else steady.P[0]
        assert end is not None
        return Flow(plant, cost.Q, cost.R, cost.N), end

    def evaluate(self, theta: Array) -> Point | None:
        plant, rows = self.params.plant, len(self.data)
        fitted, leverage = np.empty((rows, self.records.outputs + plant.m)), np.empty(self.data.shape)
        x0 = np.empty((len(self.records.edges) - 1, plant.n))
        try:
            with np.errstate(all="ignore"):
                steady = None if self.records.finite else solve_riccati(plant, self.params.cost(theta), None)
                prepared = self._prepared(theta, steady)
                for batch in self.batches:
                    sweep = self._sweep(batch, *prepared)
                    data = batch.gather(self.data) * batch.gather(self.weight)
                    starts = (sweep.back @ (sweep.U.mT @ data[..., None]))[..., 0]
                    x0[batch.trials] = starts * self.params.units.state
                    batch.scatter(starts @ sweep.seen.reshape(len(starts), -1, plant.n).mT, fitted)
                    batch.scatter(np.einsum("...i,...i", sweep.U, sweep.U), leverage)
        except BREAKDOWN:
            return None
        if not np.isfinite(fitted).all():
            return None
        return Point(
            theta, (self.data - fitted[:, self.columns]) * self.weight, Motion(fitted, x0, leverage, steady)
        )

    def _sweep(self, batch: Batch, flow: Flow, end: Array) -> _Sweep:
        n, count = len(end), len(batch.lengths)
        E, W, G = flow.maps(batch.times[:-1], batch.lengths)
        control, regained = (
            flow.control(batch.sampled(batch.times)),
            flow.plant.regained(batch.lengths)[..., None, None],
        )
        eye, P = np.eye(n), np.empty((count + 1, *E.shape[1:]))
        P[:] = end
        if self.records.finite:
            Phi = np.empty_like(E)
            for k in range(count - 1, -1, -1):
                Phi[k] = closed = np.linalg.solve(eye + W[k] @ P[k + 1], E[k])
                P[k] = G[k] + E[k].mT @ (P[k + 1] @ closed)
            P[:] = symmetric(P)
        else:
            Phi = np.linalg.solve(eye + W @ end, E)
        X = np.empty_like(P)
        X[0], moved = eye, regained * Phi
        for k in range(count):
            np.matmul(moved[k], X[k], out=X[k + 1])
        seen = self.reader @ self._at_samples(batch, control, X, P @ X)
        if not np.isfinite(seen).all():
            raise OverflowError("the motion overflows")
        design = seen[:, :, self.columns].reshape(len(seen), 1, -1, n) * batch.gather(self.weight)[..., None]
        U, _, back = truncated_svd(design)
        return _Sweep(W, P, Phi, regained, X, control, seen, U, back)

    def _pairs(self, batch: Batch, x: Array, costate: Array) -> Array:
        """At each sample, the state over the costate that sets its input."""
        if self.params.plant.discrete:
            costate = np.concatenate([costate[1:], costate[-1:]]) * np.sqrt(self.params.plant.discount)
        return np.concatenate([batch.sampled(x), batch.sampled(costate)], -2)

    def _at_samples(self, batch: Batch, control: Array, x: Array, costate: Array) -> Array:
        """The state over the input."""
        pairs = self._pairs(batch, x, costate)
        return np.concatenate([pairs[..., : x.shape[-2], :], -control @ pairs], -2)

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        return Jacobian(compress(self._blocks(point), np.eye(self.params.size), precise))

    def _blocks(self, point: Point) -> Iterator[tuple[Array, Array]]:
        params, n, steady = self.params, self.params.plant.n, point.solved.optimum
        if not params.size:
            yield np.zeros((0, 1)), np.array([point.size])
            return
        prepared = self._prepared(point.theta, steady)
        changes = np.asarray(params.basis @ np.eye(params.size)).T
        # The parameters of the stage weight come first, and those of F leave the steps alone.
        moving = max(int(changes[:, params.layout.W].any(axis=(1, 2)).sum()), 1)
        slopes = Slopes(params.plant, params.cost(point.theta), params.layout.cost(changes[:moving]))
        ends = (
            changes[:, params.layout.F]
            if steady is None
            else _steady_slopes(params.plant, steady.K[0], params.plant.weighed(changes[:, params.layout.W]))
        )
        x0 = point.solved.x0 / params.units.state
        if self.noise:
            roots = (np.linalg.pinv(self._sweep(batch, *prepared).back) for batch in self.batches)
            x0 = excited(
                x0, np.sum([(root.mT @ root).sum(axis=(0, 1)) for root in roots], 0) / len(x0), self.noise
            )
        for batch in self.batches:
            sweep, (grids, copies) = self._sweep(batch, *prepared), batch.trials.shape
            x = sweep.X @ x0[batch.trials].mT
            costate = sweep.P @ x
            change = self._at_samples(
                batch, sweep.control, *_variation(batch, sweep, slopes, ends, x, costate)
            )
            direct = slopes.control(batch.sampled(batch.times)) @ self._pairs(batch, x, costate)
            change[..., n:, : moving * copies] -= direct.reshape(grids, -1, params.plant.m, moving * copies)
            J = (self.reader[self.columns] @ change).reshape(grids, -1, params.size, copies)
            J = J.transpose(0, 3, 1, 2) * batch.gather(self.weight)[..., None]
            J -= sweep.U @ (sweep.U.mT @ J)
            yield J.reshape(-1, params.size).T, batch.gather(point.misfit).ravel()


def _steady_slopes(plant: Plant, K: Array, stages: Array) -> Array:
    """The change of the steady cost-to-go: that of following the same gain under each change."""
    lift = np.concatenate([np.eye(plant.n), -K])
    return np.array([lyapunov(plant, plant.A - plant.B @ K, source) for source in lift.T @ stages @ lift])


def _variation(
    batch: Batch, sweep: _Sweep, slopes: Slopes, ends: Array, x: Array, costate: Array
) -> tuple[Array, Array]:
    """The changes of x and λ with each parameter, as (nodes, grids, n, parameters · copies).

    The changed maps force the two equations by a and b. With δλ = Pδx + g, g runs back from the end and δx
    forward from zero, each along the closed loop.
    """
    (count, grids), n, moving = batch.lengths.shape, x.shape[2], slopes.count
    copies, Phi, later = x.shape[3], sweep.Phi, sweep.P[1:]
    dx, g = np.zeros((2, count + 1, grids, n, len(ends) * copies))
    a, b = dx[1:, ..., : moving * copies], g[:-1, ..., : moving * copies]
    pairs = np.concatenate([x[:-1], costate[1:] / sweep.regained], 2)
    for part in chunks(count, 8 * n * n * moving * grids):
        forcing = slopes.maps(batch.times[part], batch.lengths[part]) @ pairs[part]
        a[part], b[part] = np.split(forcing.reshape(len(forcing), grids, 2 * n, -1), 2, axis=2)
    b += (later @ Phi).mT @ a
    g[-1] = (ends.swapaxes(0, 1).reshape(-1, n) @ x[-1]).reshape(g.shape[1:])
    back, onward = Phi.mT / sweep.regained, Phi * sweep.regained
    for k in range(count - 1, -1, -1):
        g[k] += back[k] @ g[k + 1]
    dx[1:] = np.linalg.inv(np.eye(n) + sweep.W @ later) @ (sweep.regained * dx[1:] - sweep.W @ g[1:])
    for k in range(count):
        dx[k + 1] += onward[k] @ dx[k]
    g += sweep.P @ dx
    return dx, g

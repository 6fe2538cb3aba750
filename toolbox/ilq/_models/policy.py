"""Known states, however they were reached, and inputs u = −K(t)x seen through noise."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.linalg as sl
from numpy.polynomial.legendre import legvander

from ilq._arrays import Array, Index, chunks
from ilq._lq.mesh import subdivide
from ilq._lq.riccati import Riccati, RiccatiError
from ilq._models.gain import GainModel
from ilq._models.law import Law
from ilq._models.motion import Motion, MotionModel, nested_fit, regress
from ilq._models.noise import STANDARD_ERRORS
from ilq._models.relaxation import relax
from ilq._optim.convex import Convex
from ilq._optim.objective import Jacobian, Point
from ilq._optim.quadratic import compress
from ilq._optim.session import Session

FINE_STEPS = 500  # The operator interpolates the gain, and weak directions show only if it does that well.
GAIN_SAMPLES = 101  # Those of the regressed gain, which crowd towards the end.
# The most polynomials in time that the regression of a gain may use.
GAIN_TERMS = 14
NOISY_STATES = 0.05  # A smaller agreement of signs shows too little noise on x to matter.
MAX_ROUNDS = 20  # Of fitting a free goal and finding which inputs it leaves within their limits.


@dataclass(frozen=True, eq=False)
class Policy(MotionModel):
    """The model, with the ``grid`` and each row's ``node`` from ``schedule``."""

    grid: Array | None = None
    node: Index = field(default_factory=lambda: np.zeros(0, dtype=int))

    disturbed: ClassVar[str] = ""

    @property
    def _states(self) -> Array:
        return self.records.values[:, : self.params.plant.n] / self.params.units.state

    @cached_property
    def _law(self) -> Law:
        return Law(self.params, self.records.task, self.grid)

    def _demand(self, optimum: Riccati) -> tuple[Array, Array]:
        """The demand at each row, and its slopes in the free numbers of the goal."""
        units, n, K = self.params.units, self.params.plant.n, self._law.gains(optimum)[self.node]
        u = -np.einsum("sij,sj->si", K, self._law.extended(self._states)) * units.inputs
        return u, self.shifts[:, n:] + (K[..., :n] * units.gain) @ self.shifts[:, :n]

    def _recorded(self, demand: Array) -> Array:
        """What would be recorded of a demand."""
        if self.records.task.limits is None:
            return demand
        return np.where(self.unclipped, demand, demand.clip(*self.room))

    def evaluate(self, theta: Array) -> Point | None:
        try:
            optimum = self._law.solve(theta)
        except RiccatiError:
            return None
        x, (demand, slopes) = self.records.values[:, : self.params.plant.n], self._demand(optimum)
        shift: Array = np.zeros(slopes.shape[-1])
        u, leverage, acting = self._recorded(demand), 0 * self.weight, self.near_limits == 0
        for _ in range(MAX_ROUNDS * bool(len(shift))):
            design = (slopes * (self.weight * acting)[..., None]).reshape(-1, len(shift))
            shift, leverage = regress(design, (np.nan_to_num(self.data - demand) * self.weight).ravel())
            u = self._recorded(moved := demand + slopes @ shift)
            if np.array_equal(acting, acting := (u == moved)):
                break
        motion = Motion(
            np.concatenate([x, u], 1),
            x[self.records.edges[:-1]],
            leverage.reshape(u.shape),
            optimum,
            shift,
            len(shift) - round(leverage.sum()),
        )
        return Point(theta, (self.data - np.nan_to_num(u)) * self.weight, motion)

    def motion(self, point: Point) -> Array:
        demand, slopes = self._demand(point.solved.optimum)
        return np.concatenate(
            [self.records.values[:, : self.params.plant.n], demand + slopes @ point.solved.shift], 1
        )

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        params, n, shift = self.params, self.params.plant.n, point.solved.shift
        law, node, optimum = self._law, self.node, point.solved.optimum
        demand, slopes = self._demand(optimum)
        demand += slopes @ shift
        weight = self.weight * (self._recorded(demand) == demand)
        x = law.extended(np.nan_to_num(self._states) - self.shifts[:, :n] @ shift / params.units.state)
        if precise and self.grid is not None and not params.plant.discrete:
            pieces = np.ceil(np.diff(self.grid) / np.ptp(self.grid) * FINE_STEPS).astype(int)
            law, node = replace(law, grid=subdivide(self.grid, pieces)), np.append(0, np.cumsum(pieces))[node]
            optimum = law.solve(point.theta)
        order = np.argsort(node, kind="stable")
        nodes = node[order]

        def blocks() -> Iterator[tuple[Array, Array]]:
            for part, block in law.blocks(point.theta, optimum):
                own = order[slice(*np.searchsorted(nodes, [part.start, part.stop]))]
                for rows in (own[chunk] for chunk in chunks(len(own), block[:, 0].size)):
                    J = (
                        np.einsum("esij,sj->esi", block[:, node[rows] - part.start], x[rows])
                        * -params.units.inputs
                    )
                    J = np.concatenate([J, slopes[rows].transpose(2, 0, 1)]) * weight[rows]
                    yield J.reshape(len(J), -1), point.misfit[rows].ravel()

        basis = params.active_basis
        if len(shift):
            basis = sl.block_diag(basis @ np.eye(params.size), np.eye(len(shift)))
        quadratic = compress(blocks(), basis, precise or self.grid is None or len(shift) > 0)
        return Jacobian(quadratic.profiled(params.size))

    def doubts(self, point: Point, correlated: bool) -> tuple[str, ...]:
        """A note if the residuals go with the part of x that the sample before did not foretell.

        Noise on u comes after x, and cannot; noise on x is in both.
        """
        params, records, n = self.params, self.records, self.params.plant.n
        plant, h = params.plant.moving.at(self.times[:-1]), np.diff(records.clock)[:, None]
        x, u = self._states, (point.solved.fitted[:, n:].clip(*self.room) / params.units.inputs)
        rates = (plant.A @ x[:-1, :, None] + plant.B @ u[:-1, :, None])[..., 0]
        surprise = x[1:] - (rates if plant.discrete else x[:-1] + h * rates)
        effect = (
            np.einsum("sij,sj->si", point.solved.optimum.K[self.node[1:], :, :n], surprise)
            * params.units.inputs
        )
        paired = (
            (np.diff(records.trial) == 0)[:, None]
            & (h == 1 if plant.discrete else h > 0)
            & np.isfinite(effect)
        )
        paired &= (self.weight[1:] > 0) & (self.near_limits[1:] == 0)
        # Signs keep the few large errors of a coarse step from hiding it.
        a, b = (np.sign(X[paired]) for X in (effect, point.misfit[1:]))
        if correlated or not len(a) or (a * b).mean() < max(NOISY_STATES, STANDARD_ERRORS / np.sqrt(len(a))):
            return ()
        return (
            "The residuals follow the jitter of x from one sample to the next, so x has noise of its own. "
            'That biases this model, which takes x as exact; use model="kalman".',
        )

    def relax(self, session: Session) -> Convex | None:
        """Regress the gain, as a polynomial in time about the rough one, and invert that."""
        params, n = self.params, self.params.plant.n
        x = self._states - self.records.task.target(params.given, self.times) / params.units.state
        t, terms, sampled, wanted = self.grid, 1, np.zeros(len(x)), np.zeros(1)
        if self.grid is not None:
            span, end, discrete = np.ptp(self.grid), self.grid[-1], params.plant.discrete
            t = self.grid if discrete else end - span * np.linspace(1, 0, GAIN_SAMPLES) ** 2
            t, terms = params.plant.knots(t), min(GAIN_TERMS, len(self.grid) - discrete)
            sampled = 1 + 2 * (self.grid[self.node] - end) / span
            wanted = 1 + 2 * (t[: len(t) - discrete] - end) / span
        K = self.rough_at(None if t is None else t[: len(wanted)]) + np.zeros((len(wanted), 1, 1))
        known = (self.rough_at(None if self.grid is None else self.grid[self.node]) @ x[..., None])[..., 0]
        # A constant column takes up whatever of the input a reference or an unknown goal accounts for.
        task = self.records.task
        x = np.pad(
            x,
            ((0, 0), (0, int(task.free > 0 or task.reference is not None))),
            constant_values=np.nanmax(np.abs(x)),
        )
        width, weights = x.shape[1], self.weight * (self.near_limits == 0)
        for i, (u, weight) in enumerate(
            zip(self.data.T / params.units.inputs[:, None], weights.T, strict=True)
        ):
            if (seen := weight > 0).any():
                design = legvander(sampled[seen], terms - 1)[:, :, None] * (x * weight[:, None])[seen, None]
                target = (-(u + known[:, i]) * weight)[seen]
                fit = nested_fit(
                    design.reshape(-1, terms * width), target, range(width, terms * width + 1, width)
                )
                K[:, i] += legvander(wanted, len(fit) // width - 1) @ fit.reshape(-1, width)[:, :n]
        relaxed = relax(GainModel(replace(params, t=t), K, np.ones(K.shape[1:])), session)
        return None if relaxed is None else Convex(relaxed.theta, relaxed.converged)

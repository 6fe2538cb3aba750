"""Known states, however they were reached, and inputs u = −K(t)x seen through noise."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from ilq._arrays import ROUND_OFF, Array, Index, chunks
from ilq._lq.mesh import subdivide
from ilq._lq.operator import along_optimum
from ilq._lq.riccati import RiccatiError, solve_riccati
from ilq._lq.system import Plant
from ilq._models.gain import GainModel
from ilq._models.motion import Motion, MotionModel, nested_fit
from ilq._models.records import Records
from ilq._models.relaxation import relax
from ilq._optim.convex import Convex
from ilq._optim.objective import Jacobian, Point
from ilq._optim.quadratic import compress
from ilq._optim.session import Session

FINE_STEPS = 500  # The operator interpolates the gain, and weak directions show only if it does that well.
GAIN_SAMPLES = 101  # Those of the regressed gain, which crowd towards the end.
# The most polynomials in time that the regression of a gain may use.
GAIN_TERMS = 14


def schedule(plant: Plant, records: Records) -> tuple[Array | None, Index]:
    """The times at which the gain is needed, and each row's. They end at 0 unless they are absolute."""
    if not records.finite:
        return None, np.zeros(len(records.clock), dtype=int)
    if records.absolute and plant.discrete:
        return records.t, np.minimum(records.clock.astype(int), len(records.t) - 2)
    if records.absolute:
        grid, node = np.unique(records.stamps, return_inverse=True)
        return grid, node
    time = records.clock - records.clock[records.edges[1:] - 1][records.trial]
    if plant.discrete:
        steps = len(records.t) - 1
        return np.arange(-steps, 1.0), np.minimum(time.astype(int) + steps, steps - 1)
    # Times that differ only by the rounding of their alignment are one time.
    distinct = np.unique(time)
    grid = distinct[np.append(np.diff(distinct) > -ROUND_OFF * distinct[0], True)]
    return grid, np.searchsorted(grid, time)


@dataclass(frozen=True, eq=False)
class Policy(MotionModel):
    """The model, with the ``grid`` and each row's ``node`` from ``schedule``."""

    grid: Array | None = None
    node: Index = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def _states(self) -> Array:
        return self.records.values[:, : self.params.plant.n] / self.params.units.state

    def evaluate(self, theta: Array) -> Point | None:
        params = self.params
        try:
            optimum = solve_riccati(params.plant, params.cost(theta), self.grid)
        except RiccatiError:
            return None
        x = self.records.values[:, : params.plant.n]
        u = -np.einsum("sij,sj->si", optimum.K[self.node], self._states) * params.units.inputs
        motion = Motion(np.concatenate([x, u], 1), x[self.records.edges[:-1]], np.zeros(u.shape), optimum)
        return Point(theta, (self.data - np.nan_to_num(u)) * self.weight, motion)

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        params, x = self.params, np.nan_to_num(self._states)
        cost, weight = params.cost(point.theta), self.weight * params.units.inputs
        grid, node, optimum = self.grid, self.node, point.solved.optimum
        if precise and grid is not None and not params.plant.discrete:
            pieces = np.ceil(np.diff(grid) / np.ptp(grid) * FINE_STEPS).astype(int)
            grid, node = subdivide(grid, pieces), np.append(0, np.cumsum(pieces))[node]
            optimum = solve_riccati(params.plant, cost, grid)
        order = np.argsort(node, kind="stable")
        nodes = node[order]

        def blocks() -> Iterator[tuple[Array, Array]]:
            operator = along_optimum(params.plant, cost, optimum, grid)
            for part, block in operator.blocks(params.columns):
                own = order[slice(*np.searchsorted(nodes, [part.start, part.stop]))]
                for rows in (own[chunk] for chunk in chunks(len(own), block[:, 0].size)):
                    J = np.einsum("esij,sj->esi", block[:, node[rows] - part.start], x[rows])
                    yield (J * -weight[rows]).reshape(len(J), -1), point.misfit[rows].ravel()

        return Jacobian(compress(blocks(), params.active_basis, precise or self.grid is None))

    def relax(self, session: Session) -> Convex | None:
        """Regress the gain, as a polynomial in time about the rough one, and invert that."""
        params, x, n = self.params, self._states, self.params.plant.n
        t, terms, sampled, wanted = self.grid, 1, np.zeros(len(x)), np.zeros(1)
        if self.grid is not None:
            span, end, discrete = np.ptp(self.grid), self.grid[-1], params.plant.discrete
            t = self.grid if discrete else end - span * np.linspace(1, 0, GAIN_SAMPLES) ** 2
            t, terms = params.plant.knots(t), min(GAIN_TERMS, len(self.grid) - discrete)
            sampled = 1 + 2 * (self.grid[self.node] - end) / span
            wanted = 1 + 2 * (t[: len(t) - discrete] - end) / span
        K = self.rough_at(None if t is None else t[: len(wanted)]) + np.zeros((len(wanted), 1, 1))
        known = (self.rough_at(None if self.grid is None else self.grid[self.node]) @ x[..., None])[..., 0]
        for i, (u, weight) in enumerate(
            zip(self.data.T / params.units.inputs[:, None], self.weight.T, strict=True)
        ):
            seen = weight > 0
            design = legvander(sampled[seen], terms - 1)[:, :, None] * (x * weight[:, None])[seen, None]
            target = (-(u + known[:, i]) * weight)[seen]
            fit = (
                nested_fit(design.reshape(-1, terms * n), target, range(n, terms * n + 1, n))
                if seen.any()
                else np.zeros(n)
            )
            K[:, i] += legvander(wanted, len(fit) // n - 1) @ fit.reshape(-1, n)
        relaxed = relax(GainModel(replace(params, t=t), K, np.ones(K.shape[1:])), session)
        return None if relaxed is None else Convex(relaxed.theta, relaxed.converged)

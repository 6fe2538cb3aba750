"""The one linear operator: from the weights to the failure of a given gain to be optimal.

Following a gain K costs x'Px, where P_k = Φ_k'P_{k+1}Φ_k + Σ_q Z_kq' W Z_kq, W = [[Q, N], [N', R]],
Φ_k is the closed loop's transition and Z_kq maps x_k to (x, u) at a quadrature node. K is optimal
exactly when B'P·right + N' − RK vanishes, where ``right`` is I, or A − BK in discrete time. Along an
observed gain this residual is the convex fit. Along an optimal gain, multiplied by ``left``, it is the
derivative of that gain in the weights. The time axes differ only in their Φ and Z.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ilq._arrays import Array, Index, chunks, eigenvalues
from ilq._lq.cost import Cost
from ilq._lq.mesh import WEIGHTS, closing_poles, collocate, followed, graded, interpolate, stage_times
from ilq._lq.products import Run, paired, runs, steady_run
from ilq._lq.riccati import Riccati, far_from_normal, lyapunov, principal_axes, solve_riccati, step_cost
from ilq._lq.system import Gains, Plant


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of W and of F, as (row, column) in the upper triangle, that make up the columns."""

    stage: tuple[Index, Index]
    terminal: tuple[Index, Index]

    def __len__(self) -> int:
        return len(self.stage[0]) + len(self.terminal[0])

    def slopes(self, W: Array, F: Array) -> Array:
        """The slope in each entry of the weights' inner products with these matrices, or stacks of them."""
        pairs = zip((W, F), (self.stage, self.terminal), strict=True)
        return np.concatenate([X[..., i, j] + X[..., j, i] * (i != j) for X, (i, j) in pairs], -1)

    def weights(self, values: Array, n: int, m: int) -> tuple[Array, Array]:
        """The stacks of W and of F that have each row of ``values`` in these entries."""
        found = np.zeros((len(values), n + m, n + m)), np.zeros((len(values), n, n))
        parts = np.split(values, [len(self.stage[0])], axis=1)
        for X, (i, j), part in zip(found, (self.stage, self.terminal), parts, strict=True):
            X[:, i, j] = X[:, j, i] = part
        return found


@dataclass(frozen=True, eq=False)
class Operator:
    """The residual at each gain ``K[k]``, which reads P at the node ``at[k]``.

    The ``plant`` is constant, or has a page for each gain. ``Phi`` is (intervals, n, n) and ``Z`` is
    (intervals, nodes, n + m, n), with the square roots of the quadrature weights inside. If ``steady``, the
    one interval repeats for ever. With orthonormal ``axes``, Φ and Z act on z = axes' x, where the recursion
    keeps digits that it would lose in x.
    """

    plant: Plant
    K: Array
    Phi: Array
    Z: Array
    at: Index
    left: Array
    steady: bool = False
    axes: Array | None = None

    @property
    def _input(self) -> Array:
        return self.plant.B if self.axes is None else self.axes.T @ self.plant.B

    def _right(self, part: slice) -> Array | None:
        """What follows B'P in the residual, unless that is I."""
        back = None if self.axes is None else self.axes.T
        if not self.plant.discrete:
            return back
        Phi = self.Phi[part]
        return Phi if back is None else Phi @ back

    def blocks(self, entries: Entries) -> Iterator[tuple[slice, Array]]:
        """The operator's matrix, a few samples at a time from the last to the first.

        Each block has shape (entries, samples, m, n), and comes with its slice of the samples. The whole
        is never held: at 50 states it would take 2 GB.
        """
        n, height, inputs = self.plant.n, self.Z.shape[2], self._input
        a, b = entries.stage
        # N' − RK = [0 I] W [I; −K]. Unless the input is held, only W's last block column is in that.
        edge = np.flatnonzero(b >= (n if self.plant.hold is None else 0))
        for part, run in self._sampled(a, b):
            K, left = self.K[part], self.left[part] if self.left.ndim == 3 else self.left
            X = run.rows @ ((inputs[part] if self.plant.paged else inputs) @ left.mT)
            Y = run.rows if (right := self._right(part)) is None else run.rows @ right
            block, direct = np.empty((len(entries), *K.shape)), np.empty((len(edge), *K.shape))
            run.between(X, Y, entries.stage, height, block[: len(a)])
            paired(X[:, None, :n], Y[:, None, :n], *entries.terminal, block[len(a) :])
            pushed, moved = self._direct(part)
            paired(pushed @ (left.mT[:, None] if left.ndim == 3 else left.T), moved, a[edge], b[edge], direct)
            block[edge] += direct
            yield part, block

    def _sampled(self, a: Index, b: Index) -> Iterator[tuple[slice, Run]]:
        """A few samples at a time, as their slice and their part of a run of the mesh."""
        if self.steady:
            yield slice(0, 1), steady_run(self.Phi[0], self.Z[0], a, b)
            return
        for run in runs(self.Phi, self.Z, np.eye(self.plant.n) if self.axes is None else self.axes, a, b):
            start, stop = self.at.searchsorted([run.times[0], run.times[-1] + 1]).tolist()
            for part in reversed([*chunks(stop - start, len(a) * (self.K[0].size + run.rows.shape[1]))]):
                own = slice(start + part.start, start + part.stop)
                yield own, run.only(self.at[own])

    def _direct(self, part: slice) -> tuple[Array, Array]:
        """[0; I] and [I; −K] for these samples, after each factor of a hold."""
        plant, K = self.plant.page(part), self.K[part]
        pushed = np.broadcast_to(
            np.eye(plant.n + plant.m, plant.m, -plant.n), (len(K), 1, plant.n + plant.m, plant.m)
        )
        moved = _state_and_input(K)[:, None]
        return (pushed, moved) if plant.hold is None else (plant.hold @ pushed, plant.hold @ moved)

    def apply(self, values: Array, entries: Entries) -> Array:
        """A continuous horizon's residual, (samples, costs, m, n), for each row of the entries' values."""
        n, (W, F) = self.plant.n, entries.weights(values, self.plant.n, self.plant.m)
        inputs = np.broadcast_to(self._input, self.K.mT.shape)
        BP = np.empty((len(self.K), len(W), *self.K.shape[1:]))
        P = F if self.axes is None else self.axes.T @ F @ self.axes
        BP[-1], k = inputs[-1].T @ P, len(self.K) - 2
        for part in reversed([*chunks(len(self.Z), self.Z[0].size * len(W))]):
            Z = self.Z[part, None]
            stacked = Z.reshape(len(Z), 1, -1, n)
            gained = stacked.mT @ (W[:, None] @ Z).reshape(len(Z), len(W), -1, n)
            for node in range(part.stop - 1, part.start - 1, -1):
                P = gained[node - part.start] + self.Phi[node].T @ P @ self.Phi[node]
                if node == self.at[k]:
                    BP[k], k = inputs[k].T @ P, k - 1
        BP = BP if self.axes is None else BP @ self.axes.T
        return np.asarray(self.left @ (BP + W[:, n:] @ _state_and_input(self.K)[:, None]))

    def adjoint(self, residual: Array, entries: Entries) -> Array:
        """The transpose applied to a residual (samples, m, n), at the price of one forward solve."""
        n, right = self.plant.n, self._right(slice(None))
        Y = self.left.mT @ residual
        moment = np.zeros((len(self.Phi) + 1, n, n))
        moment[self.at] = self._input @ (Y if right is None else Y @ right.mT)
        for step, now, later in zip(self.Phi, moment, moment[1:], strict=False):
            later += step.dot(now).dot(step.T)
        W = np.zeros((self.Z.shape[2],) * 2)
        for part in chunks(len(self.Z), self.Z[0].size):
            W += (self.Z[part] @ moment[:-1][part, None] @ self.Z[part].mT).sum((0, 1))
        pushed, moved = self._direct(slice(None))
        W += np.tensordot(pushed @ Y[:, None], moved, ((0, 1, 3), (0, 1, 3)))
        F = moment[-1] if self.axes is None else self.axes @ moment[-1] @ self.axes.T
        return entries.slopes(W, F)


@dataclass(frozen=True, eq=False)
class Schedule(Operator):
    """The steady operators of several operating ``points``, one below the other."""

    points: tuple[Operator, ...] = ()

    def blocks(self, entries: Entries) -> Iterator[tuple[slice, Array]]:
        for k, point in enumerate(self.points):
            yield from ((slice(k, k + 1), block) for _, block in point.blocks(entries))


def _state_and_input(K: Array) -> Array:
    """[I; −K] for each gain."""
    n = K.shape[-1]
    return np.concatenate([np.broadcast_to(np.eye(n), (*K.shape[:-2], n, n)), -K], -2)


def _mesh(plant: Plant, K: Array, t: Array) -> Array:
    pages = plant.at(t[[0, -2, -1]])
    closed = pages.A - pages.B @ K[[0, -2, -1]]
    poles = np.append(eigenvalues(closed[0]), closing_poles(closed[1:]))
    if not plant.varies:
        return graded(t, poles)
    # The last gain's speed belongs to the transient at T, which the grading follows.
    pages = plant.at(mesh := plant.knots(t))
    gains = K[np.searchsorted(t[1:-1], mesh, "right")]
    return graded(followed(mesh, pages.A - pages.B @ gains), poles)


def _axes(plant: Plant, K: Array, t: Array | None) -> Array | None:
    """The principal axes of a cost of following the earliest gain, if its loop is far from normal."""
    plant = plant if t is None else plant.at(t[0])
    closed = plant.A - plant.B @ K[0]
    if not far_from_normal(closed):
        return None
    slowest = 0.0 if t is None else 1 / (len(K) if plant.discrete else t[-1] - t[0])
    excess = max(plant.growth(np.linalg.eigvals(closed)).max() + slowest, 0.0)
    stable = closed / (1 + excess) if plant.discrete else closed - excess * np.eye(plant.n)
    return principal_axes(plant, lyapunov(plant, stable, K[0].T @ K[0] + np.eye(plant.n)), lambda: K[0])


def _assemble(
    plant: Plant, K: Array, t: Array | None, left: Array, between: Callable[[Array], Array]
) -> Operator:
    """``between`` gives a continuous gain at the stage times of a mesh."""
    if plant.scheduled:
        points = (
            _assemble(page, K[k : k + 1], t, left[k : k + 1] if left.ndim == 3 else left, between)
            for k, page in enumerate(plant.pages())
        )
        return Schedule(plant, K, K[:0], K[:0], np.arange(len(K)), left, True, points=tuple(points))
    n, axes = plant.n, _axes(plant, K, t)
    T = np.eye(n) if axes is None else axes
    turned, pages = plant if axes is None else plant.turned(axes), plant.along(t)
    if t is not None and not plant.discrete:
        mesh = _mesh(plant, K, t)
        inner = between(mesh)
        inner = inner if axes is None else inner @ T
        Z = np.empty((len(inner), 3, n + plant.m, n))
        Phi, stages = collocate(turned, mesh, inner, out=Z[:, :, :n])
        stages *= np.sqrt(np.diff(mesh)[:, None] * WEIGHTS)[..., None, None]
        for part in chunks(len(Z), Z[0].size):
            Z[part, :, n:] = -inner[part] @ stages[part]
            if axes is not None:
                stages[part] = T @ stages[part]
        return Operator(pages, K, Phi, Z, np.searchsorted(mesh, t), left, axes=axes)
    turned = turned.along(t)
    Phi, Z = turned.A - turned.B @ (K @ T), _state_and_input(K) @ T
    if not plant.discrete:
        # Cayley's transform turns the steady Lyapunov equation into a discrete one, exactly.
        speeds = np.abs(np.linalg.eigvals(Phi))
        shift = np.sqrt(speeds.max() * speeds.min())
        inverse = np.linalg.inv(shift * np.eye(n) - Phi)
        Phi, Z = 2 * shift * inverse - np.eye(n), np.sqrt(2 * shift) * Z @ inverse
    Z = Z[:, None] if pages.hold is None else pages.hold @ Z[:, None]
    return Operator(pages, K, Phi, Z, np.arange(len(K)) + (t is not None), left, t is None, axes)


def along_gain(plant: Plant, K: Array, t: Array | None, left: Array, dense: Gains | None = None) -> Operator:
    """The operator along any complete gain (a stabilising one, if constant).

    Between its samples the gain is interpolated: from the ``dense`` ones, if these were taken from more.
    """
    known = dense or Gains(K, t)
    return _assemble(
        plant, K, t, left, lambda mesh: interpolate(np.asarray(known.t), known.K, stage_times(mesh))
    )


def along_optimum(plant: Plant, cost: Cost, optimum: Riccati, t: Array | None) -> Operator:
    """The derivative of the optimal gain in the weights, at ``cost``."""

    def between(mesh: Array) -> Array:
        dense = optimum.K
        if len(mesh) > len(dense):
            first = int(np.argmax(mesh[: len(dense)] != t)) - 1
            dense = np.concatenate([dense[:first], solve_riccati(plant, cost, mesh[first:]).K])
        return interpolate(mesh, dense, stage_times(mesh))

    curvature = cost.R
    if plant.discrete:
        pages, P = plant.along(t), optimum.P if t is None else optimum.P[1:]
        curvature = step_cost(pages, cost).R + pages.B.mT @ P @ pages.B
    return _assemble(plant, optimum.K, t, np.linalg.inv(curvature), between)

"""The few samples of an operator from which all the others follow: an interpolative decomposition in time.

Each entry of the operator's matrix is a smooth function of time, and all of them lie near a space of a few
dozen functions. Random weights show that space, at the cost of a few forward solves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr, solve_triangular

from ilq._arrays import CHUNK_ENTRIES, TINY, Array, Index, chunks, norm
from ilq._lq.hold import fewest
from ilq._lq.operator import Entries, Operator

FUNCTIONS = 160  # So many random functions of time are drawn. At most half as many samples are kept.
FEWEST_PROBES = 3  # An entry may follow other functions for other weights, as for Q and for F.
SPARE = 30.0  # A further probe, which had no say in the choice, may miss by this many times the tolerance.
IN_CACHE = 16  # Rows are mixed in chunks this many times smaller than usual.
JOINED = 24  # So many intervals are joined at a time: the work on them grows with the cube.
LEAST_LEVEL = 1e-12  # A column, a sample or an entry counts as no smaller than this fraction of the largest.


@dataclass(frozen=True, eq=False)
class Skeleton:
    """The ``operator`` at a few samples, whose combinations by the rows of ``spread`` give it at all."""

    operator: Operator
    spread: Array

    def weighted(self, weight: Array) -> list[tuple[Index, Array, Array, Array]]:
        """Each group of entries whose weights run alike in time, their levels, and a QR of the spread."""
        weight = np.broadcast_to(weight, (len(self.spread), *self.operator.K.shape[1:])).reshape(
            len(self.spread), -1
        )
        levels = np.maximum(weight.max(axis=0), TINY)
        kinds: dict[bytes, list[int]] = {}
        for entry, shape in enumerate((weight / levels).T.round(12)):
            kinds.setdefault(shape.tobytes(), []).append(entry)
        return [
            (
                np.array(own),
                levels[own],
                *np.linalg.qr(self.spread * (weight[:, own[0]] / levels[own[0]])[:, None]),
            )
            for own in kinds.values()
        ]


class Projection:
    """Weighted least squares on a skeleton, which but for a constant is that on all samples."""

    def __init__(self, skeleton: Skeleton, weight: Array) -> None:
        self._operator, self._groups = skeleton.operator, skeleton.weighted(weight)

    def rows(self, entries: Entries) -> Array:
        """The matrix, transposed: (entries, rows)."""
        rows = np.empty((len(entries), *self._operator.K.reshape(len(self._operator.K), -1).shape))
        levels = np.empty(rows.shape[2])
        for own, level, _, _ in self._groups:
            levels[own] = level
        for part, block in self._operator.blocks(entries):
            np.multiply(block.reshape(len(block), -1, len(levels)), levels, out=rows[:, part])
        for part in chunks(len(rows), IN_CACHE * rows[0].size):
            for own, _, _, factor in self._groups:
                where = own if self._groups[1:] else slice(None)
                rows[part, :, where] = factor @ rows[part][:, :, where]
        return rows.reshape(len(rows), -1)

    def residual(self, misfit: Array) -> Array:
        """The one that goes with those rows, for a weighted misfit."""
        flat = misfit.reshape(len(misfit), -1)
        residual = np.empty((len(self._operator.K), flat.shape[1]))
        for own, _, basis, _ in self._groups:
            residual[:, own] = basis.T @ flat[:, own]
        return residual.ravel()


@dataclass(frozen=True, eq=False)
class Survey:
    """An operator's samples in ``order`` of importance, by a pivoted QR ``factor`` of random probes.

    Each sample was divided by its entry in ``levels``. The ``spare`` probe had no say in the order.
    """

    operator: Operator
    factor: Array
    order: Index
    levels: Array
    spare: Array

    @classmethod
    def of(cls, operator: Operator, entries: Entries) -> "Survey":
        """That of a continuous horizon."""
        count, size = len(operator.K), operator.K[0].size
        random, probes = np.random.default_rng(0), max(FEWEST_PROBES, -(-FUNCTIONS // size))
        # Each column counts alike, by the length that random residuals show it to have.
        lengths = np.hypot(
            *(operator.adjoint(random.standard_normal(operator.K.shape), entries) for _ in "ab")
        )
        weights = random.standard_normal((probes + 1, len(entries))) / _levels(lengths)
        values = operator.apply(weights, entries).reshape(count, -1, size)
        values /= _levels(np.linalg.norm(values, axis=(0, 1)))
        levels = _levels(np.linalg.norm(values, axis=(1, 2)))[:, None]
        drawn = values[:, 1:].reshape(count, -1) @ random.standard_normal((probes * size, FUNCTIONS)) / levels
        if not np.isfinite(drawn).all():
            raise OverflowError("the derivative overflows")
        return cls(operator, *qr(drawn.T, pivoting=True, mode="r"), levels, values[:, 0] / levels)

    def needed(self, tolerance: float) -> int:
        """How many samples give the others to this relative error."""
        return int((np.abs(self.factor.diagonal()) > tolerance * abs(self.factor[0, 0])).sum())

    def skeleton(self, tolerance: float) -> Skeleton | None:
        """None unless it halves the samples."""
        kept, count = self.needed(tolerance), len(self.order)
        if not 0 < 2 * kept <= min(count, FUNCTIONS):
            return None
        rising = np.argsort(self.order[:kept])
        keep, spread = self.order[rising], np.empty((count, kept))
        spread[self.order] = solve_triangular(self.factor[:kept, :kept], self.factor[:kept]).T[:, rising]
        if norm(self.spare - spread @ self.spare[keep]) > SPARE * tolerance * norm(self.spare):
            return None
        return Skeleton(_at_samples(self.operator, keep), spread * self.levels / self.levels[keep].T)


def _levels(sizes: Array) -> Array:
    return np.asarray(np.maximum(sizes, LEAST_LEVEL * sizes.max() + TINY))


def _at_samples(operator: Operator, keep: Index) -> Operator:
    """The operator at these samples, with the intervals between each two of them joined into one."""
    nodes = np.union1d(operator.at[keep], len(operator.Phi))
    transitions, factors = [], []
    for first, last in zip(nodes[:-1].tolist(), nodes[1:].tolist(), strict=True):
        onward, Z = np.eye(operator.plant.n), operator.Z[:0, 0]
        for part in chunks(last - first, CHUNK_ENTRIES // JOINED):
            starts = np.empty((part.stop - part.start, *onward.shape))
            for k, step in enumerate(operator.Phi[first:last][part]):
                starts[k], onward = onward, step.dot(onward)
            moved = operator.Z[first:last][part] @ starts[:, None]
            Z = fewest(np.concatenate([Z, moved.reshape(-1, *Z.shape[1:])]))
        transitions.append(onward)
        factors.append(Z)
    padded = np.zeros((len(factors), max(map(len, factors), default=1), *operator.Z.shape[2:]))
    for own, Z in zip(padded, factors, strict=True):
        own[: len(Z)] = Z
    return replace(
        operator,
        plant=operator.plant.page(keep),
        K=operator.K[keep],
        Phi=np.reshape(transitions, (-1, *operator.Phi.shape[1:])),
        Z=padded,
        at=np.arange(len(keep)),
    )

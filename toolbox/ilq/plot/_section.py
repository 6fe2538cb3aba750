"""The geometry behind ``plot.space``: a line or a plane through a space of costs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ilq._arrays import TINY, Array
from ilq._lq.cost import weights_of

Mask = NDArray[np.bool_]

# In units of the cost's own size: a set that reaches beyond _FAR is drawn only as far as _NEAR.
_FAR, _NEAR = 1e4, 3.0
_MEMBERS = 30  # Their mean lies well inside the set.
_ANGLES = 361
_LEAST_DIAGONAL, _LEAST_EIGENVALUE = 1e-6, 1e-10  # What a singular cost is drawn as having.
_LEAST_SPREAD = 1e-8  # Keeps the rays from collapsing on a set that is a line.


class Section:
    """The costs centre + Σ αᵢ·directionᵢ, as the blocks that must stay positive semidefinite."""

    def __init__(self, space: Any, directions: list[int]) -> None:
        members = [space] if len(directions) == len(space.dQ) else space.sample(_MEMBERS, seed=0)
        centre = {name: np.mean([getattr(cost, name) for cost in members], 0) for name in weights_of(space)}
        stack = {
            name: np.concatenate([X[None], getattr(space, f"d{name}")[directions]])
            for name, X in centre.items()
        }
        Q, R, N = (stack[name] for name in "QRN")
        joint = N.any() or R[1:].any()
        self.blocks = {"[Q N; N' R]": np.block([[Q, N], [N.mT, R]])} if joint else {"Q": Q}
        if "F" in stack:
            self.blocks["F"] = stack["F"]
        sizes = np.sqrt(sum((block**2).sum(axis=(1, 2)) for block in self.blocks.values()))
        self.size = float(sizes[0]) or 1.0
        self.scale = self.size / float(sizes[1:].max())  # a step that changes the cost by its own size

    def eigenvalues(self, steps: Array) -> dict[str, Array]:
        """Each block's eigenvalues at these steps along the first direction."""
        return {
            name: np.linalg.eigvalsh(X[0] + steps[:, None, None] * X[1]) for name, X in self.blocks.items()
        }

    def _reach(self, start: Array, rays: Array) -> Array:
        """How many times each ray fits between ``start`` and the edge."""
        rate = np.full(len(rays), TINY)
        for X in self.blocks.values():
            base = X[0] + np.tensordot(start, X[1:], 1)
            unit = np.sqrt(np.maximum(np.diag(base), _LEAST_DIAGONAL * self.size))
            values, vectors = np.linalg.eigh(base / unit / unit[:, None])
            whiten = vectors / unit[:, None] / np.sqrt(values.clip(0) + _LEAST_EIGENVALUE)
            moves = whiten.T @ np.tensordot(rays, X[1:], 1) @ whiten
            rate = np.maximum(rate, -np.linalg.eigvalsh(moves)[:, 0])
        return np.asarray(1 / rate)

    def interval(self) -> tuple[Array, Mask]:
        """The two ends along one direction, and whether each is a true edge rather than the picture's."""
        signs = np.array([-1.0, 1.0])
        reach = self._reach(np.zeros(1), signs[:, None])
        edge = reach < _FAR * self.scale
        return signs * np.where(edge, reach, _NEAR * self.scale), edge

    def outline(self) -> tuple[Array, Mask]:
        """Points round a plane section, and whether each is on a true edge rather than the picture's."""
        corners, edge = self._outline(_FAR * self.scale)
        return (corners, edge) if edge.all() else self._outline(_NEAR * self.scale)

    def _outline(self, window: float) -> tuple[Array, Mask]:
        angles = np.linspace(0, 2 * np.pi, _ANGLES)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        start, rays = np.zeros(2), circle
        for _ in range(4):  # a long thin set is best seen from its middle, by rays spread like itself
            frame = ((window - np.sign(rays) * start) / np.abs(rays).clip(TINY)).min(axis=1)
            reach = self._reach(start, rays)
            corners = start + np.minimum(reach, frame)[:, None] * rays
            start, spread = corners.mean(axis=0), np.cov(corners.T)
            rays = (
                circle @ np.linalg.cholesky(spread / (np.trace(spread) or 1.0) + _LEAST_SPREAD * np.eye(2)).T
            )
        return corners, reach < frame

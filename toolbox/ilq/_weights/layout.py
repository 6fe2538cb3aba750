"""Where each entry of the weights lies in one vector."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from ilq._arrays import Array, Index
from ilq._lq.cost import Cost


@dataclass(frozen=True, eq=False)
class Layout:
    """The upper triangles of W = [[Q, N], [N', R]] and of F as one vector of entries.

    ``W`` and ``F`` hold the place in that vector of each matrix entry; ``row`` and ``column`` go back.
    """

    n: int
    W: Index
    F: Index | None
    row: Index
    column: Index

    @property
    def split(self) -> int:
        """Where F's entries begin."""
        return len(self.W) * (len(self.W) + 1) // 2

    @cached_property
    def places(self) -> dict[str, Index]:
        n = self.n
        stage = {"Q": self.W[:n, :n], "N": self.W[:n, n:], "R": self.W[n:, n:]}
        return stage if self.F is None else {**stage, "F": self.F}

    @cached_property
    def diagonal(self) -> NDArray[np.bool_]:
        """Which entries lie on a diagonal."""
        return np.asarray(self.row == self.column)

    @cached_property
    def frobenius(self) -> Array:
        """Factors that make the entries' norm that of Q, F, R and N together."""
        return np.sqrt(np.bincount(np.concatenate([place.ravel() for place in self.places.values()])))

    def cost(self, entries: Array) -> Cost:
        """The weights; leading axes of ``entries`` become stacks."""
        parts = {name: entries[..., place] for name, place in self.places.items()}
        return Cost(parts["Q"], parts.get("F"), parts["R"], parts["N"])

    def entries(self, weights: dict[str, Array], fill: float = 0.0) -> Array:
        """The inverse of ``cost``, with ``fill`` for the weights left out."""
        vector = np.full(len(self.row), fill)
        for name, X in weights.items():
            vector[self.places[name]] = X
        return vector


@cache
def layout_for(n: int, m: int, finite: bool) -> Layout:
    tables, rows, columns, start = [], [], [], 0
    for order in (n + m, n) if finite else (n + m,):
        i, j = np.triu_indices(order)
        table = np.empty((order, order), dtype=int)
        table[i, j] = table[j, i] = start + np.arange(len(i))
        tables.append(table)
        rows.append(i)
        columns.append(j)
        start += len(i)
    return Layout(n, tables[0], tables[1] if finite else None, np.concatenate(rows), np.concatenate(columns))

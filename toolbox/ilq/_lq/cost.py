"""The weights of a quadratic cost, and how they print."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilq._arrays import Array, norm
from ilq._stored import Stored

MOST_ROWS, LINE_WIDTH = 8, 120  # What fits on a screen.
FIXED_POINT = (0.01, 1e6)  # The sizes that read well with four decimals.


@dataclass(frozen=True, eq=False)
class Cost(Stored):
    """The weights of x(T)'F x(T) + ∫ (x'Qx + u'Ru + 2x'Nu) dt; ``F`` is None on an infinite horizon."""

    Q: Array
    F: Array | None
    R: Array
    N: Array

    def __str__(self) -> str:
        return "\n".join(show(name, X) for name, X in weights_of(self).items())


@dataclass(frozen=True, eq=False)
class Bounds(Stored):
    """The least and the greatest value of each entry of each weight."""

    lower: Cost
    upper: Cost

    def __str__(self) -> str:
        upper = weights_of(self.upper)
        return "\n".join(
            f"{show(f'lower.{name}', X)}\n{show(f'upper.{name}', upper[name])}"
            for name, X in weights_of(self.lower).items()
        )


def weights_of(holder: Any) -> dict[str, Array]:
    """The weights that a cost or a result holds, by name."""
    return {name: X for name in "QFRN" if (X := getattr(holder, name)) is not None}


def show(name: str, X: Array) -> str:
    """A matrix for a report, or its size if it would fill the screen."""
    if max(X.shape) > MOST_ROWS:
        return f"{name}: {X.shape[0]} x {X.shape[1]}, norm {norm(X):.4g}"
    size = np.abs(X[np.isfinite(X)]).max(initial=0.0)
    if size == 0 or FIXED_POINT[0] <= size < FIXED_POINT[1]:
        body = np.array2string(
            np.round(X, 4) + 0.0, precision=4, suppress_small=True, max_line_width=LINE_WIDTH
        )
    else:
        body = np.array2string(X, precision=3, max_line_width=LINE_WIDTH)
    return f"{name} = " + body.replace("\n", "\n" + " " * (len(name) + 3))

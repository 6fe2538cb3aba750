"""What is known of a weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ilq._arrays import TINY, Array
from ilq._lq.cost import Cost

# A diagonal entry under this fraction of the largest may be round-off, and then counts as that much.
LEAST_DIAGONAL = 1e-4
DEFINITE = 1e-15  # With a unit diagonal, a smaller eigenvalue cannot be told from zero.
MANY_ENTRIES = 600  # From so many in a symmetric matrix, work on all of them can outweigh a structured fit.
NEGATIVE = 1e-10  # With a unit diagonal, a negative eigenvalue within this is round-off.


@dataclass(frozen=True, eq=False)
class Known:
    """One weight: ``values`` with NaN where unknown, plus any combination of the stack ``span``."""

    values: Array
    span: Array | None = None

    def count(self, *, symmetric: bool = True) -> int:
        """How many numbers are unknown, at most."""
        unknown = np.isnan(self.values)
        return (
            len(self.span)
            if self.span is not None
            else int((np.triu(unknown) if symmetric else unknown).sum())
        )

    @cached_property
    def given(self) -> Array:
        """The values, with 0 where unknown."""
        return np.where(np.isnan(self.values), 0.0, self.values)

    @cached_property
    def fixed(self) -> bool:
        return self.span is None and not np.isnan(self.values).any()


def least_eigenvalue(X: Array, floor: float = LEAST_DIAGONAL) -> float:
    """The least eigenvalue once the diagonal is scaled to 1, which mixed units cannot hide."""
    size = np.sqrt(np.maximum(np.diag(X), max(floor * np.abs(X).max(), TINY)))
    return float(np.linalg.eigvalsh(X / size / size[:, None])[0])


def is_definite(X: Array) -> bool:
    return least_eigenvalue(X, 0.0) > DEFINITE


def is_scale_free(known: dict[str, Known]) -> bool:
    """Whether these weights leave the scale open, since no known entry is other than zero."""
    return not any(weight.given.any() for weight in known.values())


def known_cost(known: dict[str, Known]) -> Cost | None:
    """The cost, if every weight is known."""
    if not all(weight.fixed for weight in known.values()):
        return None
    return Cost(
        known["Q"].values, known["F"].values if "F" in known else None, known["R"].values, known["N"].values
    )


def inadmissible(known: dict[str, Known]) -> tuple[str, Array] | None:
    """The first matrix, with its name, that is wholly known and not as definite as it must be."""
    fixed = {name: weight.values for name, weight in known.items() if weight.fixed}
    if (N := fixed.pop("N", None)) is not None and N.any() and {"Q", "R"} <= fixed.keys():
        fixed["[[Q, N], [N', R]]"] = np.block([[fixed["Q"], N], [N.T, fixed["R"]]])
    faults = (
        (name, X)
        for name, X in fixed.items()
        if not (is_definite(X) if name == "R" else least_eigenvalue(X) >= -NEGATIVE)
    )
    return next(faults, None)


def count_unknowns(known: dict[str, Known]) -> int:
    """How many numbers are unknown in all the weights, at most."""
    return sum(weight.count(symmetric=name != "N") for name, weight in known.items())


def few_unknowns(known: dict[str, Known]) -> bool:
    """Whether a large plant's weights have far fewer unknowns than Q has entries."""
    n = len(known["Q"].values)
    return n * (n + 1) // 2 > max(MANY_ENTRIES, 2 * count_unknowns(known))

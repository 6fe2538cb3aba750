"""How precisely numbers are known: as the user states it, or as their own digits show."""

import sys
from dataclasses import dataclass

import numpy as np

from ilq._arrays import Array

# Numbers that need more digits than this do not look rounded; with a single one, they look exact.
MOST_DIGITS, FEWEST_DIGITS = 12, 2
# A decimal number is this near its double, even after a change of units by a power of ten.
REPRESENTATION = 1e-15
GLANCE = 20  # Few exact doubles pass on so many entries, so a long record is seldom looked at whole.
COARSER = 1.1  # A second rounding is worth naming if it allows this many times as much in some entry.
JUST_UNDER = 1e-7  # Single precision can put 0.01 so far under its own power of ten.


@dataclass(frozen=True, eq=False)
class Precision:
    """The ``allowance`` of each entry, NaN in a gap, and the ``digits`` or ``decimals`` that gave it."""

    allowance: Array
    digits: int | None = None
    decimals: int | None = None

    @classmethod
    def of_digits(cls, X: Array, digits: int) -> "Precision":
        return cls(
            np.where(X == 0, 0.0, 0.5 * 10 ** (_exponents(X) + 1 - min(digits, sys.float_info.max_10_exp))),
            digits=digits,
        )

    @classmethod
    def of_decimals(cls, X: Array, decimals: int) -> "Precision":
        return cls(0 * X + 0.5 * 10.0 ** -min(decimals, sys.float_info.max_10_exp), decimals=decimals)

    @property
    def keyword(self) -> str:
        """As the user would write it."""
        if self.digits is not None:
            return f"digits={self.digits}"
        return "atol" if self.decimals is None else f"decimals={self.decimals}"

    @property
    def places(self) -> str:
        """The rounding, in words."""
        return (
            f"{self.decimals} decimal{'s' * (self.decimals != 1)}"
            if self.digits is None
            else f"{self.digits} significant digits"
        )


def apparent(X: Array) -> list[Precision]:
    """The roundings that these numbers show, the likelier first; none if they do not look rounded.

    Each is the coarsest of its kind that leaves all of them as they are. The likelier has the larger cells.
    """
    values = X[~np.isnan(X) & (X != 0)]
    with np.errstate(over="ignore"):
        single = np.array_equal(values, values.astype(np.float32))
    if not len(values) or _digits(values[:GLANCE], single).max() > MOST_DIGITS:
        return []
    needed = _digits(values, single)
    if not FEWEST_DIGITS <= needed.max() <= MOST_DIGITS:
        return []
    decimals = max(int((needed - 1 - _exponents(values)).max()), 0)
    found = [Precision.of_decimals(X, decimals), Precision.of_digits(X, int(needed.max()))]
    found.sort(key=lambda precision: -np.log(precision.allowance[np.abs(X) > 0]).sum().round(6))
    return found if (found[1].allowance > found[0].allowance * COARSER).any() else found[:1]


def rounding(X: Array) -> Array:
    """The most by which each entry may have been rounded, to judge by the digits; 0 if it looks exact."""
    return np.asarray(np.max([0 * X, *(precision.allowance for precision in apparent(X))], axis=0))


def _exponents(X: Array) -> Array:
    """The power of ten of each leading digit."""
    return np.asarray(np.floor(np.log10(np.where(X == 0, 1.0, np.abs(X))) + JUST_UNDER))


def _digits(values: Array, single: bool) -> Array:
    """The significant digits that each value needs, or one too many for MOST_DIGITS."""
    mantissas, needed = np.abs(values) / 10 ** _exponents(values), np.full(len(values), MOST_DIGITS + 1.0)
    error = (np.finfo(np.float32).eps / 2 if single else REPRESENTATION) * mantissas
    for digits in range(MOST_DIGITS, 0, -1):
        needed[np.abs(mantissas.round(digits - 1) - mantissas) <= error] = digits
    return needed

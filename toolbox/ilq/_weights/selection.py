"""Which of the costs that share a gain is wanted."""

from typing import NamedTuple

from ilq._arrays import Array

CRITERIA = ("min_norm", "max_eig", "cond", "trace", "sparse", "nearest", "min_cross")


class Selection(NamedTuple):
    """One of CRITERIA and, for "nearest", the weights by name that are its ``target``."""

    criterion: str
    target: dict[str, Array] | None = None


LEAST_NORM = Selection("min_norm")

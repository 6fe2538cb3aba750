"""Trials that are stepped together, and the tables that pass between them and the records.

A convoy's state is a matrix. It has a column for each copy, which starts at zero, then one for each entry of
the first state and each free number of the goal.
"""

from typing import NamedTuple

import numpy as np

from ilq._arrays import Array, Index, Numbers, truncated_svd
from ilq._lq.flow import IMAGINARY


class Convoy(NamedTuple):
    """``trials`` (grids, copies) that pass through their nodes together; copies share one grid's steps.

    ``steps`` is (nodes, grids) and ``rows`` (nodes, grids, copies). A shorter grid idles at its start.
    """

    trials: Index
    steps: Index
    rows: Index


class Inputs(NamedTuple):
    """A convoy's steps and weighted readings, each as (nodes, grids, variants, ·, ·).

    The variants are one real one, or a complex step along each parameter.
    """

    Phi: Numbers
    drive: Numbers
    H: Numbers
    Y: Numbers


class Pass(NamedTuple):
    """A convoy's white errors ``e``, (grids, nodes, channels, columns), and its first states' part.

    ``U`` spans the errors that a first state can explain, with the ``sizes`` of that; ``back`` maps
    coordinates in it to that state. ``root`` is the factor that made the errors white, if they were not, and
    ``volume`` the pass of another response to the first state, if one stands in.
    """

    e: Array
    U: Array
    sizes: Array
    back: Array
    root: Array | None
    volume: "Pass | None" = None

    def projected(self, X: Array) -> Array:
        """Columns over (grids, nodes, channels), without what a first state explains."""
        flat = X.reshape(*self.U.shape[:2], -1)
        return np.asarray(flat - self.U @ (self.U.mT @ flat)).reshape(X.shape)


def stepped(values: Array, slopes: Array, more: int) -> Numbers:
    """The complex step along each of ``slopes``, and ``more`` variants that take none."""
    variants = np.zeros((*slopes.shape[:2], slopes.shape[2] + more, *slopes.shape[3:]), complex)
    variants.real[:], variants.imag[:, :, : slopes.shape[2]] = values, IMAGINARY * slopes
    return variants


def as_columns(constants: Numbers, copies: int, n: int) -> Numbers:
    """From the columns of ω to a convoy's: the 1 is in every copy."""
    columns = np.zeros((*constants.shape[:-1], copies + n + constants.shape[-1] - 1), constants.dtype)
    columns[..., :copies], columns[..., copies + n :] = constants[..., :1], constants[..., 1:]
    return columns


def passed(errors: Array, first: int, n: int, root: Array | None) -> Pass:
    """The pass of white errors (nodes, grids, channels, columns), with a state's n from ``first``."""
    if not np.isfinite(errors).all():
        raise OverflowError("the motion overflows")
    e = np.ascontiguousarray(errors.swapaxes(0, 1))
    return Pass(e, *truncated_svd(e[..., first : first + n].reshape(len(e), -1, n)), root)


def gathered(convoy: Convoy, table: Array) -> Array:
    """From the rows of a table to (grids, nodes, channels, copies), with 0 where a node has no sample."""
    return np.asarray(table[convoy.rows] * (convoy.rows >= 0)[..., None]).transpose(1, 0, 3, 2)


def scatter(convoy: Convoy, values: Array, table: Array) -> None:
    """The inverse of ``gathered``."""
    real = convoy.rows >= 0
    table[convoy.rows[real]] = np.broadcast_to(values.transpose(1, 0, 3, 2), (*real.shape, table.shape[1]))[
        real
    ]

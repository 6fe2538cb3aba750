"""What every reader returns: plain values, and a few marked ones.

A reader turns a file into ``{name: value}``. A plain value is None, a bool, a number, a str, an
array, or a list or dict of values.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ilq._errors import InputError

Array = NDArray[Any]

MAX_MEMORY = 2 * 2**30
MAX_TEXT = 200  # characters kept of a name or a cell; an array of text pads every cell to the longest
_LISTED = 20  # items, after which a message only counts the rest


@dataclass(frozen=True)
class Unread:
    """A variable that cannot be used. It is an error only if somebody needs it."""

    what: str
    remedy: str = "save its numbers as plain arrays"

    @property
    def reason(self) -> str:
        return f"it is {self.what}; {self.remedy}"


class Faulty(Unread):
    """Part of a table with a slip in it; ``what`` says where, and how to mend it."""

    @property
    def reason(self) -> str:
        return self.what


@dataclass(frozen=True, eq=False)
class Model:
    """A state-space object. ``dt`` is 0 in continuous time; ``C`` is None unless y = Cx."""

    A: Array
    B: Array
    C: Array | None
    dt: float


@dataclass(frozen=True, eq=False)
class Series:
    """Samples known to have time as their last axis, with their own times if they came with any.

    For several trials, ``data`` and ``t`` are lists. ``source`` and ``clock`` name a table's columns.
    """

    data: Any
    t: Any = None
    source: str = ""
    clock: str = ""


class Budget:
    """The memory that a load may still take, charged before anything is allocated."""

    def __init__(self, limit: float, left: float | None = None) -> None:
        self.limit = limit
        self.left = limit if left is None else left

    def spend(self, size: float) -> None:
        self.left -= size
        if self.left < 0:
            raise InputError(
                f"reading it would take at least {(self.limit - self.left) / 2**20:.4g} MiB, over the limit "
                f"of {self.limit / 2**20:.4g} MiB. Save only the variables that are needed, or raise "
                "max_memory= (--max-memory)."
            )


def is_numeric(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def is_scalar(value: Any) -> bool:
    return is_numeric(value) and np.size(value) == 1


def same(a: Any, b: Any) -> bool:
    """Whether two values hold the same numbers, whatever their axes of length one."""
    if is_numeric(a) and is_numeric(b):
        return np.array_equal(np.squeeze(a), np.squeeze(b), equal_nan=True)
    return a is b


def describe(value: Any) -> str:
    """A few words on a value, for messages."""
    if isinstance(value, Unread):
        return value.what
    if isinstance(value, Model):
        return f"state-space model, {len(value.A)} states"
    if isinstance(value, Series):
        return f"time series, {describe(value.data)}"
    if isinstance(value, np.ndarray) and value.size != 1:
        return "x".join(map(str, value.shape)) if value.ndim > 1 else f"{value.size} numbers"
    if is_numeric(value):
        return "a number"
    if isinstance(value, Mapping):
        return "with " + listing(value)
    if isinstance(value, list | tuple):
        return f"list of {len(value)}"
    return "empty" if value is None else "text"


def listing(items: Iterable[object], most: int = _LISTED) -> str:
    """The first few items, separated by commas."""
    names = [str(item)[:MAX_TEXT] for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "nothing") + more


def how_to_use(role: str, name: str) -> str:
    """The way to name a role's variable, in Python and at the command line."""
    return f"use={{{role!r}: {name!r}}} (--use {role}={name})"

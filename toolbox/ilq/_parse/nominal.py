"""A nominal motion as people pass it."""

from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._parse.values import array, is_listed


def check_nominal(x: Any, u: Any, t: Any, sizes: tuple[int, int] | None) -> tuple[Array, Array, Array, bool]:
    """States and inputs with time first, their times, and whether it is a single point.

    ``sizes`` are the numbers of states and inputs, if the plant tells them.
    """
    X, U, times = array("x", x), array("u", u), None if t is None else array("t", t).ravel()
    layouts = _tables("x", X, is_listed(x))
    pairs = [
        (states, inputs)
        for states in layouts
        if times is None or len(times) == len(states)
        for inputs in _tables("u", U, is_listed(u))
        if len(inputs) in (1, len(states), len(states) - 1)
        and sizes in (None, (states.shape[1], inputs.shape[1]))
    ]
    if not pairs:
        n, m = map(str, sizes) if sizes else ("n", "m")
        columns = "times" if times is None else len(times)
        raise InputError(
            f"x and u must have shapes ({n}, {columns}) and ({m}, {columns}), but have {X.shape} and "
            f"{U.shape}; give each a column for every time."
        )
    # A flat x with no times is one state. Otherwise inputs that run beside the states are the likeliest.
    point = X.ndim < 2 and times is None
    states, inputs = max(pairs, key=lambda pair: len(pair[0]) == 1 if point else _agreement(*map(len, pair)))
    count = len(states) if len(inputs) == 1 else len(inputs)
    times = np.zeros(count) if times is None else times[:count]
    return states[:count], np.broadcast_to(inputs, (count, inputs.shape[1])), times, len(states) == 1


def _agreement(states: int, inputs: int) -> tuple[bool, bool]:
    return inputs > 1, states == inputs


def _tables(name: str, X: Array, listed: bool) -> list[Array]:
    """The ways to see a signal as (times, channels), the likeliest first."""
    if X.ndim > 2 and np.squeeze(X).ndim > 2:
        raise InputError(
            f"{name} must be one motion, (channels, times), but has shape {X.shape}; pass one trial."
        )
    table = np.atleast_2d(np.squeeze(X) if X.ndim > 2 else X)
    return [table, table.T] if listed and X.ndim > 1 else [table.T, table]

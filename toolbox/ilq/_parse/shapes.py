"""Which axis of an array is which. Gains, signals and the numbers that go with them are all read by this."""

from collections.abc import Container, Iterable, Sequence
from itertools import combinations, permutations

import numpy as np

from ilq._arrays import Array


def readings(X: Array, lengths: Sequence[Container[int]], orders: Iterable[Sequence[int]]) -> list[Array]:
    """The distinct ways to see X as an array whose axes have these ``lengths``.

    Its own axes may come in any of the ``orders``, the likeliest first, and those of length one may be
    missing or out of place.
    """
    own, found = [length for length in X.shape if length != 1], {}
    for order in orders if X.ndim <= len(lengths) else ():
        for roles in combinations(order, len(own)):
            shape = dict.fromkeys(order, 1) | dict(zip(roles, own, strict=True))
            if all(length in lengths[axis] for axis, length in shape.items()):
                found[roles] = X.reshape([*shape.values()]).transpose(np.argsort(order))
    return list(found.values())


def as_pages(X: Array, page: tuple[int, int], count: int, listed: bool = False) -> Array | None:
    """X as (count, *page). Time is last if that fits, unless X is ``listed`` or has just the other shape."""
    found = readings(X, [(count,), *([length] for length in page)], [(1, 2, 0), (0, 1, 2)])
    first = listed or X.shape == (count, *page) != (*page, count)
    return np.ascontiguousarray(found[-1 if first else 0]) if found else None


def as_trials(X: Array, channels: int, number: int | None, times: Container[int]) -> list[Array]:
    """The ways to see X as (channels, trials, times): in that order if it fits, and else in any."""
    # Only a single channel can have several trials in one table.
    several = X.ndim == 3 or channels == 1
    lengths = [(channels,), [k for k in {1, *X.shape} if number in (None, k) and (k == 1 or several)], times]
    if X.ndim == 3 and all(length in allowed for length, allowed in zip(X.shape, lengths, strict=True)):
        return [X]
    usual = readings(X, lengths, [(0, 1, 2)]) if X.ndim < 3 or X.size == max(X.shape) else []
    return usual[-1:] or readings(X, lengths, permutations(range(3)))


def channel_counts(X: Array, count: int | None) -> set[int]:
    """The numbers of channels that one trial, or several, could have with so many samples."""
    if X.ndim > 1 and X.shape[-1] == count != len(X):
        return {len(X)}
    return set(X.shape[1:] if len(X) == count else X.shape) if X.ndim > 1 else {1}

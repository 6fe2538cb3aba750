"""An observer as people pass it."""

from typing import Any, NamedTuple

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._lq.system import Plant
from ilq._parse.clock import JITTER, check_times
from ilq._parse.pages import Function, Given, first_page, page_counts, pages_with, read_state
from ilq._parse.shapes import as_pages
from ilq._parse.values import array, is_listed


class Observer(NamedTuple):
    """A, C and L in the observer's own rising time, which is the first axis of any pages."""

    A: Given
    C: Given
    L: Array
    t: Array | None


def read_observer(A: Any, C: Any, L: Any, t: Any, *, discrete: bool) -> Observer:
    """The observer; it is taken for ``discrete`` too if it has one gain fewer than times."""
    clock = None if t is None else check_times(t, Plant(np.zeros((1, 1)), np.zeros((1, 1)), 0.0))
    if clock is None and (named := [name for name, X in zip("ACL", (A, C, L), strict=True) if callable(X)]):
        raise InputError(
            f"t must give the times at which to sample a callable {named[0]}, but is None; pass t."
        )
    times, order = None if clock is None else clock.grid, -1 if clock and clock.backwards else 1
    a = read_state(A, times)
    c = _outputs(C, first_page(a).shape[0], times)
    if callable(L) and times is not None:
        L = [
            array(f"L({time:g})", L(time), missing=True)
            for time in times[: len(times) - discrete][::order].tolist()
        ]
    gains = _gains(L, first_page(c).shape)[::order]
    times = times if times is None else _horizon(times, len(gains), discrete)
    a, c = (_beside(name, X, len(gains), times, order) for name, X in zip("AC", (a, c), strict=True))
    return Observer(a, c, gains[0] if times is None and len(gains) == 1 else gains, times)


def _horizon(times: Array, count: int, discrete: bool) -> Array:
    """The times of so many gains, with the one that ends a discrete horizon."""
    if len(times) - count not in (0, 1):
        raise InputError(
            f"t must have a time for each of the {count} gains in L, and in discrete time one more, but "
            f"has {len(times)}; leave t out for a constant gain."
        )
    if discrete and count == len(times):
        times = np.append(times, 2 * times[-1] - times[-2])
    if count < len(times) and np.ptp(np.diff(times)) > 2 * JITTER * np.diff(times).min():
        raise InputError(
            "t must list every step of a discrete observer, but is uneven; give L a page for each step, with "
            "NaN for one that is missing."
        )
    return times


def _outputs(C: Any, n: int, times: Array | None) -> Given:
    """One C, its pages with time first, or its function."""
    start = 0.0 if times is None else float(times[0])
    name = f"C({start:g})" if callable(C) else "C"
    X = array(name, C(start) if callable(C) else C)
    if X.ndim == 3 and not callable(C):
        X = pages_with(X, 2, n, page_counts(times), is_listed(C))
    elif X.size == n == max(X.shape, default=1) or (n == 1 and X.ndim < 2):
        X = X.reshape(-1, n)
    if X.shape[-1:] != (n,) or X.ndim not in (2, 3 - callable(C)):
        raise InputError(
            f"{name} must have shape (outputs, {n}) to match A, or pages of that, but has shape {X.shape}; "
            "give it a column for each state."
        )
    return Function("C", C, X) if callable(C) else X[0] if X.ndim == 3 and len(X) == 1 else X


def _gains(L: Any, outputs: tuple[int, ...]) -> Array:
    (p, n), X = outputs, array("L", L, missing=True)
    if (pages := as_pages(X, (n, p), X.size // (n * p), is_listed(L))) is None:
        raise InputError(
            f"L must have shape ({n}, {p}) or ({n}, {p}, times) to match A and C, but has shape {X.shape}; "
            "give it a row for each state and a column for each output."
        )
    return pages


def _beside(name: str, X: Given, count: int, times: Array | None, order: int) -> Given:
    """A or C with a page for each of so many gains. Only a continuous function stays one."""
    stepped = times is None or count < len(times)
    if callable(X):
        return X(times[:count]) if stepped and times is not None else X
    if X.ndim == 3 and len(X) not in (count, count + (stepped and count > 1)):
        raise InputError(
            f"{name} must have a page for each of the {count} gains in L, but has {len(X)}; pass as many."
        )
    return X if X.ndim == 2 else X[::order][:count]

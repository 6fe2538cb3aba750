"""A and B as people pass them: matrices, pages, lists of matrices or functions of time."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._lq.curves import NOISE, Curve, follow, spline
from ilq._lq.realisation import side_by_side
from ilq._lq.system import Clock, Plant
from ilq._parse.clock import JITTER
from ilq._parse.signals import split_times
from ilq._parse.values import array, is_listed, items_of


@dataclass(frozen=True, eq=False)
class Function:
    """The user's ``function`` for the matrix ``name``, which gave ``first`` at the first time."""

    name: str
    function: Callable[[float], Any]
    first: Array

    def __call__(self, times: Array) -> Array:
        """The pages at these times, time first."""
        return np.array([self._page(time) for time in times.tolist()])

    def _page(self, time: float) -> Array:
        X, shape = array(f"{self.name}({time:g})", self.function(time)), self.first.shape
        if X.shape != shape and not (1 in shape and X.size == self.first.size == max(X.shape, default=1)):
            raise InputError(
                f"{self.name}(t) must return the shape {shape} at every time, but returns {X.shape} at "
                f"t = {time:g}; correct the function."
            )
        return X.reshape(shape)


Given = Array | Function


def read_pages(A: Any, B: Any, t: Any, *, schedule: bool) -> tuple[Given, Given, tuple[str, ...]]:
    """Each as a matrix, as pages with time first or as a function, and a note if the layout is in doubt."""
    times = split_times(t)[0] if t is not None and any(map(_may_vary, (A, B))) else None
    start = 0.0 if times is None else float(times.min())
    counts = page_counts(times)
    a = read_state(A, times)
    n = len(first_page(a))
    counts |= {len(a)} if not callable(a) and a.ndim > 2 else set()
    if callable(B):
        b: Given = Function("B", B, _inputs(f"B({start:g})", array(f"B({start:g})", B(start)), n))
    else:
        b = _input_pages(B, n, counts, callable(a) or a.ndim > 2)
    a, notes = _like(a, A, b, B)
    if (
        not callable(b)
        and b.ndim == 2
        and 2 * n < b.shape[1] == np.size(t if isinstance(t, np.ndarray) else 0)
    ):
        notes += (
            f"B was taken to have {b.shape[1]} inputs; if its columns are one input's pages, pass B[..., "
            "None, :].",
        )
    if not schedule:
        return a, b, notes
    a, b = (_at_points(X, times) for X in (a, b))
    found = {
        name: len(X) for name, X in zip("ABt", (a, b, times), strict=True) if X is not None and X.ndim != 2
    }
    if len(set(found.values())) > 1:
        listed = " and ".join(f"{name} has {count}" for name, count in found.items())
        raise InputError(
            f"A and B must have a page for each operating point, but {listed}; pass as many of each."
        )
    return a, b, notes


def _may_vary(X: Any) -> bool:
    with suppress(ValueError, TypeError):
        return callable(X) or np.ndim(X) != 2
    return True


def _square(name: str, value: Any) -> Array:
    X = np.atleast_2d(array(name, value))
    if X.shape != (len(X), len(X)):
        raise InputError(f"{name} must be square, (n, n), but has shape {X.shape}; pass the state matrix.")
    return X


def first_page(X: Given) -> Array:
    return X.first if callable(X) else X.reshape(-1, *X.shape[-2:])[0]


def read_state(A: Any, times: Array | None) -> Given:
    """A alone. A flat one as long as the ``times`` is the pages of a plant with one state."""
    if callable(A):
        start = 0.0 if times is None else float(times.min())
        return Function("A", A, _square(f"A({start:g})", A(start)))
    X = array("A", A)
    if X.ndim == 1 and 1 < len(X) in page_counts(times):
        return X[:, None, None]
    if X.ndim < 3:
        return _square("A", X)
    if X.ndim == 3 and X.shape[0] == X.shape[1] and not (is_listed(A) and X.shape[1] == X.shape[2]):
        return _one_or_more(np.moveaxis(X, -1, 0))
    if X.ndim == 3 and X.shape[1] == X.shape[2]:
        return _one_or_more(X)
    raise InputError(
        f"A must be square, (n, n), or pages of that, (n, n, times), but has shape {X.shape}; pass the state "
        "matrix."
    )


def _one_or_more(pages: Array) -> Array:
    return np.ascontiguousarray(pages[0] if len(pages) == 1 else pages)


def _inputs(name: str, X: Array, n: int) -> Array:
    """One B; a flat one or a row of n entries is one input."""
    if X.ndim < 2 and (n == 1 or X.size == n):
        X = X.reshape(n, -1)
    elif X.shape == (1, n):
        X = X.reshape(n, 1)
    if X.ndim != 2 or len(X) != n:
        remedy = "transpose it" if X.shape[-1:] == (n,) else "give it a row for each state"
        raise InputError(
            f"{name} must have shape ({n}, inputs) to match A, but has shape {X.shape}; {remedy}."
        )
    return X


def _input_pages(B: Any, n: int, counts: Collection[int], beside_pages: bool) -> Array:
    X = array("B", B)
    if X.ndim < 3:
        # Pages of one input may lack that axis, where their number could not be a number of inputs.
        count = X.size // n
        flat = count in counts and X.shape in ((count, n), (n, count), (count,) * (n == 1))
        if beside_pages and flat and count > 1 and (count > 2 * n or X.shape == (count, n) != (n, n)):
            return np.ascontiguousarray((X.T if len(X) == n else X).reshape(count, n, 1))
        return _inputs("B", X, n)
    if X.ndim > 3 or (pages := pages_with(X, 1, n, counts, is_listed(B))).shape[1] != n:
        raise InputError(
            f"B must have shape ({n}, inputs, times) or (times, {n}, inputs) to match A, but has shape "
            f"{X.shape}; give each page a row for each state."
        )
    return _one_or_more(pages)


def page_counts(times: Array | None) -> set[int]:
    """The numbers of pages that could go with these times."""
    return set() if times is None else {len(times), len(times) - 1}


def pages_with(X: Array, axis: int, n: int, counts: Collection[int], listed: bool) -> Array:
    """Pages with time first, which have n states along this axis if any reading does, and a likely count."""
    layouts = [X] if listed else [np.moveaxis(X, -1, 0), X]
    return max(layouts, key=lambda pages: (pages.shape[axis] == n, len(pages) in counts))


def _like(a: Given, A: Any, b: Given, B: Any) -> tuple[Given, tuple[str, ...]]:
    """A, if it is a cube. Nested lists follow the layout of B; in doubt, time is last, with a note."""
    if callable(a) or a.shape != (len(a),) * 3 or is_listed(A):
        return a, ()
    shape = () if callable(b) else b.shape
    told = len(shape) == 3 and len(set(shape)) > 1
    first, nested = told and (is_listed(B) or np.shape(B) == shape), items_of(A) is not None
    if nested and first:
        return np.ascontiguousarray(np.moveaxis(a, 0, -1)), ()
    doubt = (
        f"A has {len(a)} pages of {len(a)} states, so time was taken to be its last axis; if it is the "
        "first, pass list(numpy.array(A))."
    )
    return a, (doubt,) * ((nested and not told) or (first and not is_listed(B)))


def _at_points(X: Given, points: Array | None) -> Array:
    if not callable(X):
        return X
    if points is None:
        raise InputError(
            f"t must give the operating points at which to sample a callable {X.name}, but is None; pass t, "
            "or pages."
        )
    return _one_or_more(X(points))


def on_clock(
    A: Given, B: Given, outline: Plant, clock: Clock, *, stepped: bool
) -> tuple[Array, Array, Curve | None]:
    """A and B at the clock's rising times, or its steps if ``stepped``; and the curve of their functions."""
    t = clock.grid
    if outline.discrete and not stepped and abs(np.ptp(t) / (len(t) - 1) / outline.dt - 1) > JITTER:
        raise InputError(
            f"t must be in the plant's own unit of time if that varies under a hold, but rises by "
            f"{np.ptp(t) / (len(t) - 1):g} in each step of {outline.dt:g}; pass the times themselves."
        )
    a, b = (
        X(t[: len(t) - stepped]) if callable(X) else _placed(name, X, outline, clock, stepped)
        for name, X in zip("AB", (A, B), strict=True)
    )
    if len(counts := {len(X) for X in (a, b) if X.ndim > 2}) > 1:
        # Under a hold, a page for each step means a plant that is constant within it.
        a, b = (X[: min(counts)] if X.ndim > 2 else X for X in (a, b))
    if stepped or min(counts) < len(t) or not (callable(A) or callable(B)):
        return a, b, None
    return a, b, _followed(A, B, a, b, t)


def _followed(A: Given, B: Given, a: Array, b: Array, t: Array) -> Curve:
    """The curve of the functions among A and B, with the spline of the other's pages ``a`` or ``b``."""
    pages, n = side_by_side(a, b), a.shape[-1]
    through = spline(t, pages)
    splined = Plant(pages[..., :n], pages[..., n:], 0.0, t=t, bends=through.bends)

    def both(times: Array) -> Array:
        rest = splined.at(times)
        return side_by_side(A(times) if callable(A) else rest.A, B(times) if callable(B) else rest.B)

    if (curve := follow(both, t)).error > NOISE:
        raise InputError(
            f"A(t) and B(t) must be smooth but for some jumps and kinks, yet {len(curve.t) - 1} polynomial "
            f"pieces still miss them by {curve.error:.2g}; remove any noise from them, or pass pages."
        )
    splines = any(not callable(given) and given.ndim > 2 and np.ptp(given, axis=0).any() for given in (A, B))
    return curve._replace(interpolated=splines)


def refuse_skipped_step(name: str, count: int, stamps: int, times: int) -> None:
    """With one step skipped, so many pages could lie at the stamps as well as at the steps."""
    if count == stamps == times - 1:
        raise InputError(
            f"{name} must have a value for every step, also the one that t skips, but its {count} could be "
            f"those at t instead; pass {times}, with one for each step and the last for T, or a function of "
            "time."
        )


def _placed(name: str, X: Array, outline: Plant, clock: Clock, stepped: bool) -> Array:
    """Pages in the user's order, as they lie on the grid."""
    times = len(clock.grid)
    if X.ndim == 2:
        return X
    refuse_skipped_step(name, len(X), len(clock.at), times)
    if len(X) not in (times, times - outline.discrete):
        rule = (
            f"each of the {times - 1} steps that t and K span"
            if outline.discrete
            else f"each of the {times} times in t"
        )
        raise InputError(
            f"{name} must have one page for {rule}, but has {len(X)} pages; pass a page for each, or a "
            "function of time."
        )
    return np.ascontiguousarray((X[::-1] if clock.backwards else X)[: times - stepped])

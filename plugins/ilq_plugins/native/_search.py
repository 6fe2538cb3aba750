"""One solve from start to end: which method is tried in turn, and when to stop."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ilq_solvers._least_squares import LeastSquares, Reals, inside, pull_inside

from ._newton import TINY, newton_for
from ._path import Path
from ._reflections import reflected
from ._semismooth import towards_the_edge

MAX_ITERATIONS = 120
STALLED = 1e-4  # A step length under this shows that round-off has taken over.
LAGGING = 10.0  # The multipliers' own error may be this many times the gap that is allowed.


@dataclass(frozen=True)
class Limits:
    """When to stop. The gaps are in the squared objective, and either of them replaces `tolerance`.

    `relative_gap` is a fraction of the lesser of what has been gained since x = 0 and what remains.
    """

    deadline: float = math.inf
    tolerance: float = 1e-8
    max_iterations: int | None = None
    verbose: bool = False
    relative_gap: float = 0.0
    absolute_gap: float = 0.0

    @property
    def checked(self) -> bool:
        """Whether the multipliers must meet the tolerance too."""
        return not (self.relative_gap or self.absolute_gap)

    def allowed(self, gained: float, left: float, scale: float) -> float:
        """Return the error of the unscaled sum of squares that is good enough."""
        if not self.checked:
            return max(self.relative_gap * min(gained, left), self.absolute_gap * scale**2)
        return self.tolerance * scale * max(2 * math.sqrt(max(left, 0.0)), self.tolerance * scale)

    def reached(self, iterations: int) -> str:
        """Name the limit on the work that has been reached, if any."""
        if iterations >= (self.max_iterations or MAX_ITERATIONS):
            return "iteration limit"
        return "time limit" if time.perf_counter() > self.deadline else ""


class Descent(NamedTuple):
    """The last iterate, the multipliers for half its sum of squares, and the error of their bound.

    They go with the residual at `source`, which is x itself unless the free minimum gives the bound.
    """

    x: Reals
    source: Reals
    duals: list[Reals]
    error: float
    iterations: int
    stop: str


def descend(squares: LeastSquares, interior: Reals, limits: Limits) -> Descent:
    """Minimise the sum of squares: by a short cut from the free minimum, or else along the central path."""
    return _Search(squares, limits).run(interior)


class _Search:
    """One problem's equations and limits, and the count of its iterations by any method."""

    def __init__(self, squares: LeastSquares, limits: Limits) -> None:
        self.squares, self.limits, self.system, self.iterations = squares, limits, newton_for(squares), 0

    def run(self, interior: Reals) -> Descent:
        squares, limits, system = self.squares, self.limits, self.system
        start, solve = squares.residual(0 * interior), system.solver([])
        free = solve(start, None)[0] if len(interior) else interior
        least = self._left(free)
        slack = max(limits.allowed(float(start @ start) - least, least, squares.scale), squares.negligible**2)
        self._log(free)
        x: Reals | None = free
        if not inside(squares.blocks, free):
            x = reflected(squares, solve, free, lambda x: system.curvature(x - free) <= slack)
        if x is not None:
            duals = [0 * block.constant for block in squares.blocks]
            return Descent(x, free, duals, self._imbalance(free, duals), 0, "solved")
        del solve  # Its memory is free for the next factor.
        return self._at_the_edge(free) or self._along_the_path(interior, float(system.slope(start) @ free))

    def _left(self, x: Reals) -> float:
        return float((residual := self.squares.residual(x)) @ residual)

    def _allowed(self, x: Reals) -> float:
        gained = self.limits.relative_gap and self.system.gain(x)
        return self.limits.allowed(gained, self._left(x), self.squares.scale)

    def _imbalance(self, x: Reals, duals: list[Reals]) -> float:
        return self.system.imbalance(x, duals) if self.limits.checked else 0.0

    def _log(self, x: Reals, how: str = "free minimum") -> None:
        if self.limits.verbose:
            print(
                f"{self.iterations:3d}  objective {math.sqrt(self._left(x)) / self.squares.scale:.9e}  {how}"
            )

    def _at_the_edge(self, free: Reals) -> Descent | None:
        # A relative gap asks for a digit or two, which the path gives as soon.
        if self.system.factor is None or self.limits.relative_gap or self.limits.reached(0):
            return None
        for x, duals, gap in towards_the_edge(self.squares.blocks, self.system.factor, free, self._allowed):
            self.iterations += 1
            self._log(x, "semismooth")
            near = gap < math.inf and 2 * gap <= (allowed := self._allowed(x))
            if near and (imbalance := self._imbalance(x, duals)) <= LAGGING * allowed:
                return Descent(x, x, duals, gap + imbalance, self.iterations, "solved")
            if self.limits.reached(self.iterations):
                break
        return None

    def _along_the_path(self, interior: Reals, offer: float) -> Descent:
        """From as far inside as the gain on `offer` can pay for: the path is slow to leave the boundary."""
        squares, limits, system = self.squares, self.limits, self.system
        offer = max(offer, limits.allowed(0.0, 0.0, squares.scale), TINY)
        inward = min(1.0, np.sqrt(offer / max(system.curvature(interior), TINY)))
        x = pull_inside(squares.blocks, 0 * interior, interior, inward)
        path = Path(squares.blocks, x, (offer + max(-system.gain(x), 0.0)) / 2)
        length, stop, imbalance = 1.0, "", math.inf
        while not stop:
            allowed, before = self._allowed(x), imbalance
            if near := 2 * path.gap <= allowed:
                imbalance = self._imbalance(x, path.duals()) if self._left(x) > allowed else 0.0
            # The multipliers may lag behind the gap; they get more steps while those still help.
            if near and not LAGGING * allowed < imbalance < before / 2:
                stop = "solved"
            elif not (stop := "stalled" if length < STALLED else limits.reached(self.iterations)):
                try:
                    step, length = path.advance(system, squares.residual(x))
                except np.linalg.LinAlgError:
                    stop = "stalled"
                else:
                    x, self.iterations = x + length * step, self.iterations + 1
                    self._log(x, f"step {length:.2f}")
        duals = path.duals()
        error = path.gap + self._imbalance(x, duals)
        return Descent(x, x, duals, error, self.iterations, "solved" if near else stop)

"""The forward problem: the Riccati equation on all four time axes."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sl
from scipy.linalg.lapack import dsyev

from ilq._arrays import EPS, ROUND_OFF, TINY, Array, eigenvalues, norm, symmetric
from ilq._lq.cost import Cost
from ilq._lq.flow import Flow
from ilq._lq.hamiltonian import rates_of, stage_of
from ilq._lq.sweep import Sweep, balance, scaled, sweep_varying
from ilq._lq.system import Plant

NO_STEADY_GAIN = (
    "no stabilising gain is optimal: the plant has an unstable or marginal mode that the input cannot reach, "
    "or all but cannot"
)
EXTRA_WEIGHTS = (0.0, 1e-8, 1e-3)  # Fractions of Q's size that are added to it until SciPy finds a solution.
MAX_NEWTON_STEPS = 80
PROBES = 16  # About so many of a plant's pages choose the units of its solve.
VANISHING = 1e-8  # A P that tends to zero is done at round-off in this fraction of its first value.
NEARLY_SINGULAR = 1e-3  # P needs its own axes only with a smaller eigenvalue, at a unit diagonal.
LEAST_DIAGONAL = 1e-24  # A smaller fraction of its largest entry counts as this much there.
CANCELLATION = 1e3  # B'PB has cancelled if its terms are this many times as large.
NON_NORMAL = 10.0  # A loop is far from normal if its norm is this many times its poles'.
SMALL_CHANGE = 1e-5  # A correction under this fraction of P may be round-off.
STAGNANT = 0.9  # It is, unless it falls under this fraction of the last one.


class RiccatiError(ArithmeticError):
    """These weights have no optimal gain that doubles can hold."""


@dataclass(frozen=True, eq=False)
class Riccati:
    """The cost-to-go ``P`` at each time and the gains ``K``, time first; or those of each operating point."""

    P: Array
    K: Array


def solve_riccati(plant: Plant, cost: Cost, t: Array | None, *, whole: bool = True) -> Riccati:
    """The optimal gain over the times ``t``, or over the infinite horizon if there are none.

    Unless it is to be ``whole``, a continuous horizon's P is that of the first time alone.
    """
    try:
        with np.errstate(all="ignore"):
            P, K, _ = _solve(plant, cost, t, every=False, whole=whole)
    except (np.linalg.LinAlgError, OverflowError) as error:
        raise RiccatiError(f"the Riccati equation broke down ({error})") from None
    if not np.isfinite(K).all():
        raise RiccatiError("the cost-to-go overflows over this horizon")
    return Riccati(P, K)


def transitions(plant: Plant, cost: Cost, t: Array) -> Array:
    """The exact closed-loop transition of the optimal motion from each time to the next."""
    with np.errstate(all="ignore"):
        lengths = np.ones(len(t) - 1) if plant.discrete else np.diff(t)
        return _solve(plant, cost, t, every=True)[2] * plant.regained(lengths)[:, None, None]


def _solve(
    plant: Plant, cost: Cost, t: Array | None, every: bool, whole: bool = True, turns: int = 2
) -> tuple[Array, Array, Array]:
    """P, K and, if ``every`` step is taken, the transitions.

    They are found again along P's own axes where rounding would spoil them.
    """
    Phi: Array
    if plant.scheduled:
        P, K, Phi = map(
            np.concatenate, zip(*(_solve(page, cost, t, every) for page in plant.pages()), strict=True)
        )
        return P, K, Phi
    if plant.hold is not None and not plant.varies:
        plant, cost = replace(plant, hold=None), step_cost(plant, cost)
    d = balance(rates := rates_of(plant.thinned(PROBES), cost.Q, cost.R, cost.N))
    plant, cost = _rescaled(plant, cost, d)
    sweep = None
    if t is None:
        P, Phi = _rough_steady(plant, cost)[None], np.empty((0, plant.n, plant.n))
    else:
        assert cost.F is not None
        if plant.varies:
            P, Phi = sweep_varying(Flow(plant, cost.Q, cost.R, cost.N), cost.F, t, every)
        else:
            sweep = Sweep(scaled(rates, d), cost.F, t, plant.discrete, every)
            P, Phi = sweep.P, sweep.Phi
    first = plant if t is None else plant.at(t[0])
    if (
        turns
        and plant.hold is None
        and (V := principal_axes(first, P[0], lambda: _gain(first, cost, P[0]))) is not None
    ):
        F = None if cost.F is None else symmetric(V.T @ cost.F @ V)
        turned = Cost(symmetric(V.T @ cost.Q @ V), F, cost.R, V.T @ cost.N)
        P, K, Phi = _solve(plant.turned(V), turned, t, every, whole, turns - 1)
        P, K, Phi = symmetric(V @ P @ V.T), K @ V.T, V @ Phi @ V.T
    elif t is None:
        K = _gain(plant, cost, P := _newton(plant, cost, P[0])[None])
    elif plant.discrete:
        K = _gain(plant.along(t), cost, P[1:])
    elif sweep and not whole:
        K = np.linalg.inv(cost.R) @ (sweep.filled(plant.B.T) + cost.N.T)
    else:
        K = _gain(plant.at(t), cost, P := symmetric(sweep.filled(np.eye(plant.n))) if sweep else P)
    P = P if whole or t is None or plant.discrete else P[:1].copy()
    P /= d * d[:, None]
    Phi *= d[:, None] / d
    return P, K / d, Phi


def principal_axes(plant: Plant, P: Array, gain: Callable[[], Array]) -> Array | None:
    """P's orthonormal eigenvectors, if this closed loop needs them as its basis; else None.

    An unstable mode that is weakly controllable, or not at all, makes P huge along directions that B all
    but misses. Rounding then costs the square of P's spread; in these axes it costs nothing. The signs are
    cancellation in B'PB, or a loop that is far from normal.
    """
    if not math.isfinite(largest := np.abs(P).max()):
        return None
    size, B = np.sqrt(np.maximum(P.diagonal(), LEAST_DIAGONAL * largest + TINY)), plant.B
    if dsyev(P / size / size[:, None], compute_v=False)[0][0] > NEARLY_SINGULAR:
        return None
    if not np.isfinite(K := gain()).all():
        return None
    cancels = ((size @ np.abs(B)) ** 2 > CANCELLATION * (B * (P @ B)).sum(0)).any()
    return np.linalg.eigh(P)[1] if cancels or far_from_normal(plant.A - B @ K) else None


def far_from_normal(closed: Array) -> bool:
    return norm(closed) > NON_NORMAL * norm(np.abs(eigenvalues(closed)))


def step_cost(plant: Plant, cost: Cost) -> Cost:
    """The cost with the weights of one step of this plant, or of each of its pages."""
    Q, R, N = stage_of(plant, cost.Q, cost.R, cost.N)
    return Cost(Q, cost.F, R, N)


def _gain(plant: Plant, cost: Cost, P: Array) -> Array:
    BP = plant.B.mT @ P
    if plant.discrete:
        _, R, N = stage_of(plant, cost.Q, cost.R, cost.N)
        return np.linalg.solve(R + BP @ plant.B, BP @ plant.A + N.mT)
    return np.linalg.inv(cost.R) @ (BP + cost.N.T)


def _rescaled(plant: Plant, cost: Cost, d: Array) -> tuple[Plant, Cost]:
    F = None if cost.F is None else cost.F * d * d[:, None]
    same = Cost(cost.Q * d * d[:, None], F, cost.R, cost.N * d[:, None])
    return plant.in_units(d), same


def _rough_steady(plant: Plant, cost: Cost) -> Array:
    """SciPy's stabilising solution, for these weights or failing that for heavier ones.

    Either will do for Newton's method, which converges from any stabilising gain.
    """
    if not cost.Q.any() and plant.stabilised_by(0 * plant.B.T):
        return np.zeros(plant.A.shape)
    algebraic = sl.solve_discrete_are if plant.discrete else sl.solve_continuous_are
    size = norm(cost.Q) or 1.0
    for extra in (*(size * fraction for fraction in EXTRA_WEIGHTS), max(size, 1.0)):
        with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError, ValueError):
            P = np.asarray(
                algebraic(plant.A, plant.B, cost.Q + extra * np.eye(plant.n), cost.R, s=cost.N), float
            )
            if plant.stabilised_by(_gain(plant, cost, P)):
                return P
    raise RiccatiError(NO_STEADY_GAIN)


def lyapunov(plant: Plant, closed: Array, source: Array) -> Array:
    """The steady cost-to-go of the stable loop ``closed`` under the running cost ``source``."""
    with warnings.catch_warnings(action="ignore"):
        if plant.discrete:
            return np.asarray(sl.solve_discrete_lyapunov(closed.T, source, "bilinear"), float)
        return np.asarray(sl.solve_continuous_lyapunov(closed.T, -source), float)


def _newton(plant: Plant, cost: Cost, P: Array) -> Array:
    """Newton's method in correction form, which mends the digits that a direct solver loses."""
    last, first = np.inf, norm(P)
    for _ in range(MAX_NEWTON_STEPS):
        K = _gain(plant, cost, P)
        closed = plant.A - plant.B @ K
        if not plant.stabilised_by(K):
            break
        cross = cost.N @ K
        drift = closed.T @ P @ closed - P if plant.discrete else closed.T @ P + P @ closed
        residual = drift + cost.Q + K.T @ cost.R @ K - cross - cross.T
        change = lyapunov(plant, closed, residual)
        size = norm(change)
        # With a cross term the stage cost can cancel to nothing, and P with it.
        small = size <= SMALL_CHANGE * norm(P) or norm(residual) <= ROUND_OFF * norm(cross)
        if size <= 4 * EPS * max(norm(P), VANISHING * first) or (small and size >= STAGNANT * last):
            return P
        P, last = symmetric(P + change), size
    raise RiccatiError(NO_STEADY_GAIN)

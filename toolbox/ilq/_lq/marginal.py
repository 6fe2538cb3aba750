"""Constant gains that leave a pole on the edge of stability.

Such a gain is optimal in the limit if the cost does not weigh that mode's motion. The cost-to-go then
vanishes on the mode, so damping it in the plant changes neither P nor K, and leaves a problem like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sl
from scipy.linalg.lapack import dgebal

from ilq._arrays import ROUND_OFF, TINY, Array, Numbers, complement, kernel, norm
from ilq._lq.cost import Cost
from ilq._lq.hamiltonian import rates_of
from ilq._lq.riccati import NO_STEADY_GAIN, Riccati, RiccatiError, solve_riccati, step_cost
from ilq._lq.sweep import balance
from ilq._lq.system import Plant

# Round-off moves a pole by its k-th root if k-fold, but up to k = 5 by no more than this fraction of the
# speed.
SCATTER = 1e-3
# A Riccati solver leaves a marginal pole at up to the root of round-off, relative to the next slowest.
NEARLY = 1e-7
# A weight with a unit diagonal does not see a direction in which it is this small.
UNSEEN = 1e-14
LAST_BITS = 1e-15  # A stable pole must clear the edge by this fraction of the loop's terms.
MODE_ZERO = 1e-14  # An entry of a unit mode under this stands for an exact zero.
SUBSPACE_ERROR = 10 * ROUND_OFF  # A subspace loses a digit more than a pole does.
MAGNIFIED = 1e3  # A chain of eigenvectors, or a skewed basis, loses three.
WELL_APART, MOST_BLUR = 0.1, 1e4  # A kernel blurs as the next eigenvalue falls below this, up to a limit.


@dataclass(frozen=True, eq=False)
class Limit:
    """The ``plant`` with its marginal modes damped, and their ``motion``, columns of (x, u)."""

    plant: Plant
    motion: Array


@dataclass(frozen=True, eq=False)
class Loop:
    """The ``plant`` under a constant gain ``K``. ``closed`` is A − BK in the ``units`` that balance it.

    ``size`` is that of its terms, before any cancel, and ``speed`` the fastest rate of the plant or the loop.
    """

    plant: Plant
    K: Array
    closed: Array
    units: Array
    size: float
    speed: float
    poles: Numbers

    @classmethod
    def of(cls, plant: Plant, K: Array) -> "Loop":
        terms, _, _, d, _ = dgebal(np.abs(plant.A) + np.abs(plant.B) @ np.abs(K), scale=1)
        closed = (plant.A - plant.B @ K) * d / d[:, None]
        poles = np.linalg.eigvals(closed).astype(complex)
        speed = max(np.abs(poles).max(), np.abs(np.linalg.eigvals(np.abs(plant.A))).max())
        return cls(plant, K, closed, d, norm(terms), float(speed), poles)

    def on_edge(self, pole: complex) -> bool:
        """Whether round-off could have moved this pole from the edge of stability to where it is."""
        edge = (pole / abs(pole) if pole else 1.0) if self.plant.discrete else 1j * pole.imag
        if abs(pole - edge) > max(SCATTER * self.speed, ROUND_OFF * self.size):
            return False
        eye = np.eye(len(self.closed))
        return all(
            sl.svdvals(s * eye - self.closed)[-1] <= ROUND_OFF * self.size for s in (edge, (pole + edge) / 2)
        )

    @property
    def stable(self) -> bool:
        """Whether the poles are stable as computed, by more than their last bits."""
        return bool(self.plant.growth(self.poles).max() < -LAST_BITS * self.size)

    @property
    def unstable_pole(self) -> complex | None:
        """The worst pole among those that are beyond the edge by more than round-off."""
        growth = self.plant.growth(self.poles)
        beyond = (complex(self.poles[k]) for k in np.argsort(-growth) if growth[k] >= 0)
        return next((pole for pole in beyond if not self.on_edge(pole)), None)

    @property
    def marginal(self) -> bool:
        """Whether a pole is on the edge."""
        return any(map(self.on_edge, self.poles.tolist()))

    @property
    def clearly_stable(self) -> bool:
        """Whether the poles are stable by more than round-off."""
        return self.stable and not self.marginal

    @property
    def nearly_marginal(self) -> bool:
        """Whether a pole is as near to one of the plant's own on the edge as a solver would leave it."""
        margins = np.abs(self.plant.growth(self.poles))
        pole, others = complex(self.poles[margins.argmin()]), margins[margins > margins.min()]
        if not others.size or margins.min() > NEARLY * others.min():
            return False
        free = Loop.of(self.plant, 0 * self.K)
        return free.on_edge(complex(free.poles[np.abs(free.poles - pole).argmin()]))

    def modes(self) -> Array:
        """Orthonormal columns, in the balanced units, that span the modes on the edge."""
        if not self.marginal:
            return np.zeros((len(self.closed), 0))

        def chosen(real: float, imaginary: float = 0.0) -> bool:
            return self.on_edge(complex(real, imaginary))

        _, vectors, count = sl.schur(self.closed, sort=chosen)
        return np.asarray(vectors[:, :count])

    @property
    def stuck(self) -> bool:
        """Whether one of the modes on the edge is beyond the input's reach."""
        if not self.marginal:
            return False
        # Balancing can shrink the one path to a state that feeds nothing back. With each state measured by
        # the most that the inputs could move it, no path is small unless it cancels.
        plant, d = self.plant, self.units[:, None]
        terms = (np.abs(plant.A) + np.abs(plant.B) @ np.abs(self.K)) * d.T / d
        B = plant.B / d / np.maximum(np.linalg.norm(plant.B / d, axis=0), TINY)
        rate, moved = np.abs(np.linalg.eigvals(terms)).max() or self.size or 1.0, np.abs(B).sum(axis=1)
        for _ in terms:
            moved = np.maximum(moved, terms @ moved / rate)
        d = np.where(moved > 0, moved, moved[moved > 0].min(initial=1))[:, None]
        dual = replace(self, closed=(self.closed * d.T / d).T, size=norm(terms * d.T / d))
        left, B = dual.modes(), B / d
        drive = (B / np.maximum(np.linalg.norm(B, axis=0), TINY)).T @ left
        return bool(_invariant(dual.closed, left @ kernel(drive, SUBSPACE_ERROR), dual.size).size)

    def limit(self, modes: Array) -> Limit:
        """Damp these modes, which are given as by ``modes``."""
        plant, d = self.plant, self.units[:, None]
        # Round-off in place of a zero would couple states that are apart, and mislead the choice of units.
        modes = modes * (np.abs(modes) > MODE_ZERO)
        pull = self.closed @ modes if plant.discrete else (self.size or 1.0) * modes
        states = d * modes
        damped = replace(plant, A=plant.A - d * (pull @ modes.T) / d.T)
        return Limit(damped, np.concatenate([states, -self.K @ states]))


def loops(plant: Plant, K: Array) -> list[Loop]:
    """The loop at each operating point, for constant gains (points, m, n)."""
    return [Loop.of(page, gain) for page, gain in zip(plant.pages(), K, strict=True)]


def limit_of(plant: Plant, K: Array) -> Limit | None:
    """The limit that a constant gain could be optimal in; None unless its loop is marginal and no worse."""
    loop = Loop.of(plant, K)
    modes = loop.modes()
    return loop.limit(modes) if modes.size and loop.unstable_pole is None and not loop.stuck else None


def joint_limit(plant: Plant, limits: Sequence[Limit | None]) -> Limit | None:
    """The limit in which each operating point is in its own, if it has one."""
    if not plant.paged or not any(limits):
        return limits[0]
    A = np.array([limit.plant.A if limit else own for limit, own in zip(limits, plant.A, strict=True)])
    motion = np.concatenate([limit.motion for limit in limits if limit], 1)
    scaled = motion / (np.abs(motion).max(1, keepdims=True) + TINY)
    factor, order = sl.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r", pivoting=True)
    return Limit(replace(plant, A=A), motion[:, order[: (np.abs(factor.diagonal()) > NEARLY).sum()]])


def limit_within(plant: Plant, K: Array, allowance: Array) -> tuple[Array, Limit] | None:
    """A gain within about K's allowance that leaves the plant's own marginal modes alone, and its limit.

    Rounding scatters those poles, so the modes are taken from the plant: each an eigenvector, or the next in
    a chain of them, that K all but ignores.
    """
    free, n = Loop.of(plant, 0 * K), plant.n
    gain, room = K * free.units, allowance * free.units + ROUND_OFF * norm(K * free.units) + TINY
    modes = np.zeros((n, 0))
    for pole in [pole for pole in free.poles.tolist() if free.on_edge(pole)]:
        real = abs(pole.imag) <= SCATTER * free.speed
        edge = plant.discrete * np.sign(pole.real) if real else pole
        rest = complement(modes)
        chain = rest @ kernel(
            rest.T @ (free.closed - edge * np.eye(n)) @ rest, MAGNIFIED * ROUND_OFF * free.size
        )
        if chain.size:
            vector = chain @ np.linalg.svd(gain @ chain / room.max(axis=1)[:, None])[2][-1].conj()
            if (np.abs(gain @ vector) <= room @ np.abs(vector)).all():
                parts = [vector.real] if real else [vector.real, vector.imag]
                modes = np.linalg.qr(np.column_stack([modes, *parts]))[0]
    if not modes.size:
        return None
    # The least change of each row, as a fraction of its allowance, with which it ignores the modes.
    change = np.array(
        [r * (g @ modes @ np.linalg.pinv(r[:, None] * modes)) for g, r in zip(gain, room, strict=True)]
    )
    nearest = (gain - change) / free.units
    loop = Loop.of(plant, nearest)
    own = np.linalg.qr(modes * (free.units / loop.units)[:, None])[0]
    limit = loop.limit(own)
    return (nearest, limit) if Loop.of(limit.plant, nearest).stable and not loop.stuck else None


def solve_or_limit(plant: Plant, cost: Cost, t: Array | None) -> tuple[Riccati, bool]:
    """The optimal gain, and whether it is only a limit, because the cost ignores a marginal mode."""
    if t is not None:
        return solve_riccati(plant, cost, t), False
    if plant.paged:
        return _at_each_point(plant, cost)
    plant, cost = replace(plant, hold=None), step_cost(plant, cost)
    try:
        optimum = solve_riccati(damped := _damped(plant, cost, 1.0), cost, None)
    except RiccatiError:
        # An ill-conditioned change of basis leaves more round-off, which then has no other explanation.
        optimum = solve_riccati(damped := _damped(plant, cost, MAGNIFIED), cost, None)
    if Loop.of(plant, optimum.K[0]).stuck:
        raise RiccatiError(NO_STEADY_GAIN)
    return optimum, damped is not plant


def _at_each_point(plant: Plant, cost: Cost) -> tuple[Riccati, bool]:
    found = []
    for k, page in enumerate(plant.pages()):
        try:
            found.append(solve_or_limit(page, cost, None))
        except RiccatiError as error:
            raise RiccatiError(f"at point {k} (counted from 0) {error}") from None
    P, K = (np.concatenate([getattr(optimum, name) for optimum, _ in found]) for name in "PK")
    return Riccati(P, K), any(limit for _, limit in found)


def _damped(plant: Plant, cost: Cost, blur: float) -> Plant:
    """The plant with the marginal modes damped that the cost does not see, to ``blur`` times round-off."""
    rates = rates_of(plant, cost.Q, cost.R, cost.N)
    # A state with no weight at all may have any unit.
    sizes = np.sqrt(np.where(cost.Q.diagonal() > 0, cost.Q.diagonal(), 1.0))[:, None]
    if not all(np.isfinite(X).all() for X in rates):
        return plant
    values, vectors = np.linalg.eigh(rates[2] / sizes / sizes.T)
    if (seen := values > blur * plant.n * UNSEEN).all():
        return plant
    # Under this gain the cross term is absorbed, and the unseen motion costs nothing.
    loop, d = Loop.of(plant, np.linalg.solve(cost.R, cost.N.T)), balance(rates)
    closed = rates[0] * d / d[:, None]
    size = norm((np.abs(plant.A) + np.abs(plant.B) @ np.abs(loop.K)) * d / d[:, None])
    # A kernel is known only as well as the next eigenvalue stands apart from it.
    blur *= np.clip(WELL_APART / values[seen].min(initial=1), 1, MOST_BLUR)
    hidden = _invariant(closed, np.linalg.qr(vectors[:, ~seen] / sizes / d[:, None])[0], blur * size)
    if not hidden.size:
        return plant
    inner = hidden.T @ closed @ hidden
    part = replace(loop, closed=inner, size=blur * size, poles=np.linalg.eigvals(inner).astype(complex))
    modes = hidden @ part.modes()
    return replace(loop, closed=closed, units=d, size=size).limit(modes).plant if modes.size else plant


def _invariant(M: Array, basis: Array, size: float) -> Array:
    """The largest subspace, within the span of an orthonormal ``basis``, that M maps into itself."""
    while basis.size:
        moved = M @ basis
        staying = kernel(moved - basis @ (basis.T @ moved), SUBSPACE_ERROR * size)
        if staying.shape[1] == basis.shape[1]:
            break
        basis = basis @ staying
    return basis


def shown_pole(pole: complex) -> str:
    """A pole, or a pair of them, for a message."""
    return f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}i" if pole.imag else "")


def marginal_note(plant: Plant) -> tuple[str, ...]:
    """The caveat on a gain that is optimal only in the limit."""
    edge = "unit circle" if plant.discrete else "imaginary axis"
    return (
        f"The loop is marginal: A - BK has a pole on the {edge}, whose motion the cost does "
        "not weigh. So K does not make that mode decay, and is only the limit of optimal gains as its weight "
        "vanishes.",
    )

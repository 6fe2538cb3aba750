"""Optimal motion across a step of any length.

With the costate λ, each step is x⁺ = Ex − Wλ⁺ and λ = Gx + E'λ⁺. In discrete time (E, W, G) are the plant's
own rates (A, BR⁻¹B', Q); in continuous time they come from the exponential of those rates' Hamiltonian.
Everything here takes stacks of costs, and complex ones too: a tiny imaginary step then differentiates the
maps to round-off, however stiff the plant and coarse the samples.
"""

import numpy as np

from ilq._arrays import TINY, Array, Index, Numbers, chunks, symmetric
from ilq._lq.cost import Cost
from ilq._lq.system import Plant

# Taylor's series with this many terms is exact to round-off over REACH time constants.
TAYLOR_TERMS, REACH = 19, 1.2
FACTORIALS = np.cumprod(np.arange(1.0, TAYLOR_TERMS + 1))
IMAGINARY = 1e-40  # The complex step, whose square is lost beside any real part.
LENGTH_DIGITS = (
    11  # Lengths that agree to so many digits are one, so that an even grid is differentiated once.
)

Maps = tuple[Numbers, Numbers, Numbers]


def control_of(plant: Plant, R: Numbers, N: Numbers) -> Numbers:
    """R⁻¹[N' B'], which gives −u from x and λ (in discrete time, λ⁺)."""
    return np.linalg.solve(R, np.concatenate([N, plant.B + 0 * N], -2).mT)


def rates_of(plant: Plant, Q: Numbers, R: Numbers, N: Numbers) -> Maps:
    """(A, BR⁻¹B', Q) with the cross term absorbed."""
    control = control_of(plant, R, N)
    cross, drive = control[..., : plant.n], control[..., plant.n :]
    return plant.A - plant.B @ cross, symmetric(plant.B @ drive), symmetric(Q - N @ cross)


def hamiltonian(A: Numbers, W: Numbers, G: Numbers) -> Numbers:
    """[[A, −W], [−G, −A']]."""
    return np.concatenate([np.concatenate([A, -W], -1), np.concatenate([-G, -A.mT], -1)], -2)


class Stepper:
    """The maps for these ``rates``. In continuous time, ``speed`` is the norm of their Hamiltonian H."""

    def __init__(self, rates: Maps, discrete: bool) -> None:
        self.rates, self.discrete, self.eye = rates, discrete, np.eye(rates[0].shape[-1])
        if not discrete:
            H = hamiltonian(*rates)
            self.speed, self.shape = max(float(np.abs(H.real).sum(-2).max()), TINY), H.shape
            powers = np.empty((TAYLOR_TERMS, *H.shape), H.dtype)
            powers[0] = H / self.speed
            for j in range(1, TAYLOR_TERMS):
                np.matmul(powers[j - 1], powers[0], out=powers[j])
            self.terms = powers.reshape(TAYLOR_TERMS, -1) / FACTORIALS[:, None]

    def exponentials(self, lengths: Array) -> Numbers:
        """exp(H · length) − I for each length, which must be within REACH time constants."""
        powers = np.cumprod(np.repeat(self.speed * lengths[:, None], TAYLOR_TERMS, 1), 1)
        return np.asarray((powers @ self.terms.view(float)).view(self.terms.dtype)).reshape(-1, *self.shape)

    def maps(self, lengths: Array, growth: float = np.inf) -> tuple[Maps, Index]:
        """E, W and G for each length, and how many more times each would have to be doubled to cover it.

        That is 0, unless doubling stopped at this ``growth`` of E's square. A discrete length is 1, or 0 for
        no step at all.
        """
        if self.discrete:
            (A, W, G), taken = self.rates, lengths.reshape(-1, *[1] * self.rates[0].ndim)
            return (taken * A + (1 - taken) * self.eye, taken * W, taken * G), np.zeros(len(lengths), int)
        if not np.isfinite(spans := lengths * self.speed / REACH).all():
            raise OverflowError("the weights overflow")
        left, n = np.ceil(np.log2(np.maximum(spans, 1))).astype(int), len(self.eye)
        M = self.exponentials(lengths / 2.0**left)
        # D = E − I: on a stiff plant, E itself would round the slow modes away.
        back = np.linalg.inv(self.eye + M[..., n:, n:])
        D, W, G = -(back @ M[..., n:, n:]).mT, -M[..., :n, n:] @ back, -back @ M[..., n:, :n]
        while left.any() and (go := (left > 0) & (np.abs(D).reshape(len(D), -1).max(1) ** 2 < growth)).any():
            D[go], W[go], G[go] = self._doubled(D[go], W[go], G[go])
            left[go] -= 1
        return (self.eye + D, W, G), left

    def _doubled(self, D: Numbers, W: Numbers, G: Numbers) -> Maps:
        E, inverse = self.eye + D, np.linalg.inv(self.eye + W @ G)
        held = G @ inverse @ E
        return D + E @ (D - W @ held), symmetric(W + E @ (inverse @ W) @ E.mT), symmetric(G + E.mT @ held)


class Slopes:
    """The derivatives of the maps and of ``control`` at one cost, along each of a stack of changes."""

    def __init__(self, plant: Plant, cost: Cost, changes: Cost) -> None:
        Q, R, N = (getattr(cost, name) + 1j * IMAGINARY * getattr(changes, name) for name in "QRN")
        self.plant, self.rates = plant, rates_of(plant, Q, R, N)
        self.control = control_of(plant, R, N).imag / IMAGINARY
        self.lengths = self.table = np.zeros(0)

    def maps(self, lengths: Array) -> Array:
        """What (x, λ⁺) adds to (x⁺, λ), as (*lengths, 2n · changes, 2n). The last table is kept."""
        n, count, (fraction, exponent) = self.plant.n, len(self.control), np.frexp(lengths)
        distinct, which = np.unique(np.ldexp(fraction.round(LENGTH_DIGITS), exponent), return_inverse=True)
        if not np.array_equal(distinct, self.lengths):
            self.lengths, self.table = distinct, np.empty((len(distinct), 2 * n, count, 2 * n))
            for part in chunks(count, 2 * n * n * TAYLOR_TERMS):
                A, W, G = (X[part] for X in self.rates)
                maps, _ = Stepper((A, W, G), self.plant.discrete).maps(distinct)
                E, W, G = (X.imag.swapaxes(1, 2) / IMAGINARY for X in maps)
                table = self.table[:, :, part]
                table[:, :n, :, :n], table[:, :n, :, n:] = E, -W
                table[:, n:, :, :n], table[:, n:, :, n:] = G, E.swapaxes(1, 3)
        return self.table.reshape(len(distinct), -1, 2 * n)[which.reshape(lengths.shape)]

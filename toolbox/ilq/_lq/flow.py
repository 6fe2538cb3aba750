"""The optimal motion's maps and control for any plant, and their derivatives in the weights."""

from functools import cached_property

import numpy as np

from ilq._arrays import Array, Numbers, chunks
from ilq._lq.cost import Cost
from ilq._lq.hamiltonian import TAYLOR_TERMS, Maps, Stepper, control_of, rates_of
from ilq._lq.magnus import varying_maps
from ilq._lq.system import Plant

IMAGINARY = 1e-40  # The complex step, whose square is lost beside any real part.
LENGTH_DIGITS = 11  # Lengths that agree to so many digits are one, so an even grid is differentiated once.


def alike(lengths: Array) -> Array:
    """The lengths rounded so that those of an even grid are equal."""
    fraction, exponent = np.frexp(lengths)
    return np.asarray(np.ldexp(fraction.round(LENGTH_DIGITS), exponent))


class Flow:
    """A plant under the weights Q, R and N, which may be stacks; that axis then follows those of time."""

    def __init__(self, plant: Plant, Q: Numbers, R: Numbers, N: Numbers) -> None:
        self.plant, self.weights = plant, (Q, R, N)

    def _pages(self, times: Array) -> Plant:
        return self.plant.at(times.reshape(*times.shape, *[1] * (self.weights[0].ndim - 2)))

    def rates(self, times: Array) -> Maps:
        return rates_of(self._pages(times), *self.weights)

    def control(self, times: Array) -> Numbers:
        """As ``control_of``; a constant plant's has no axes of time."""
        return control_of(self._pages(times), *self.weights)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(rates_of(self.plant, *self.weights), self.plant.discrete)

    def maps(self, starts: Array, lengths: Array) -> Maps:
        """E, W and G over each step. None may cross a knot, and a discrete one has the length 1 or 0."""
        if not self.plant.varies:
            distinct, which = np.unique(lengths, return_inverse=True)
            E, W, G = (X[which.reshape(lengths.shape)] for X in self._stepper.maps(distinct)[0])
            return E, W, G
        eye, starts = np.eye(self.plant.n), starts.ravel()
        if self.plant.discrete:
            A, W, G = self.rates(starts)
            taken = lengths.reshape(-1, *[1] * (G.ndim - 1))
            E, W, G = taken * A + (1 - taken) * eye, taken * W, taken * G
        else:
            D, W, G = varying_maps(self.rates, starts, lengths.ravel())
            E = eye + D
        E, W, G = (X.reshape(*lengths.shape, *X.shape[1:]) for X in (E, W, G))
        return E, W, G


class Slopes:
    """The derivatives of the maps and of the control at one cost, along each of a stack of changes."""

    def __init__(self, plant: Plant, cost: Cost, changes: Cost) -> None:
        self.weights = [getattr(cost, name) + 1j * IMAGINARY * getattr(changes, name) for name in "QRN"]
        self.plant, self.count = plant, len(changes.Q)
        self.lengths: Array = np.zeros(0)
        self.table: Array = np.zeros(0)

    def control(self, times: Array) -> Array:
        """As (m · changes, 2n), after the axes of ``times`` if the plant varies."""
        control = Flow(self.plant, *self.weights).control(times).imag.swapaxes(-2, -3) / IMAGINARY
        return np.asarray(control.reshape(*control.shape[:-3], -1, 2 * self.plant.n))

    def maps(self, starts: Array, lengths: Array) -> Array:
        """What (x, λ⁺) adds to (x⁺, λ), as (*lengths, 2n · changes, 2n). A constant plant's table is kept."""
        if self.plant.varies:
            return self._table(starts.ravel(), lengths.ravel()).reshape(*lengths.shape, -1, 2 * self.plant.n)
        distinct, which = np.unique(alike(lengths), return_inverse=True)
        if not np.array_equal(distinct, self.lengths):
            self.lengths, self.table = distinct, self._table(0 * distinct, distinct)
        return self.table[which.reshape(lengths.shape)]

    def _table(self, starts: Array, lengths: Array) -> Array:
        n = self.plant.n
        whole = np.empty((len(lengths), 2 * n, self.count, 2 * n))
        for part in chunks(self.count, 2 * n * n * TAYLOR_TERMS):
            maps = Flow(self.plant, *(X[part] for X in self.weights)).maps(starts, lengths)
            E, W, G = (X.imag.swapaxes(1, 2) / IMAGINARY for X in maps)
            table = whole[:, :, part]
            table[:, :n, :, :n], table[:, :n, :, n:] = E, -W
            table[:, n:, :, :n], table[:, n:, :, n:] = G, E.swapaxes(1, 3)
        return whole.reshape(len(lengths), -1, 2 * n)

"""The finite-horizon Riccati equation, stepped exactly back from P(T) = F.

Over any length of time P(t) = G + E'P(t+h)(I + W P(t+h))⁻¹E, with the maps of ``hamiltonian``.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dgebal, dgesv

from ilq._arrays import Array, chunks, symmetric
from ilq._lq.flow import Flow
from ilq._lq.hamiltonian import REACH, Maps, Stepper, hamiltonian

# Doubling stops at this growth of a step's transition; beyond it I + WP loses digits.
MAX_GROWTH = 300.0
SHORT_MAPS = 16  # Enough for P to close the loop.
MAX_ROUNDS = 20  # A loop that still grows after so many rounds of those overflows.
PIECES, MAX_CUTS = 4, 6  # A varying plant's step is cut into so many instead, so many times over at most.


def balance(rates: Maps) -> Array:
    """The units d of the states, x = d ∘ z, that balance the Hamiltonian, or the mean size of its pages."""
    sizes = np.abs(hamiltonian(*rates))
    sizes = sizes.mean(0) if sizes.ndim > 2 else sizes
    np.fill_diagonal(sizes, 0)
    if not np.isfinite(sizes).all():
        raise OverflowError("the cost-to-go overflows")
    state, costate = np.log2(dgebal(sizes, scale=1)[3]).reshape(2, -1)
    return np.asarray(np.exp2(np.round((state - costate) / 2)))


def scaled(rates: Maps, d: Array) -> Maps:
    A, W, G = rates
    return A * d / d[:, None], W / d / d[:, None], G * d * d[:, None]


class Sweep:
    """A constant plant's ``P`` at the times that were stepped to, and its loop's transitions ``Phi`` between.

    Unless ``every`` time is asked for, those are the first, the last and about one for each time constant.
    """

    def __init__(self, rates: Maps, F: Array, t: Array, discrete: bool, every: bool) -> None:
        self._t, self._stepper, self._stops = t, Stepper(rates, discrete), np.ones(len(t), bool)
        if not (discrete or every):
            # With room for one more sample, most steps need no doubling.
            reach = REACH / self._stepper.speed
            bins = np.ceil((t[-1] - t[1:]) / max(reach - (t[-1] - t[0]) / (len(t) - 1), reach / 2))
            self._stops[1:-1] = bins[:-1] != bins[1:]
        times, eye = t[self._stops], np.eye(len(F))
        lengths = (times[1:] - times[:-1])[::-1]
        steps = ((rates, 1) for _ in lengths) if discrete else _exact_steps(self._stepper, lengths)
        P, self.Phi = np.empty((len(times), *F.shape)), np.empty((len(lengths), *F.shape))
        now = P[-1] = F
        for k, (step, repeats) in zip(range(len(lengths) - 1, -1, -1), steps, strict=True):
            if repeats == 1:
                now, self.Phi[k] = _apply(step, now, eye)
            else:
                now, self.Phi[k] = _repeat(rates, step, repeats, times[k + 1] - times[k], now)
            P[k] = now
        self.P = symmetric(P)

    def filled(self, left: Array) -> Array:
        """``left`` times P at every time.

        Between the stops P = YX⁻¹, where [X; Y] = exp(H(t − s)) [I; P(s)] and s is the next stop.
        """
        (rows, n), t, stops = left.shape, self._t, self._stops
        values, others = np.empty((len(t), rows, n)), (~stops).nonzero()[0]
        values[stops] = known = left @ self.P
        later, times, read = stops.cumsum(), t[stops], np.eye(n + rows, 2 * n)
        read[n:, n:] = left
        for part in (others[chunk] for chunk in chunks(len(others), 4 * n * n)):
            M = self._stepper.exponentials(t[part] - times[stop := later[part]], read)
            flow = M[..., n:] @ self.P[stop]
            flow += M[..., :n]
            values[part] = np.linalg.solve((flow[:, :n] + read[:n, :n]).mT, (flow[:, n:] + known[stop]).mT).mT
        return values


def sweep_varying(flow: Flow, F: Array, t: Array, every: bool) -> tuple[Array, Array]:
    """The same for a plant that varies, which is stepped to every time and to each of its own knots."""
    P, eye, k = np.empty((len(t), *F.shape)), np.eye(len(F)), len(t) - 2
    Phi, times = np.empty(((len(t) - 1) * every, *F.shape)), t.tolist()
    now, onward = F, eye
    P[-1] = F
    for start, step in _varying_steps(flow, flow.plant.knots(t)):
        now, closed = _apply(step, now, eye)
        onward = onward.dot(closed) if every else eye
        if start == times[k]:
            P[k], Phi[k : k + 1], onward, k = now, onward, eye, k - 1
    return symmetric(P), Phi


def _varying_steps(flow: Flow, mesh: Array, depth: int = 0) -> Iterator[tuple[float, Maps]]:
    """The start and the map of each step from the last. One that grows too much is cut."""
    discrete, n = flow.plant.discrete, flow.plant.n
    for part in reversed([*chunks(len(mesh) - 1, 4 * n * n)]):
        edges = mesh[part.start : part.stop + 1]
        E, W, G = flow.maps(edges[:-1], np.ones(len(edges) - 1) if discrete else np.diff(edges))
        fine = (np.abs(E).max((1, 2)) ** 2 < MAX_GROWTH) | discrete
        for k, start in reversed([*enumerate(edges[:-1].tolist())]):
            if fine[k]:
                yield start, (E[k], W[k], G[k])
            elif depth == MAX_CUTS:
                raise OverflowError("the motion overflows between two of the times")
            else:
                yield from _varying_steps(flow, np.linspace(start, edges[k + 1], PIECES + 1), depth + 1)


def _apply(step: Maps, P: Array, eye: Array) -> tuple[Array, Array]:
    """P one step earlier, and the closed loop's transition over that step."""
    E, W, G = step
    closed = dgesv(eye + W.dot(P), E)[2]
    return G + E.T.dot(P.dot(closed)), closed


def _repeat(
    rates: Maps, step: Maps, repeats: int, length: float, P: Array, depth: int = 0
) -> tuple[Array, Array]:
    """Cover a length over which the open loop grows too much for one map.

    After a few short maps P has closed the loop. The equation for the further change in P has that loop as
    its plant, so its map can be doubled over the rest.
    """
    Phi = eye = np.eye(len(P))
    for _ in range(min(repeats, SHORT_MAPS)):
        P, closed = _apply(step, P, eye)
        P, Phi = symmetric(P), Phi.dot(closed)
    if repeats <= SHORT_MAPS:
        return P, Phi
    if depth > MAX_ROUNDS or not np.isfinite(P).all():
        raise OverflowError("the motion overflows between two of the times")
    (A, W, G), length = rates, length * (1 - SHORT_MAPS / repeats)
    rates = (A - W @ P, W, symmetric(G + P @ (2 * A - W @ P)))
    d = balance(rates)
    rates = scaled(rates, d)
    step, repeats = next(_exact_steps(Stepper(rates, False), np.array([length])))
    change, rest = _repeat(rates, step, repeats, length, 0 * P, depth + 1)
    return P + change / d / d[:, None], Phi.dot(rest * d[:, None] / d)


def _exact_steps(stepper: Stepper, lengths: Array) -> Iterator[tuple[Maps, int]]:
    """For each length in turn, a map (E, W, G) and how many times it must be applied to cover it."""
    for part in chunks(len(lengths), 4 * stepper.eye.size):
        wanted = lengths[part].tolist()
        maps, left = stepper.maps(np.array(distinct := [*dict.fromkeys(wanted)]), MAX_GROWTH)
        table = {h: ((E, W, G), 2**k) for h, E, W, G, k in zip(distinct, *maps, left.tolist(), strict=True)}
        yield from map(table.__getitem__, wanted)

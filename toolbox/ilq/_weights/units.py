"""Internal units, in which the plant, the gain and the weights are all of moderate size."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgebal

from ilq._arrays import NEGLIGIBLE, TINY, Array, eigenvalues, norm
from ilq._lq.system import Plant
from ilq._weights.known import Known

LOW_QUANTILE = 0.05  # Stands for the least, but is not thrown by a few samples near zero.
IDLE = 1e-6  # A state is outside the loop if its coupling is under this fraction of its own rate, in squares.
ONE_IN = 32  # Gains are levelled up from the size that one in so many falls below.
LEAST_LEVEL = 1e-6  # That is at least this fraction of the median.


@dataclass(frozen=True, eq=False)
class Units:
    """x = state ∘ z and u = inputs ∘ v, with the cost divided by ``cost``.

    In these units Q and R are expected near 1, and the cost-to-go near ``terminal``. All are powers of
    two, so that a known entry comes back to the last bit.
    """

    state: Array
    inputs: Array
    cost: float
    terminal: float

    @property
    def gain(self) -> Array:
        """The user's gain is ours times this, entry by entry."""
        return self.inputs[:, None] / self.state

    def plant(self, plant: Plant) -> Plant:
        return plant.in_units(self.state, self.inputs)


def choose_units(plant: Plant, K: Array, t: Array | None, known: dict[str, Known]) -> Units:
    """Balance the loop that the gains ``K`` (samples, m, n; complete, and at least typical) close."""
    n, m = plant.n, plant.m
    diagonal = np.diag(known["R"].values)
    given = known["R"].span is None and bool((diagonal > 0).all())
    inputs = diagonal**-0.5 if given else np.ones(m)
    levels = level_weights(K)
    typical = np.sqrt(((K * levels) ** 2).sum(0) / len(K)) / _quantile(levels, 0.5)
    plant = plant.along(t)
    A, B = (_typical(X) for X in (plant.A - plant.discrete * np.eye(n), plant.B))
    drive, feedback = B * inputs, typical / inputs[:, None]
    if given:
        drive, feedback = np.linalg.norm(drive, axis=1)[:, None], np.linalg.norm(feedback, axis=0)[None]
    scale = _balance(A, drive, feedback * (feedback > NEGLIGIBLE * feedback.max()), A.diagonal())
    scale /= np.exp(np.log(scale[n:]).mean())
    state, inputs = scale[:n], inputs * scale[n:]

    running, final = _natural_sizes(
        Units(state, inputs, 1.0, 1.0).plant(plant), K * state / inputs[:, None], t
    )
    state, inputs, terminal = _power_of_two(state / np.sqrt(running)), _power_of_two(inputs), final / running
    # Under a hold the weights are rates, of which a step gathers its length.
    terminal *= 1 if plant.hold is None else plant.dt

    cost = 1.0 if given else _known_size(known, state, inputs, terminal)
    return Units(state, inputs, float(_power_of_two(cost)), float(_power_of_two(terminal)))


def _known_size(known: dict[str, Known], state: Array, inputs: Array, terminal: float) -> float:
    """That of R in these units; failing that, of any weight; and failing that, of a trace of m."""
    sides = {"Q": (state, state), "F": (state, state / terminal), "R": (inputs, inputs), "N": (state, inputs)}
    sizes = {
        name: float(np.abs(weight.given * np.outer(*sides[name])).max()) for name, weight in known.items()
    }
    return sizes["R"] or max(sizes.values()) or len(inputs) / float((inputs**-2).sum())


def _quantile(values: Array, fraction: float) -> float:
    """As NumPy's, whose overhead would be a fiftieth of a small fit."""
    return float(np.interp(fraction * (values.size - 1), np.arange(values.size), np.sort(values, None)))


def _typical(X: Array) -> Array:
    """The size of each entry of a matrix, or its mean over pages."""
    return np.asarray(np.abs(X).mean(0) if X.ndim > 2 else np.abs(X))


def _natural_sizes(plant: Plant, K: Array, t: Array | None) -> tuple[float, float]:
    """The sizes of Q and of F that would show in these gains, if R = I.

    A gain of size k needs a cost-to-go of k / ‖B‖, which Q fills at the loop's rate or within the time left.
    A heavy F or an unstable mode can make some gains far larger than Q accounts for, so the least counts.
    """
    b, first = norm(_typical(plant.B)) / np.sqrt(plant.m) or 1.0, plant.page(0)
    B = plant.B if len(K) > 1 or not plant.paged else first.B
    stored = np.sqrt(np.einsum("kij,kij->k", K, K) / plant.m) / b
    rates = np.maximum(np.einsum("...ij,...ji->...", K, B) / plant.m, 0)
    rates = np.maximum(rates, _quantile(np.abs(plant.growth(eigenvalues(first.A - first.B @ K[0]))), 0.5))
    if t is not None:
        left = np.arange(len(K), 0, -1) if plant.discrete else t[-1] - np.append(t[:-1], t[-2])
        rates = np.maximum(rates, 1 / left)
    seen = np.flatnonzero(stored > NEGLIGIBLE * stored.max())
    if not len(seen) or not rates.any():
        rate = rates[0] or 1.0
        return (rate / b) ** 2, rate / b**2
    return _quantile((stored * rates)[seen], LOW_QUANTILE), float(stored[seen[-2:]].max())


def level_weights(K: Array) -> Array:
    """Factors (samples, 1, 1) that bring the gains to one size, though not the very least of them."""
    sizes = np.sqrt(np.einsum("kij,kij->k", K, K))
    ordered = np.sort(sizes)
    least = (
        max(ordered[(len(K) + ONE_IN - 2) // ONE_IN], LEAST_LEVEL * ordered[len(K) // 2]) or 1.0 + ordered[-1]
    )
    return np.asarray(least / np.maximum(sizes, least))[:, None, None]


def _balance(A: Array, drive: Array, feedback: Array, decay: Array) -> Array:
    """Osborne's scaling of the graph of states and inputs; ``decay`` is each state's own rate."""
    n = len(A)
    reached = drive.any(axis=1)
    for _ in range(n if not reached.all() else 0):
        reached = reached | A[:, reached].any(axis=1)
    graph = np.zeros((n + len(feedback),) * 2)
    graph[:n, :n], graph[:n, n:], graph[n:, :n] = A, drive, feedback
    # A state that no input reaches has no inflow to balance against; its column of K must set its unit.
    seen = feedback.max(axis=0)
    for i in np.flatnonzero(~reached & (seen > 0)):
        graph[i, n + feedback[:, i].argmax()] = np.trace(feedback @ drive) / n / seen[i]
    np.fill_diagonal(graph, 0)
    scale = np.array(dgebal(graph, scale=1)[3])
    # A state all but outside the loop is balanced in a wide range of units; take the most ordinary.
    loop = (A + graph[:n, n:] @ feedback) * (1 - np.eye(n))
    inflow, outflow = loop @ scale[:n], (1 / scale[:n]) @ loop
    if (idle := inflow * outflow < IDLE * decay**2).any() and not idle.all():
        rate, usual = decay[idle], _quantile(scale[:n][~idle], 0.5)
        scale[:n][idle] = np.clip(usual, inflow[idle] / rate, rate / np.maximum(outflow[idle], TINY))
    return scale


def _power_of_two(x: float | Array) -> Array:
    return np.asarray(np.exp2(np.round(np.log2(x))))

"""The changes of the weights that leave the gain as it is."""

from dataclasses import replace

import numpy as np

from ilq._arrays import DEPENDENT, NEGLIGIBLE, ROUND_OFF, TINY, Array, Index, complement, kernel, norm
from ilq._lq.mesh import graded, subdivide
from ilq._lq.riccati import solve_riccati
from ilq._lq.system import Plant
from ilq._models.gain import GainModel
from ilq._weights.parametrisation import Parametrisation

LEAST_COLUMN = 1e-3  # An entry that the generators move by less than this is not scaled up further.
CONSTANT = 1e-11  # A gain that varies by less than this fraction of itself is constant.
SAMPLES = 20  # The grid that resolves a whole gain has so many, and two for each state.
GRADED, PIECES = 100, 5  # Grading adds at most so many more, and each step is then cut into pieces.
NULL = 1e-9  # A direction may be null if it moves the gain by less than this fraction.
GAP = 1e4  # It is, if the next one moves the gain this many times as much.


def null_directions(params: Parametrisation, theta: Array) -> Array:
    """An orthonormal basis, as columns, of the changes of θ that keep the optimal gain at all times.

    They come from the plant, not from the rank of any data. A cost keeps its gain when it gains the
    derivative of x'Xx with X(T) to match, when it is scaled, and when it weighs modes that no input
    reaches; also when it gains (u + Kx)'Y(u + Kx), where that is constant. The result is the part of
    their span that agrees with what is known.
    """
    if not params.size:
        return np.zeros((0, 0))
    # With R known, a finite continuous horizon has no freedom that depends on the gain itself.
    plain = params.sampled and params.R_known
    model = None if plain else _whole_gain(params, theta)
    changes = _generators(params, theta, None if model is None else model.K) * params.metric
    changes = changes[changes.any(axis=1)]
    within = params.coordinates(changes / params.metric)
    outside = changes - np.asarray(params.basis @ within.T).T * params.metric
    before, after = np.linalg.norm(changes, axis=0), np.linalg.norm(outside, axis=0)
    binding = after > ROUND_OFF * before
    equations = (outside[:, binding] / np.maximum(before[binding], LEAST_COLUMN)).T
    if len(equations):
        within = kernel(equations, DEPENDENT).T @ within
    _, sizes, right = np.linalg.svd(within, full_matrices=False)
    directions: Array = right[sizes > max(ROUND_OFF * sizes.max(initial=0), DEPENDENT)].T
    return directions if model is None or params.t is None else _with_accidents(model, theta, directions)


def _whole_gain(params: Parametrisation, theta: Array) -> GainModel:
    """The optimal gain as exact data, on a grid that resolves it whatever was sampled."""
    plant, t, cost = params.plant, params.t, params.cost(theta)
    if t is not None and not plant.discrete:
        t = np.linspace(t[0], t[-1], 2 * plant.n + SAMPLES)
        poles = np.linalg.eigvals(plant.A - plant.B @ solve_riccati(plant, cost, t).K[[0, -1]])
        t = graded(t, poles.ravel().astype(complex), budget=GRADED)
        t = subdivide(t, np.full(len(t) - 1, PIECES))
    K = solve_riccati(plant, cost, t).K
    return GainModel(replace(params, t=t), K, np.ones(K.shape[1:]))


def _generators(params: Parametrisation, theta: Array, K: Array | None) -> Array:
    """Rows of entries; the gains ``K`` are needed where R may change."""
    plant, layout, split = params.plant, params.layout, params.layout.split
    a, b = layout.row[:split], layout.column[:split]
    moved, state = np.concatenate([plant.A, plant.B], 1), np.eye(plant.n, plant.n + plant.m)
    if plant.discrete:
        storage = _forms(state, state, a, b) - _forms(moved, moved, a, b)
    else:
        storage = -_forms(moved, state, a, b) - _forms(state, moved, a, b)
    storage *= params.units.terminal
    # Combinations of the inputs whose gain is constant: all on an infinite horizon, and redundant inputs.
    errors: Array = np.zeros((0, split))
    if K is not None:
        steady = kernel((K - K[-1]).mT.reshape(-1, plant.m), CONSTANT * norm(K))
        error = steady.T @ np.concatenate([K[-1], np.eye(plant.m)], 1)
        errors = _forms(error, error, a, b)
    if params.t is None:
        return np.concatenate([storage, errors])
    a_end, b_end = layout.row[split:], layout.column[split:]
    storage = np.concatenate([storage, params.units.terminal * _forms(state, state, a_end, b_end)], 1)
    hidden = _unreached(plant).T @ state
    idle = np.concatenate([_forms(hidden, hidden, a, b), errors])
    idle = np.concatenate([idle, np.zeros((len(idle), len(a_end)))], 1)
    itself = params.entries(theta)
    return np.concatenate([storage, idle, itself[None] / norm(itself * params.metric)])


def _forms(X: Array, Y: Array, a: Index, b: Index) -> Array:
    """The entries (a, b) of X'EY, with a row for each E = e_i e_j' + e_j e_i'."""
    i, j = np.nonzero(np.tri(len(X), dtype=bool))
    left, right = X[:, a], Y[:, b]
    return left[i] * right[j] + left[j] * right[i]


def _unreached(plant: Plant) -> Array:
    """An orthonormal basis of the complement of the reachable subspace, by block Arnoldi."""
    basis = np.zeros((plant.n, 0))
    block, size = plant.B / np.maximum(np.linalg.norm(plant.B, axis=0), TINY), 1.0
    while block.size and basis.shape[1] < plant.n:
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        _, sizes, right = np.linalg.svd(block, full_matrices=False)
        keep = sizes > NEGLIGIBLE * size
        new = block @ right[keep].T / sizes[keep]
        basis, block, size = np.concatenate([basis, new], 1), plant.A @ new, norm(plant.A)
    return complement(basis)


def sized(directions: Array, sizes: Array) -> Array:
    """A basis of the same span whose columns are as large as the weights, whose ``sizes`` are given."""
    return np.asarray(sizes[:, None] * np.linalg.qr(directions / sizes[:, None])[0])


def spectrum(factor: Array, directions: Array, sizes: Array) -> tuple[Array, Array]:
    """Singular values, falling, and vectors (columns) of a Jacobian outside ``directions``.

    Each vector is a change of θ as large as the weights themselves, whose ``sizes`` are given.
    """
    others = sizes[:, None] * complement(directions / sizes[:, None])
    _, values, right = np.linalg.svd(factor @ others, full_matrices=len(factor) < others.shape[1])
    return np.pad(values, (0, len(right) - len(values))), others @ right.T


def _with_accidents(model: GainModel, theta: Array, directions: Array) -> Array:
    """Add the freedom that depends on this very gain, where a wide gap in the spectrum marks it.

    Decoupled loops with R free, a singular discrete A and a horizon of a few steps all have some. The
    Jacobian is that of the whole gain, whatever was sampled; without a gap such directions count as weak.
    """
    point = model.evaluate(theta)
    assert point is not None
    values, vectors = spectrum(
        model.linearise(point, True).quadratic.R, directions, model.params.magnitudes(theta)
    )
    null = values < NULL * model.scale
    edge = max(values[null].max(initial=0), NEGLIGIBLE * model.scale)
    if not null.any() or values[~null].min(initial=np.inf) < GAP * edge:
        return directions
    return np.linalg.qr(np.concatenate([directions, vectors[:, null]], 1))[0]

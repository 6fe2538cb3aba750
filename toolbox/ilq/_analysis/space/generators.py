"""The changes of a cost that keep its gain for reasons that the plant alone shows.

A cost keeps its gain when it gains the derivative of x'Xx with X(T) to match, when it is scaled, and when it
weighs modes that no input reaches; also when it gains (u + Kx)'Y(u + Kx), where that is constant.
"""

import numpy as np

from ilq._arrays import DEPENDENT, NEGLIGIBLE, TINY, Array, Index, complement, dense, kernel, norm, symmetric
from ilq._lq.system import Plant
from ilq._weights.layout import Layout
from ilq._weights.parametrisation import Parametrisation

CONSTANT = 1e-11  # A gain that varies by less than this fraction of itself is constant.


def generators(params: Parametrisation, theta: Array, K: Array | None) -> Array:
    """Rows of entries; the gains ``K`` are needed where R may change."""
    plant, layout, split = params.plant, params.layout, params.layout.split
    a, b, state = layout.row[:split], layout.column[:split], np.eye(plant.n, plant.n + plant.m)
    first = plant.page(0)
    X = params.units.terminal * _stored(params)
    storage = _before_hold(first, layout, _storage(first, X)[:, a, b])
    # Combinations of the inputs whose gain is constant: all on an infinite horizon, and redundant inputs.
    errors: Array = np.zeros((0, split))
    if K is not None and not (plant.paged and plant.hold is not None):
        steady = kernel((K - K[-1]).mT.reshape(-1, plant.m), CONSTANT * norm(K))
        error = steady.T @ np.concatenate([K[-1], np.eye(plant.m)], 1)
        errors = _before_hold(first, layout, _forms(error, error, a, b)) * (
            1 if plant.hold is None else plant.dt
        )
    if params.t is None:
        return np.concatenate([storage, errors])
    a_end, b_end = layout.row[split:], layout.column[split:]
    storage = np.concatenate([storage, X[:, a_end, b_end]], 1)
    hidden = unreached(plant).T @ state
    idle = np.concatenate([_forms(hidden, hidden, a, b), errors])
    idle = np.concatenate([idle, np.zeros((len(idle), len(a_end)))], 1)
    if plant.paged:
        # The X that goes with an unreached mode varies, so its share of F is no longer among these.
        ends = params.units.terminal * _forms(hidden, hidden, a_end, b_end)
        storage = np.concatenate([_lasting(plant, layout, storage), np.pad(ends, ((0, 0), (split, 0)))])
    if K is None:
        return np.concatenate([storage, idle])
    itself = params.entries(theta)
    return np.concatenate([storage, idle, itself[None] / norm(itself * params.metric)])


def _stored(params: Parametrisation) -> Array:
    """A stack that spans the X to try. On a constant plant's finite horizon, X is a change that F allows."""
    n, layout = params.plant.n, params.layout
    if layout.F is None or params.plant.paged:
        return _symmetric_products(np.eye(n))
    fixed = params.known["N"].fixed and params.R_known and not params.plant.discrete
    if fixed and np.isnan(params.known["F"].values).all():
        # With N and R to stay as they are, B'X must vanish.
        inputs = params.plant.B / (np.linalg.norm(params.plant.B, axis=0) + TINY)
        return _symmetric_products(kernel(inputs.T, DEPENDENT).T)
    basis = params.basis[layout.split :]
    own = np.flatnonzero(abs(basis).sum(axis=0))
    changes = dense(basis[:, own]).T / params.units.terminal
    # A known part of F can offset a change of the whole cost's scale.
    known = params.offset[layout.split :]
    changes = np.concatenate([changes, known[None] / norm(known)]) if known.any() else changes
    return np.asarray(changes[:, layout.F - layout.split])


def _symmetric_products(vectors: Array) -> Array:
    """The stack of vw' + wv' for each pair of these rows."""
    i, j = np.nonzero(np.tri(len(vectors), dtype=bool))
    X = vectors[i, :, None] * vectors[j, None]
    return np.asarray(X + X.mT)


def _storage(plant: Plant, X: Array) -> Array:
    """The stage weight at which x'Xx falls, for each X of a stack."""
    moved, state = np.concatenate([plant.A, plant.B], 1), np.eye(plant.n, plant.n + plant.m)
    if plant.discrete:
        return np.asarray(state.T @ X @ state - moved.T @ X @ moved)
    rise = np.zeros((len(X), *[len(state.T)] * 2))
    rise[:, : plant.n] = (X.reshape(-1, plant.n) @ moved).reshape(len(X), *moved.shape)
    return np.asarray(-rise - rise.mT)


def _before_hold(plant: Plant, layout: Layout, rows: Array) -> Array:
    """The stage weights that come to these in one step."""
    if plant.hold is None:
        return rows
    a, b = layout.row[: layout.split], layout.column[: layout.split]
    made = plant.weighed(np.eye(layout.split)[:, layout.W])[:, a, b]
    return np.asarray(np.linalg.lstsq(made.T, rows.T)[0].T)


def _lasting(plant: Plant, layout: Layout, rows: Array) -> Array:
    """The combinations of the first page's rows (W, X) in which W is the fall of x'Xx on every page.

    A random combination shows the page on which that fails most, and all that fail there are dropped.
    """
    random, moved = np.random.default_rng(0), np.concatenate([plant.A, plant.B], -1)
    state, size = np.eye(plant.n, plant.n + plant.m), np.abs(rows[:, : layout.split]).max()

    def excess(row: Array, pages: int | slice) -> Array:
        X, M = row[..., layout.F], moved[pages]
        rise = M.mT @ X @ M - state.T @ X @ state if plant.discrete else 2 * symmetric(state.T @ X @ M)
        return np.asarray(plant.page(pages).weighed(row[..., layout.W]) + rise)

    size *= 1 if plant.hold is None else plant.dt
    while len(rows):
        misses = np.abs(excess(random.standard_normal(len(rows)) @ rows, slice(None))).max((1, 2))
        kept = kernel(excess(rows, int(misses.argmax())).reshape(len(rows), -1).T, DEPENDENT * size)
        if kept.shape[1] == len(rows):
            break
        rows = kept.T @ rows
    # Round-off in place of a zero would be taken for a change of a known weight.
    return np.asarray(rows * (np.abs(rows) > NEGLIGIBLE * np.abs(rows).max(1, keepdims=True)))


def _forms(X: Array, Y: Array, a: Index, b: Index) -> Array:
    """The entries (a, b) of X'EY, with a row for each E = e_i e_j' + e_j e_i'."""
    i, j = np.nonzero(np.tri(len(X), dtype=bool))
    left, right = X[:, a], Y[:, b]
    return left[i] * right[j] + left[j] * right[i]


def unreached(plant: Plant) -> Array:
    """An orthonormal basis of the complement of the subspace that any page reaches, by block Arnoldi."""
    A, B = (X.reshape(-1, *X.shape[-2:]) for X in (plant.A, plant.B))
    basis, root = np.zeros((plant.n, 0)), np.sqrt(len(A))
    block, size = np.hstack([*B / np.maximum(np.linalg.norm(B, axis=(0, 1)), TINY)]), 1.0
    while block.size and basis.shape[1] < plant.n:
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        _, sizes, right = np.linalg.svd(block, full_matrices=False)
        keep = sizes > NEGLIGIBLE * size
        new = block @ right[keep].T / sizes[keep]
        basis, block, size = np.concatenate([basis, new], 1), np.hstack([*A @ new]) / root, norm(A) / root
    return complement(basis)

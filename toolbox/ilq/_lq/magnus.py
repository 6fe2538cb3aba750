"""The maps of ``hamiltonian`` for a continuous plant that varies in time.

A step is cut into 2^k short ones, each taken by Magnus's sixth-order expansion, and these are joined in
pairs. A short step's map is a smooth function of where it starts. So beyond a few of them only the maps at
Chebyshev's points are formed, and the others are interpolated: as for a constant plant, stiffness costs only
its logarithm.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from ilq._arrays import TINY, Array, Index, Numbers, chunks
from ilq._lq.hamiltonian import FACTORIALS, Maps, hamiltonian, increments, joined
from ilq._lq.mesh import STAGES

NODES = 8  # The most maps that stand for the short steps of one step.
TEMPORARIES = 100  # The (n, n) matrices that one short step holds at a time.
BLOCK = 4  # Taylor's series has the square of this many terms, which is exact over one time constant.
# The bound on a short step's error, for each time constant that it covers. The error itself is over 1e4 times
# less.
ERROR_BOUND = 3e-7
SMOOTH = 1e-11  # Interpolated maps may have a last coefficient of this fraction; else their step is halved.
MAX_HALVINGS, MAX_LEVEL = 10, 60  # A step that needs more of either has weights or rates beyond all reason.

Rates = Callable[[Array], Maps]


def varying_maps(rates: Rates, starts: Array, lengths: Array, halvings: int = 0) -> Maps:
    """(E − I, W, G) over each step, within which ``rates`` must be a smooth function of time."""
    shape = rates(starts[:1])[2].shape[1:]
    found: list[Numbers] = []
    for part in chunks(len(starts), TEMPORARIES * int(np.prod(shape))):
        found.append(_some_maps(rates, starts[part], lengths[part], halvings))
    D, W, G = np.concatenate(found, 1)
    return D, W, G


def _some_maps(rates: Rates, starts: Array, lengths: Array, halvings: int) -> Numbers:
    moments = _moments(rates, starts, lengths)
    levels, n = _levels(moments), moments[0].shape[-1] // 2
    maps = np.empty((3, *moments[0].shape[:-2], n, n), moments[0].dtype)
    rough = np.zeros(len(starts), dtype=bool)
    if (whole := levels == 0).any():
        maps[:, whole] = _short(*(X[whole] for X in moments))
    for level in np.unique(levels[~whole]).tolist():
        steps = np.flatnonzero(levels == level)
        for own in (
            steps[part] for part in chunks(len(steps), TEMPORARIES * min(2**level, NODES) * maps[0, 0].size)
        ):
            maps[:, own], rough[own] = _doubled(rates, starts[own], lengths[own], 2**level)
    if rough.any():
        if halvings == MAX_HALVINGS:
            raise OverflowError("the plant varies too fast for its own oscillation or growth")
        first, half = starts[rough], lengths[rough] / 2
        D, W, G = varying_maps(rates, np.append(first, first + half), np.tile(half, 2), halvings + 1)
        k = len(half)
        maps[:, rough] = joined((D[:k], W[:k], G[:k]), (D[k:], W[k:], G[k:]))
    return maps


def _moments(rates: Rates, starts: Array, lengths: Array) -> Maps:
    """hH, h²Ḣ and h³Ḧ/2 at the middle of each step, from Gauss's three points."""
    H = hamiltonian(*rates(starts + np.multiply.outer(STAGES, lengths)))
    H *= lengths.reshape(*lengths.shape, *[1] * (H.ndim - lengths.ndim - 1))
    return H[1], np.sqrt(15) / 3 * (H[2] - H[0]), 10 / 3 * (H[2] - 2 * H[1] + H[0])


def _levels(moments: Maps) -> Index:
    """How often each step must be halved for Magnus's expansion, whose error then falls 64-fold each time."""
    speed, slope, bend = (np.abs(X.real).sum(-2).reshape(len(X), -1).max(1) for X in moments)
    # The norm of H itself would overstate its eigenvalues several times in a large plant.
    square = np.abs((real := moments[0].real) @ real).sum(-2).reshape(len(real), -1).max(1)
    rate = np.maximum(np.sqrt(np.maximum(square, slope)), np.cbrt(bend))
    error = (slope * rate + bend) * rate**3 / ERROR_BOUND
    levels = np.ceil(np.log2(np.maximum(np.maximum(error ** (1 / 6), speed + slope + bend), 1)))
    if not levels.max() <= MAX_LEVEL:
        raise OverflowError("the weights overflow")
    return np.asarray(levels.astype(int))


def _short(first: Numbers, second: Numbers, third: Numbers) -> Maps:
    """The increments over steps with these moments."""
    inner = _commutator(first, second)
    outer = second - _commutator(first, 2 * third + inner) / 60
    return increments(_exponential(first + third / 12 + _commutator(inner - 20 * first - third, outer) / 240))


def _commutator(X: Numbers, Y: Numbers) -> Numbers:
    return np.asarray(X @ Y - Y @ X)


def _exponential(X: Numbers) -> Numbers:
    """exp(X) − I for norms up to 1, by Paterson and Stockmeyer's rule."""
    powers = np.empty((BLOCK, *X.shape), X.dtype)
    powers[0] = X
    for j in range(1, BLOCK):
        np.matmul(powers[j - 1], X, out=powers[j])
    blocks = 1 / FACTORIALS[: BLOCK**2].reshape(BLOCK, BLOCK) @ powers.reshape(BLOCK, -1).view(float)
    total, *others = blocks.view(X.dtype).reshape(powers.shape)[::-1]
    for block in others:
        total = block + powers[-1] @ total
    return np.asarray(total)


def _doubled(rates: Rates, starts: Array, lengths: Array, count: int) -> tuple[Numbers, Numbers]:
    """The increments over steps of ``count`` short ones, and which were too rough to interpolate."""
    short = np.tile(lengths / count, (min(count, NODES), 1))
    D, W, G = _short(*_moments(rates, starts + short * (count - 1) * _places(count)[:, None], short))
    rough = np.zeros(len(starts), dtype=bool)
    while count > NODES:
        maps = np.stack([D, W, G], 2)
        flat, (last, before, after) = maps.reshape(NODES, -1), _interpolation(count)
        size = np.abs(maps[0].real).reshape(len(starts), -1).max(1)
        rough |= ~(np.abs(last @ flat.real).reshape(len(starts), -1).max(1) <= SMOOTH * size + TINY)
        first, second = ((weights @ flat).reshape(maps.shape).swapaxes(0, 2) for weights in (before, after))
        D, W, G = (X.swapaxes(0, 1) for X in joined(tuple(first), tuple(second)))
        count //= 2
    while len(D) > 1:
        D, W, G = joined((D[::2], W[::2], G[::2]), (D[1::2], W[1::2], G[1::2]))
    return np.concatenate([D, W, G]).reshape(3, *D.shape[1:]), rough


def _places(count: int) -> Array:
    """Where the maps that stand for so many short steps start, from 0 for the first to 1 for the last."""
    return np.linspace(0, 1, count) if count <= NODES else (chebpts2(NODES) + 1) / 2


@cache
def _interpolation(count: int) -> Maps:
    """From the maps at ``_places(count)``: their last coefficient, and both halves of each doubled step."""
    coefficients = np.linalg.inv(chebvander(2 * _places(count) - 1, NODES - 1))
    first = _places(count // 2) * ((count - 2) / (count - 1))
    before, after = (
        chebvander(2 * s - 1, NODES - 1) @ coefficients for s in (first, first + 1 / (count - 1))
    )
    return coefficients[-1], before, after

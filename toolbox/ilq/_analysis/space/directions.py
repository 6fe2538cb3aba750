"""The changes of the weights that leave the gain as it is."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrcon

from ilq._analysis.space.generators import generators
from ilq._arrays import DEPENDENT, EPS, NEGLIGIBLE, ROUND_OFF, Array, complement, kernel, norm
from ilq._lq.marginal import loops
from ilq._lq.mesh import graded, subdivide
from ilq._lq.riccati import solve_riccati
from ilq._models.gain import GainModel
from ilq._optim.objective import Point
from ilq._weights.known import few_unknowns
from ilq._weights.parametrisation import Parametrisation

LEAST_COLUMN = 1e-3  # An entry that the generators move by less than this is not scaled up further.
# From so many directions on, Cholesky's factor of their Gram matrix makes them orthonormal if its reciprocal
# condition is clear of zero. Unless it is well so, that takes a second pass.
MANY_DIRECTIONS, CLEAR, WELL = 20, 1e-6, 1e-2
SAMPLES = 20  # The grid that resolves a whole gain has so many, and two for each state.
GRADED, PIECES = 100, 5  # Grading adds at most so many more, and each step is then cut into pieces.
NULL = 1e-9  # A direction may be null if it moves the gain by less than this fraction.
SEEN = 1e-5  # Data show a direction that moves them by this fraction, however rough their Jacobian.
MOST_BLUR = 1e-5  # Coarse pages raise that fraction, up to this.
GAP = 1e4  # It is, if the next one moves the gain this many times as much.


def null_directions(
    params: Parametrisation, theta: Array, blur: float = 0.0, sampled: Callable[[], Array] | None = None
) -> Array:
    """An orthonormal basis, as columns, of the changes of θ that keep the optimal gain at all times.

    They come from the plant, not from the rank of any data. A plant that is known only by its pages leaves
    the gain in doubt by the fraction ``blur``. ``sampled`` gives the Jacobian of any data, relative to their
    size: where that shows every other change, no more are looked for.
    """
    if not params.size:
        return np.zeros((0, 0))
    if params.plant.scheduled:
        common = _common(
            [null_directions(replace(params, plant=page), theta) for page in params.plant.pages()]
        )
        # A loop that is barely stable magnifies round-off, in its own directions and in its gain.
        whole, point = _whole_gain(params, theta)
        blur = max(
            EPS * loop.size / -loop.plant.growth(loop.poles).max() for loop in loops(params.plant, whole.K)
        )
        return _with_accidents(whole, point, common, blur)
    # With R known, a continuous horizon has no freedom that depends on the gain itself.
    if params.sampled and params.R_known:
        directions = _generated(params, theta, None)
        if not params.plant.varies:
            return directions
        values = spectrum(sampled(), directions, params.magnitudes(theta))[0] if sampled else np.zeros(1)
        if (values > max(blur, SEEN * values.max(initial=1))).all():
            return directions
        return _with_accidents(*_whole_gain(params, theta), directions, blur)
    whole, point = _whole_gain(params, theta)
    directions = _generated(params, theta, whole.K)
    complete = params.t is None and not _left_to_the_jacobian(params)
    return directions if complete else _with_accidents(whole, point, directions, blur)


def _left_to_the_jacobian(params: Parametrisation) -> bool:
    """Whether the generators, which no F then narrows, would far outnumber the unknowns."""
    plant = params.plant
    return few_unknowns(params.known) and (params.t is None or plant.paged or plant.hold is not None)


def _generated(params: Parametrisation, theta: Array, K: Array | None) -> Array:
    """The part of the generators' span that agrees with what is known."""
    if _left_to_the_jacobian(params):
        return np.zeros((params.size, 0))
    changes = generators(params, theta, K) * params.metric
    changes = changes[changes.any(axis=1)]
    within = params.coordinates(changes / params.metric)
    outside = changes - np.asarray(params.basis @ within.T).T * params.metric
    before, after = np.linalg.norm(changes, axis=0), np.linalg.norm(outside, axis=0)
    binding = after > ROUND_OFF * before
    equations = (outside[:, binding] / np.maximum(before[binding], LEAST_COLUMN)).T
    if norm(equations) > DEPENDENT:
        within = kernel(equations, DEPENDENT).T @ within
    if len(within) > MANY_DIRECTIONS and (basis := _by_cholesky(within)) is not None:
        return basis
    _, sizes, right = np.linalg.svd(within, full_matrices=False)
    return np.asarray(right[sizes > max(ROUND_OFF * sizes.max(initial=0), DEPENDENT)].T)


def _by_cholesky(rows: Array) -> Array | None:
    """Orthonormal columns with the span of these rows, if they are clearly independent."""
    for _ in range(2):
        gram = rows @ rows.T
        lengths = np.sqrt(gram.diagonal())
        factor, failed = dpotrf(gram / lengths / lengths[:, None]) if lengths.min() > CLEAR else (gram, 1)
        if failed or (rcond := dtrcon(factor)[0]) < CLEAR:
            return None
        rows = dtrsm(1.0, factor * lengths, rows.T, side=1).T
        if rcond > WELL:
            break
    return rows.T


def _common(bases: list[Array]) -> Array:
    """The intersection of the spans of orthonormal columns."""
    first = min(bases, key=lambda basis: basis.shape[1])
    outside = np.concatenate([first - basis @ (basis.T @ first) for basis in bases])
    return first @ kernel(outside, DEPENDENT * np.sqrt(len(bases))) if first.size else first


def _whole_gain(params: Parametrisation, theta: Array) -> tuple[GainModel, Point]:
    """The optimal gain as exact data, on a grid that resolves it whatever was sampled."""
    plant, t, cost = params.plant, params.t, params.cost(theta)
    if t is not None and not plant.discrete:
        t = np.linspace(t[0], t[-1], 2 * plant.n + SAMPLES)
        ends = plant.at(t[[0, -1]])
        poles = np.linalg.eigvals(ends.A - ends.B @ solve_riccati(plant, cost, t).K[[0, -1]])
        t = graded(t, poles.ravel().astype(complex), budget=GRADED)
        t = subdivide(t, np.full(len(t) - 1, PIECES))
    K = (optimum := solve_riccati(plant, cost, t)).K
    return GainModel(replace(params, t=t), K, np.ones(K.shape[1:])), Point(theta, 0 * K, optimum)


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


def _with_accidents(model: GainModel, point: Point, directions: Array, blur: float) -> Array:
    """Add the freedom that depends on this very gain or plant, where a wide gap in the spectrum marks it.

    Decoupled loops with R free, a singular discrete A, a horizon of a few steps and a falling mass all have
    some. The Jacobian is that of the whole gain, whatever was sampled; without a gap such directions count as
    weak.
    """
    values, vectors = spectrum(
        model.linearise(point, True).quadratic.R, directions, model.params.magnitudes(point.theta)
    )
    null = values < np.clip(blur, NULL, MOST_BLUR) * model.scale
    edge = max(values[null].max(initial=0), NEGLIGIBLE * model.scale)
    if not null.any() or values[~null].min(initial=np.inf) < GAP * edge:
        return directions
    return np.linalg.qr(np.concatenate([directions, vectors[:, null]], 1))[0]

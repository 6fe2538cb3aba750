"""Derivatives of a sampled gain, from several fits whose disagreement shows their error.

The entries of a Riccati gain share their poles, some of them just beyond T, where a polynomial converges
slowly. So the AAA algorithm proposes poles, and each fit is their partial fractions plus a Chebyshev series,
by least squares. Leave-one-out cross-validation chooses the poles and the degree, on any grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.linalg import eigvals, solve_triangular

from ilq._arrays import ROUND_OFF, TINY, Array, norm
from ilq_solvers._least_squares import triangular

MAX_DEGREE = 50
MAX_POLES = 24
MAX_SAMPLES = 600
# Derivatives magnify the last terms most, so each term must cut the error by this factor.
PENALTY = 1.05

Poles = NDArray[np.complexfloating[Any, Any]]
COMPONENTS = 6  # AAA works on so many principal components of the entries.
EXACT = 1e-14  # It has nothing to add once it misses by this fraction.
RADIUS = 4.0  # With a horizon of [−1, 1], the polynomials serve as well as a pole beyond this.
OFF_AXIS, OFF_END = 1e-3, 1e-9  # A pole that is nearer to the horizon is spurious.


@dataclass(frozen=True, eq=False)
class Series:
    """One fit over ``span``; ``error`` is its relative error in predicting a sample that was left out."""

    span: tuple[float, float]
    poles: Poles
    coefficients: Array
    error: float

    @property
    def score(self) -> float:
        return self.error * PENALTY ** (len(self.coefficients) + 2 * len(self.poles))

    def derivatives(self, at: Array, order: int) -> Array:
        """Those of orders 0 to ``order`` at the times ``at``, as (order + 1, times, m, n)."""
        x, rate = _scaled(at, self.span), 2 / (self.span[1] - self.span[0])
        jet = []
        for k in range(order + 1):
            fractions = _fractions(x, self.poles, k)
            residues, series = np.split(self.coefficients, [fractions.shape[1]])
            series = chebyshev.chebder(series, k)
            basis = np.hstack([fractions, chebyshev.chebvander(x, len(series) - 1)])
            jet.append(rate**k * np.tensordot(basis, np.concatenate([residues, series]), 1))
        return np.array(jet)


def fits(t: Array, K: Array, span: tuple[float, float]) -> list[Series]:
    """The best fit to the gains (samples, m, n), then its rivals.

    These are the best with other poles, the best to each of two disjoint halves of the samples, and one with
    more terms than the samples support: all the others may omit the same term that round-off hides.
    """
    if len(t) > MAX_SAMPLES:
        # The samples that are kept crowd towards T, where the gain moves fastest.
        back = np.concatenate([spaced(1, len(t), MAX_SAMPLES // 2) for spaced in (np.linspace, np.geomspace)])
        kept = np.unique(len(t) - back.round().astype(int))
        t, K = t[kept], K[kept]

    def ranked(part: slice) -> list[Series]:
        x = _scaled(t[part], span)
        tried = (_fit(x, K[part], span, poles) for poles in _proposals(x, K[part].reshape(len(x), -1)))
        return sorted(filter(None, tried), key=lambda fit: fit.score)

    best = ranked(slice(None))[:2]
    longer = _fit(_scaled(t, span), K, span, best[0].poles, spare=3) or best[0]
    return [*best, ranked(slice(0, None, 2))[0], ranked(slice(1, None, 2))[0], longer]


def _scaled(t: Array, span: tuple[float, float]) -> Array:
    return 2 * (t - span[0]) / (span[1] - span[0]) - 1


def _fractions(x: Array, poles: Poles, order: int) -> Array:
    """A derivative of the real partial fractions, as columns; a complex pole stands for its pair."""
    distance = np.abs(poles - poles.real.clip(-1, 1))
    terms = factorial(order) * distance / (poles - x[:, None]) ** (order + 1)
    return np.hstack([terms.real, terms.imag[:, poles.imag > 0]])


def _proposals(x: Array, values: Array) -> Iterator[Poles]:
    """No poles, then those of each step of AAA on all entries at once, less any on the horizon itself.

    SciPy's AAA takes one function only, and its poles would not serve the other entries.
    """
    yield np.zeros(0, dtype=complex)
    left, sizes, _ = np.linalg.svd(values, full_matrices=False)
    y, free = left[:, :COMPONENTS] * sizes[:COMPONENTS], np.ones(len(x), dtype=bool)
    misses = np.linalg.norm(y - y.mean(axis=0), axis=1)
    for count in range(1, min(MAX_POLES + 1, len(x) // 2) + 1):
        if misses.max() <= EXACT * np.abs(y).max():
            return
        free[np.flatnonzero(free)[misses.argmax()]] = False
        cauchy = 1 / (x[free, None] - x[~free])
        loewner = (y[free, :, None] - y[~free].T) * cauchy[:, None]
        weights = np.linalg.svd(triangular(loewner.reshape(-1, count).copy()))[2][-1]
        misses = np.linalg.norm(loewner @ weights, axis=1) / np.maximum(np.abs(cauchy @ weights), TINY)
        arrow = np.block([[0, weights], [np.ones((count, 1)), np.diag(x[~free])]])
        with np.errstate(all="ignore"):
            poles = eigvals(arrow, np.diag(np.arange(count + 1) > 0).astype(float)).astype(complex)
        poles = poles[(np.abs(poles) < RADIUS) & (poles.imag >= 0)]
        if len(poles := poles[(poles.imag > OFF_AXIS) | (np.abs(poles.real) > 1 + OFF_END)]):
            yield poles


def _fit(x: Array, K: Array, span: tuple[float, float], poles: Poles, spare: int = 0) -> Series | None:
    """The degree that predicts best with these poles, plus ``spare``; one QR serves all degrees."""
    fractions = _fractions(x, poles, 0)
    first = fractions.shape[1]
    basis = np.hstack([fractions, chebyshev.chebvander(x, MAX_DEGREE)])[:, : len(x) - 1]
    orthonormal, triangle = np.linalg.qr(basis)
    residual = K.reshape(len(x), -1).copy()
    freedom, parts, errors = np.ones(len(x)), [], []
    for column, pivot in zip(orthonormal.T, np.abs(triangle.diagonal()), strict=True):
        freedom -= column**2
        # Beyond this the fit merely interpolates some sample, or the samples cannot tell the terms apart.
        if min(freedom.min(), pivot) < ROUND_OFF:
            break
        parts.append(column @ residual)
        residual -= np.outer(column, parts[-1])
        errors.append(norm(residual / freedom[:, None]))
    if len(errors) <= first:
        return None
    terms = first + int(np.argmin((errors * PENALTY ** np.arange(len(errors)))[first:])) + 1
    terms = min(terms + spare, len(errors))
    coefficients = solve_triangular(triangle[:terms, :terms], np.array(parts[:terms]))
    return Series(
        span, poles, coefficients.reshape(terms, *K.shape[1:]), errors[terms - 1] / (norm(K) or 1.0)
    )

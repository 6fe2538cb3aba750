"""The kinds of array that every floor passes round, and the few things done to all of them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgeev

Array = NDArray[np.floating[Any]]
Index = NDArray[np.integer[Any]]
Numbers = NDArray[Any]  # Real or complex.

TINY = 1e-150  # Keeps a divisor from being zero, while the square of a quotient stays finite.
EPS = float(np.finfo(float).eps)
CHUNK_ENTRIES = 2**19  # A temporary of this size costs little memory, and few trips through Python.
BREAKDOWN = (ArithmeticError, np.linalg.LinAlgError)  # What numerics raise when doubles do not suffice.
ROUND_OFF = 1e-13  # The relative error that a few hundred operations may leave.
NEGLIGIBLE = 1e-12  # Under this fraction of its peers, a size that took some computing is zero.
DEPENDENT = 1e-10  # Vectors of about unit length with a smaller singular value are dependent.


def symmetric(X: Array) -> Array:
    """The symmetric part of each matrix, exact to the last bit."""
    return (X + X.mT) / 2


def norm(X: Array) -> float:
    """The Frobenius norm over all axes."""
    return math.sqrt(np.vdot(X, X))


def dense(X: Any) -> Array:
    """A matrix that may be sparse, as an array."""
    return np.asarray(X.toarray() if hasattr(X, "toarray") else X)


def eigenvalues(X: Array) -> Numbers:
    """Those of one matrix, by LAPACK directly: on a small one NumPy's wrapper costs more than the work."""
    if not math.isfinite(norm(X)):
        return np.linalg.eigvals(X)
    real, imaginary, *_, failed = dgeev(X, compute_vl=False, compute_vr=False)
    return np.linalg.eigvals(X) if failed else np.asarray(real + 1j * imaginary)


def kernel(X: Numbers, zero: float) -> Numbers:
    """Orthonormal columns on which X is at most ``zero``."""
    _, values, right = np.linalg.svd(X, full_matrices=len(X) < X.shape[1])
    return np.asarray(right[int((values > zero).sum()) :].conj().T)


def truncated_svd(X: Array) -> tuple[Array, Array, Array]:
    """U, Σ and VΣ⁻¹ for each matrix, with zeros for a negligible singular value: X⁺ is VΣ⁻¹U'."""
    U, sizes, right = np.linalg.svd(X, full_matrices=False)
    kept = sizes > NEGLIGIBLE * sizes[..., :1]
    return U * kept[..., None, :], sizes * kept, right.mT * (kept / np.where(kept, sizes, 1))[..., None, :]


def complement(basis: Array) -> Array:
    """Orthonormal columns that complete independent ones."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def condition(X: Array) -> float:
    """Bauer's condition number of a matrix or its worst page. It is the least in any units."""
    try:
        return float(np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(X)) @ np.abs(X))).max())
    except np.linalg.LinAlgError:
        return math.inf


def chunks(count: int, entries: int) -> Iterator[slice]:
    """Slices that cover ``count`` items of so many ``entries`` each, and keep temporaries small."""
    size = max(CHUNK_ENTRIES // max(entries, 1), 1)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))

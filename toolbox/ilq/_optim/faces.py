"""Facial reduction: the face of some LMIs that a set lies on, and the certificate of that."""

from dataclasses import dataclass

import numpy as np

from ilq._arrays import DEPENDENT, Array, complement, kernel, norm
from ilq._optim.lmi import Lmi, Lmis, along, least_margin
from ilq._optim.session import Session
from ilq_solvers import Builder

RADIUS = 10.0  # The search for a definite member takes steps of up to this many times the matrices' size.
LEAST_LENGTH = 1e-3  # A direction that moves the matrices less than this is not stretched further.
EXPOSED = 1e-2  # A solver's multiplier is clear above this fraction of its largest eigenvalue.
KERNEL = 1e-5  # Its point is singular under this.
RANK = 2e-4  # The equations of a face have the rank of their singular values above this.
SURELY_ZERO, SURELY_NOT = 1e-6, 1e-3  # A singular value between these puts that rank in doubt.
UNMET = 1e-4  # So does a larger residual.


@dataclass(frozen=True, eq=False)
class Face:
    """A set as x = origin + directions @ v, with v in ``lmis``, all of which are definite at v = 0.

    ``margin`` is their least eigenvalue there. ``certificate`` holds, by name, a PSD matrix that is
    orthogonal to each member of the set, where the set has no interior. ``doubtful`` says that a rank was
    close to its threshold.
    """

    origin: Array
    directions: Array
    lmis: Lmis
    margin: float
    certificate: dict[str, Array] | None
    doubtful: bool


def widest_margin(
    lmis: Lmis, size: int, radius: float, session: Session, name: str
) -> tuple[Array, list[Array]]:
    """The point within ``radius`` whose least eigenvalue is greatest, and the multiplier of each LMI.

    The problem is always feasible and bounded, so no answer rests on a solver's verdict of infeasibility.
    """
    builder = Builder(name)
    v, margin = builder.variable(size), builder.variable()
    handles = [builder.psd(lmi.expression(v) - margin * np.eye(len(lmi.constant))) for lmi in lmis]
    builder.norm_le(v / radius, 1.0)
    builder.minimize(-margin)
    solution = session.require(builder)
    return v.value(solution), [handle.dual(solution) for handle in handles]


def diagonal_frames(lmis: Lmis, point: Array, floor: float) -> dict[str, Array]:
    """The scalings that give each LMI a unit diagonal, though entries under ``floor`` count as that much."""
    frames: dict[str, Array] = {}
    for lmi in lmis:
        diagonal = np.diag(lmi.at(point))
        least = floor * max(diagonal.max(), 1.0)
        frames[lmi.name] = np.diag(np.where(diagonal > 0, np.maximum(diagonal, least), floor or 1.0) ** -0.5)
    return frames


def find_face(
    lmis: Lmis,
    point: Array,
    directions: Array,
    session: Session,
    frames: dict[str, Array],
    *,
    zero: float,
    clear: float,
    later: float = 0.0,
) -> Face:
    """Facial reduction of {point + directions @ v in the LMIs}, from a ``point`` that belongs to it.

    Each LMI is first scaled by its congruence in ``frames``. An eigenvalue under ``zero`` is then
    taken for 0, and one over ``clear`` needs no second look. Each round
    finds vectors that every member annihilates, imposes that as linear equations, and removes them.
    That takes the square root of the point's error, so after the first round ``later`` counts as 0 too.
    """
    local = [lmi.along(point, directions).framed(frames[lmi.name]) for lmi in lmis]
    certificate: dict[str, Array] | None = None
    doubtful = False
    while (size := directions.shape[1]) and least_margin(local, np.zeros(size)) <= clear:
        # In these coordinates a unit step moves the LMIs by at most one.
        lengths = np.sqrt(sum((lmi.stack**2).sum(axis=(1, 2)) for lmi in local))
        scale = np.diag(1 / np.maximum(lengths, LEAST_LENGTH))
        local, directions = along(local, np.zeros(size), scale), directions @ scale
        v, kernels, duals = _kernels(local, zero, session)
        if not kernels:
            point, local = point + directions @ v, along(local, v)
            break
        if certificate is None:
            pairs = zip(local, duals, strict=True)
            certificate = {c.name: c.frame @ Y @ c.frame.T for c, Y in pairs if c.frame is not None}
        v, free, unclear = _annihilate(local, kernels)
        zero = max(zero, later)
        point, directions, doubtful = point + directions @ v, directions @ free, doubtful or unclear
        rests = zip(local, map(complement, kernels), strict=True)
        local = [lmi.along(v, free).framed(rest) for lmi, rest in rests if rest.size]
    margin = least_margin(local, np.zeros(directions.shape[1]))
    return Face(point, directions, local, margin, certificate, doubtful)


def _kernels(lmis: Lmis, zero: float, session: Session) -> tuple[Array, list[Array], list[Array]]:
    """A point; and unless it is definite, vectors that every member annihilates and their multipliers."""
    v: Array = np.zeros(len(lmis[0].stack))
    kernels = [_blind(lmi, zero) for lmi in lmis]
    if any(U.size for U in kernels):
        return v, kernels, [U @ U.T for U in kernels]
    v, duals = widest_margin(lmis, len(v), RADIUS, session, "uniqueness certificate")
    if least_margin(lmis, v) > zero:
        return v, [], []
    largest = max(float(np.linalg.eigvalsh(Y)[-1]) for Y in duals)
    return v, [_exposed(lmi.constant, Y / largest) for lmi, Y in zip(lmis, duals, strict=True)], duals


def _blind(lmi: Lmi, zero: float) -> Array:
    """Kernel vectors on which no direction acts to first order; they need no solver to be found."""
    values, vectors = np.linalg.eigh(lmi.constant)
    U = vectors[:, values <= zero]
    return np.asarray(U @ kernel((U.T @ lmi.stack @ U).reshape(-1, U.shape[1]), DEPENDENT) if U.size else U)


def _exposed(X: Array, Y: Array) -> Array:
    """The range of the multiplier Y, sharpened by projection on the kernel of X, which is more accurate."""
    weights, vectors = np.linalg.eigh(Y)
    exposed = vectors[:, weights > EXPOSED]
    values, vectors = np.linalg.eigh(X)
    U = vectors[:, : max(int((values < KERNEL).sum()), exposed.shape[1])]
    return np.linalg.qr(U @ (U.T @ exposed))[0]


def _annihilate(lmis: Lmis, kernels: list[Array]) -> tuple[Array, Array, bool]:
    """Solve X(v)U = 0: the nearest solution, the directions that remain, and whether the rank is unclear."""
    pairs, size = list(zip(lmis, kernels, strict=True)), len(lmis[0].stack)
    rows = np.concatenate([(lmi.stack @ U).reshape(size, U.size) for lmi, U in pairs], 1).T
    misfit = np.concatenate([(lmi.constant @ U).ravel() for lmi, U in pairs])
    left, sizes, right = np.linalg.svd(rows, full_matrices=len(rows) < size)
    # A direction in doubt stays free: it then leaves the LMI only by the square of its singular value.
    rank = int((sizes > RANK).sum())
    step = right[:rank].T @ (left[:, :rank].T @ misfit / sizes[:rank])
    unclear = bool(((sizes > SURELY_ZERO) & (sizes < SURELY_NOT)).any()) or norm(misfit - rows @ step) > UNMET
    return -step, right[rank:].T, unclear

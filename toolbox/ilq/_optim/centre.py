"""Thin interiors, which no scaling of the states shows and the analytic centre does.

A set can be 1e-10 wide and still real, as when a gain all but cancels a fast pole. The analytic centre is the
same in any basis, and the congruence that makes it the identity makes the set round. What tells a real width
from one that errors have opened is not its size, but whether errors of that kind change it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ilq._arrays import Array, norm
from ilq._optim.lmi import Lmis, graded_eigh, whitening
from ilq_solvers import svec
from ilq_solvers._least_squares import inside, triangular

MAX_STEPS = 100
# Newton's decrement under which the centre is near enough for its frame.
CENTRED = 0.1
# An eigenvalue is real if the errors change it by less than this fraction.
FIRM = 0.1
# The lengths that the line search tries, and how far towards the boundary it may go.
LENGTHS, NEAREST = np.geomspace(1e-2, 1e8, 200), 0.9
LEAST_EIGENVALUE = 1e-20  # One that round-off has made negative counts as this, far too small to be real.


class Eigen(NamedTuple):
    """An LMI's eigenvalues and vectors at a unit diagonal; errors cannot have made the ``firm`` ones."""

    values: Array
    vectors: Array
    firm: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Centre:
    """A point ``v`` deep in a set, and the ``spectra`` of the LMIs there, by name."""

    v: Array
    spectra: dict[str, Eigen]

    def hidden_by(self, scalings: dict[str, Array], clear: float) -> bool:
        """Whether these diagonal scalings would leave a real eigenvalue under ``clear``."""
        for name, (values, vectors, firm) in self.spectra.items():
            lengths = np.linalg.norm(vectors / scalings[name].diagonal()[:, None], axis=0)
            if (firm & (values <= clear * lengths**2)).any():
                return True
        return False

    def frames(self, scalings: dict[str, Array]) -> dict[str, Array]:
        """The congruences that make each real eigenvalue 1, and leave the others to the diagonal scalings."""
        frames: dict[str, Array] = {}
        for name, (values, vectors, firm) in self.spectra.items():
            scale = scalings[name].diagonal()[:, None]
            rest = scale * np.linalg.qr(vectors[:, ~firm] / scale)[0]
            frames[name] = np.concatenate([vectors[:, firm] / np.sqrt(values[firm]), rest], 1)
        return frames


def analytic_centre(lmis: Lmis, rows: Array, slack: Array) -> tuple[Array, Array] | None:
    """The maximum of Σ log det X(v) + Σ log(slack + rows @ v) − ‖v‖² / 2; None unless v = 0 is inside.

    It comes with the change of variables that makes the Hessian there the identity.
    """
    v = np.zeros(rows.shape[1])
    if not inside(lmis, v):
        return None
    for _ in range(MAX_STEPS):
        local = [lmi.framed(whitening(lmi.at(v))) for lmi in lmis]
        scaled = rows / (slack + rows @ v)[:, None]
        system = [svec([*lmi.stack, np.eye(len(lmi.constant))]).T for lmi in local]
        system += [np.column_stack([scaled, np.ones(len(rows))]), np.column_stack([np.eye(len(v)), -v])]
        factor = triangular(np.concatenate(system))[: len(v)]
        step = solve_triangular(factor[:, :-1], factor[:, -1])
        rates = np.concatenate([scaled @ step, *(np.linalg.eigvalsh(lmi.change(step)) for lmi in local)])
        ahead = v + _best_length(rates, v, step) * step
        if norm(factor[:, -1]) < CENTRED or not inside(lmis, ahead):
            break
        v = ahead
    return v, solve_triangular(factor[:, :-1], np.eye(len(v)))


def firm_centre(lmis: Lmis, errors: list[Array], round_off: list[Array]) -> Centre | None:
    """The analytic centre of the LMIs, with the eigenvalues there that are real.

    For each LMI, ``errors`` is a stack of the changes that its constant may be off by, and ``round_off`` the
    error of each diagonal entry.
    """
    if (centred := analytic_centre(lmis, np.zeros((0, len(lmis[0].stack))), np.zeros(0))) is None:
        return None
    v, change = centred
    frames = [whitening(lmi.at(v)) for lmi in lmis]
    # The centre moves to make up for an error, as far as the set's own directions can.
    moves = np.concatenate([_flat(T.T @ E @ T) for T, E in zip(frames, errors, strict=True)], 1)
    own = change.T @ np.concatenate([_flat(c.framed(T).stack) for c, T in zip(lmis, frames, strict=True)], 1)
    moves -= moves @ own.T @ own
    spectra = {}
    parts = np.split(moves, np.cumsum([T.size for T in frames])[:-1], axis=1)
    for lmi, T, part, noise in zip(lmis, frames, parts, round_off, strict=True):
        values, vectors = graded_eigh(lmi.at(v))
        values = values.clip(LEAST_EIGENVALUE)
        axes = np.linalg.solve(T, vectors / np.sqrt(values))
        drift = np.linalg.norm(((part.reshape(-1, *T.shape) @ axes) * axes).sum(axis=1), axis=0)
        spectra[lmi.name] = Eigen(values, vectors, drift + noise @ vectors**2 / values < FIRM)
    return Centre(v, spectra)


def rounded(lmis: Lmis) -> Array:
    """The change of variables in which a unit step moves these LMIs, or the old variables, by about one."""
    rows = np.concatenate([_flat(lmi.stack) for lmi in lmis], 1)
    vectors, sizes, _ = np.linalg.svd(rows, full_matrices=rows.shape[1] < len(rows))
    return np.asarray(vectors / np.pad(sizes, (0, len(rows) - len(sizes))).clip(1))


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack), stack.shape[1] ** 2)


def _best_length(rates: Array, v: Array, step: Array) -> float:
    """The line search, where ``rates`` are the eigenvalues of the step in the frame of the present point."""
    lengths = LENGTHS[LENGTHS * rates.min(initial=0) > -NEAREST]
    gains = np.log1p(np.outer(lengths, rates)).sum(axis=1) - lengths * (
        step @ v + lengths * (step @ step) / 2
    )
    return float(lengths[gains.argmax()] if len(lengths) else -0.5 / rates.min())

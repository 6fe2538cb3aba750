"""What the data say near the likeliest cost: the noise, the degrees of freedom and the test of fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ilq._analysis.space.equivalents import Equivalents
from ilq._arrays import NEGLIGIBLE, Array, Index
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.objective import NEARLY_EXACT

# Under this p-value the stated noise is not believed either.
REJECTED = 1e-3
DEPENDENT = 1e-7  # Constraints with a smaller relative singular value repeat others.
NO_MISFIT = 1e-3  # With no degree of freedom, a χ² under this is the optimiser's own error.
HELD = 0.01  # An eigenvalue within so many standard errors of 0 holds the fit back.
POSSIBLY_ZERO = 3.0  # Within so many, it may truly be 0.


@dataclass(frozen=True, eq=False)
class Evidence:
    """The statistics of the fit ``space``, each worked out when first asked for.

    ``optimal`` says that it is the likeliest cost and not a convex start, and ``given`` that the user stated
    every noise level. ``squares`` is the plain sum of squares of a robust fit. Where the residuals of a trial
    go together, ``clusters`` holds the trial of each row of the misfit, and errors grow by ``inflation``.
    ``bias`` is the estimate's own in each of the user's entries, where that is known.
    """

    space: Equivalents
    given: bool
    optimal: bool = True
    inflation: float = 1.0
    squares: float | None = None
    clusters: Index | None = None
    bias: Array | None = None

    @cached_property
    def best(self) -> Equivalents:
        """The set through the likeliest cost. The convex fits are biased, so nothing is centred on them."""
        space = self.space
        return (
            space
            if self.optimal
            else replace(space, point=refine(space.model, space.point, space.session).point)
        )

    def _kernels(self, theta: Array, errors: float) -> Iterator[Array]:
        """For each LMI, its changes on the eigenvectors with values within so many standard errors of 0.

        Each is (directions, order, order), over the spectrum's directions and then the null ones.
        """
        best = self.best
        values, vectors = best.spectrum
        free = np.concatenate([vectors, best.directions * best.sizes.max(initial=1)], 1)
        spread = np.zeros((free.shape[1], 1))
        spread[: best.seen, 0] = np.minimum(best.level / values[: best.seen], 1)
        for lmi in best.params.lmis:
            sizes, frame = np.linalg.eigh(lmi.at(theta))
            changes = frame.T @ lmi.change(free.T) @ frame
            edge = sizes < errors * np.linalg.norm(changes.diagonal(axis1=1, axis2=2) * spread, axis=0)
            if edge.any():
                yield changes[:, edge][:, :, edge]

    @cached_property
    def dof(self) -> int:
        """The degrees of freedom of the residuals: each constraint that holds the fit back returns one."""
        best = self.best
        dof = best.model.count - best.seen
        if held := [X.reshape(len(X), -1) for X in self._kernels(best.point.theta, HELD)]:
            rows = np.concatenate(held, 1)
            # A constraint that an unseen direction can satisfy takes nothing from the fit.
            dof += _rank(rows, rows) - _rank(rows[best.seen :], rows)
        return dof

    @cached_property
    def tied(self) -> float:
        """How many parameters a test of one entry may fix, where the truth could be on an LMI's boundary.

        A semidefinite matrix with a zero on its diagonal loses that whole row; a diagonal one loses no more.
        """
        ties = [1.0]
        for X in self._kernels(self.best.face.origin, POSSIBLY_ZERO):
            order, rows = X.shape[1], X.reshape(len(X), -1)
            ties.append(1 + 2 * (_rank(rows, rows) - order) / order)
        return max(ties)

    @cached_property
    def p_value(self) -> float | None:
        from scipy.special import chdtrc

        if not self.given:
            return None
        squares = self.best.point.size**2 if self.squares is None else self.squares
        return float(chdtrc(max(self.dof, 1), squares)) if self.dof > 0 or squares > NO_MISFIT else 1.0

    @cached_property
    def rejected(self) -> bool:
        """Whether the residuals are too large for the stated noise, unless the loss expects outliers."""
        return self.squares is None and self.p_value is not None and self.p_value < REJECTED

    @cached_property
    def level(self) -> float:
        """The noise in each weighted datum: as stated, unless the residuals contradict that."""
        best = self.best
        shown = self.inflation * best.point.size / np.sqrt(max(self.dof, 1))
        if self.given or (self.squares is not None and best.noise):
            level = max(best.level, shown * self.rejected)
        else:
            # So small a misfit is round-off or a last step not taken, and those do not average out.
            level = best.point.size if best.point.size < NEARLY_EXACT * best.model.scale else shown
        # An error in the plant does not average out either.
        level = float(np.hypot(level, best.blur))
        return float(max(level, NEGLIGIBLE * best.model.scale / np.sqrt(max(best.model.count, 1))))

    def radius(self, level: float, fixed: float = 1.0) -> float:
        """By how much the misfit's norm may rise, in quadrature, when this many parameters are ``fixed``."""
        from scipy.special import chdtri, fdtri

        known = (self.given and not self.rejected) or self.dof < 1
        quantile = chdtri(fixed, 1 - level) if known else fixed * fdtri(fixed, self.dof, level)
        return self.level * float(np.sqrt(quantile))

    @property
    def notes(self) -> tuple[str, ...]:
        """Why the intervals may mean less than they seem to."""
        if self.rejected:
            return (
                f"An optimal controller with this noise does not explain the data (p = {self.p_value:.2g}). "
                f"Intervals use the residuals' own level, {self.level / self.inflation:.3g} times sigma, and "
                "hold only if sigma was the fault.",
            )
        if not self.given and self.dof < 1:
            return (
                "The fit uses up all the data, so their noise cannot be estimated, and intervals show "
                "non-uniqueness only; pass sigma.",
            )
        return ()


def _rank(rows: Array, reference: Array) -> int:
    if not rows.size:
        return 0
    return int((np.linalg.svd(rows, compute_uv=False) > DEPENDENT * np.abs(reference).max()).sum())

"""The question that is asked of a gain."""

from dataclasses import dataclass, replace

from ilq._analysis.tolerance import DEFAULT_TOL, Tolerance, make_tolerance
from ilq._lq.system import Gains, Plant
from ilq._models.gain import GainModel, gain_model
from ilq._models.precision import Precision
from ilq._optim.session import Session
from ilq._weights.known import Known


@dataclass(frozen=True, eq=False)
class Problem:
    """The plant, the observed gain and what is known of the weights, in the user's units.

    ``tolerance`` says which gains count as equal to it.
    """

    plant: Plant
    gains: Gains
    known: dict[str, Known]
    session: Session
    tolerance: Tolerance

    @classmethod
    def of(
        cls,
        plant: Plant,
        gains: Gains,
        known: dict[str, Known],
        session: Session,
        tol: float = DEFAULT_TOL,
        precision: Precision | None = None,
    ) -> "Problem":
        return cls(plant, gains, known, session, make_tolerance(plant, gains, known, tol, precision))

    def model(self) -> GainModel:
        return gain_model(self.plant, self.gains, self.known, self.session)

    def aside(self) -> "Problem":
        """The same for a trial of our own, which stays out of the user's record of solves."""
        return replace(self, session=self.session.fork())

    @property
    def R_unknown(self) -> bool:
        """Whether R has more unknown than its scale, so that the costs near a gain need not be convex."""
        return self.plant.m > 1 and not self.known["R"].fixed

"""All that a plugin deals with: the hook, the back end that it returns, and that one's answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import pluggy
from numpy.typing import ArrayLike

from ._cones import KINDS
from ._problem import ConicProblem, Status

hookspec = pluggy.HookspecMarker("ilq")
hookimpl = pluggy.HookimplMarker("ilq")


@hookspec
def ilq_backends() -> "Iterable[Backend]":
    """Return the back ends that this plugin offers, without importing their solvers."""
    raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver claims, in the neutral conventions and not yet checked.

    Parameters
    ----------
    status
        The claim.
    native_status
        The solver's own word for it.
    x
        The point or last iterate; if unbounded, the direction, at any scale.
    z
        The multipliers; if infeasible, the certificate, at any scale.
    iterations
        The solver's count.
    seconds
        The time inside the solver, or None to have the whole call timed.
    """

    status: Status
    native_status: str
    x: ArrayLike | None = None
    z: ArrayLike | None = None
    iterations: int = 0
    seconds: float | None = None


class Backend(ABC):
    """A solver behind the neutral interface. A subclass declares what it can do; the rest is rewritten.

    Attributes
    ----------
    name
        What the user passes as `solver=`.
    remedy
        What to do if `version` fails, such as the line that installs the solver.
    cones
        The kinds of cone it takes, among "zero", "nonneg", "soc" and "psd".
    quadratic
        Whether it takes a quadratic cost.
    specialised
        Whether it `declines` most problems. Then `backends()` and studies leave it out unless asked for it.
    needs_full_rank
        Whether dependent equalities and dependent variables must be removed for it.
    option_names
        For each neutral option, the native options that take its value.
    retries
        Native options to try in turn when an answer does not pass the checks.
    """

    name: str
    remedy: ClassVar[str] = "reinstall the package that provides it"
    cones: ClassVar[tuple[str, ...]] = KINDS
    quadratic: ClassVar[bool] = False
    specialised: ClassVar[bool] = False
    needs_full_rank: ClassVar[bool] = False
    option_names: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    retries: ClassVar[tuple[Mapping[str, Any], ...]] = ()

    @abstractmethod
    def version(self) -> str:
        """Import the solver and return its version. Any exception marks the back end as unusable."""

    def probe(self) -> None:  # noqa: B027
        """Raise BackendError, with the remedy, if the solver imports but cannot run.

        A success is remembered. After a failure it is called again whenever the back end is named or listed.
        """

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise any exception if the solver would refuse or ignore an option. By default it knows none.

        Parameters
        ----------
        options
            The native options that the caller gave.
        """
        raise ValueError("it takes no options of its own")

    def declines(self, problem: ConicProblem) -> str:
        """Return why it cannot take a problem in spite of its cones, or "" if it can. By default it can.

        Parameters
        ----------
        problem
            The problem before any rewriting.
        """
        return ""

    def estimate(self, problem: ConicProblem) -> float:
        """Return the expected seconds, without importing the solver. The automatic choice takes the least.

        The default, infinity, means that the back end runs only when it is named.

        Parameters
        ----------
        problem
            The problem before any rewriting.
        """
        return math.inf

    @abstractmethod
    def solve(self, problem: ConicProblem, options: dict[str, Any]) -> Answer:
        """Translate, solve and translate back. An exception becomes a failed solution.

        Parameters
        ----------
        problem
            It has a variable and a row at least, and nothing that the back end has not declared.
        options
            Native options: the neutral ones renamed by `option_names`, then the caller's own.
        """

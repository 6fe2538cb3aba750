"""Who is to do the work: the back end and the executor."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ilq._errors import InputError, SolverError
from ilq._optim.session import Session
from ilq_solvers import BackendError, OptionError, check_solver


def check_session(solver: Any, options: Any, polish: Any = True) -> Session:
    if solver is not None and not isinstance(solver, str):
        raise InputError(f"solver must be a back end's name or None, but is {solver!r}; try 'clarabel'.")
    if options is not None and not isinstance(options, Mapping):
        raise InputError(
            f"solver_options must be a dict, but is {options!r}; write it as {{'tolerance': 1e-9}}."
        )
    with solver_errors("solver_options: "):
        return Session(check_solver(solver, **(options or {})), dict(options or {}), check_polish(polish))


def check_polish(polish: Any) -> bool:
    if not isinstance(polish, int | np.integer | np.bool_) or polish not in (0, 1):
        raise InputError(
            f"polish must be True or False, but is {polish!r}; pass False to leave every conic problem to "
            "the chosen back end."
        )
    return bool(polish)


@contextmanager
def solver_errors(prefix: str = "") -> Iterator[None]:
    """Raise the solver layer's errors as the toolbox's own."""
    try:
        yield
    except OptionError as error:
        raise InputError(f"{prefix}{error}") from error
    except BackendError as error:
        raise SolverError(str(error)) from error


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or None, but is {executor!r}; pass "
            "ProcessPoolExecutor(workers), or client.get_executor() for Dask."
        )

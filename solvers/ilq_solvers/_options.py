"""Check the caller's options, and give them a back end's own names."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._backend import Backend
from ._errors import OptionError
from ._faults import describe, raise_if_callers

NEUTRAL = ("tolerance", "time_limit", "verbose", "max_iterations")


@dataclass(frozen=True)
class Options:
    """The neutral options, and all others as `native`."""

    tolerance: float
    time_limit: float | None
    verbose: bool
    max_iterations: int | None
    native: Mapping[str, Any]

    def renamed(self, backend: Backend) -> dict[str, Any]:
        """Return the neutral options that are set, under a back end's names."""
        values = ((names, getattr(self, neutral)) for neutral, names in backend.option_names.items())
        return {name: value for names, value in values if value is not None for name in names}


def check_options(options: Mapping[str, Any], backend: Backend | None) -> Options:
    """Check options for one back end, or for whichever the automatic choice may take."""
    tolerance, time_limit, verbose, iterations = (options.get(name) for name in NEUTRAL)
    if tolerance is not None and not (_is_positive(tolerance) and tolerance < 1):
        raise OptionError(f"tolerance must be a number between 0 and 1, such as 1e-8, got {tolerance!r}")
    if time_limit is not None and not _is_positive(time_limit):
        raise OptionError(f"time_limit must be a positive number of seconds or None, got {time_limit!r}")
    if verbose is not None and not isinstance(verbose, int | np.bool_):
        raise OptionError(f"verbose must be True or False, got {verbose!r}")
    if iterations is not None and not (_is_positive(iterations) and isinstance(iterations, Integral)):
        raise OptionError(f"max_iterations must be a positive whole number or None, got {iterations!r}")
    checked = Options(
        tolerance=1e-8 if tolerance is None else float(tolerance),
        time_limit=None if time_limit in (None, math.inf) else float(time_limit or 0),
        verbose=bool(verbose),
        max_iterations=None if iterations is None else min(int(iterations), 2**31 - 1),
        native={name: value for name, value in options.items() if name not in NEUTRAL},
    )
    for name, value in checked.native.items():
        _check_native(name, value, backend)
    for name in ("time_limit", "max_iterations"):
        if backend and getattr(checked, name) is not None and name not in backend.option_names:
            raise OptionError(f"solver {backend.name!r} cannot honour {name}; leave it out")
    return checked


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def _check_native(name: str, value: Any, backend: Backend | None) -> None:
    if backend is None:
        raise OptionError(f"option {name!r} is not neutral, so name its solver with solver=. {_hint(name)}")
    try:
        backend.check_options({name: value})
    except BaseException as error:
        raise_if_callers(error)
        reason = (str(error) if isinstance(error, Exception) else describe(error)).rstrip(".")
        raise OptionError(
            f"solver {backend.name!r} refuses {name}={value!r}: {reason}. {_hint(name)}"
        ) from error


def _hint(name: str) -> str:
    close = difflib.get_close_matches(name, NEUTRAL, 1, 0.45)
    return f"Every solver takes {', '.join(NEUTRAL)}" + (f"; did you mean {close[0]!r}?" if close else ".")

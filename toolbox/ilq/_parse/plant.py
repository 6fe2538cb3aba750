"""A plant as people pass it: two matrices or a state-space object; and its first state."""

from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._lq.system import Plant
from ilq._parse.values import array


def unpack_system(args: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, ...]:
    """The arguments with a leading system as A, B; its sample time goes into ``keywords``."""
    system: Any = args[0] if args else None
    if hasattr(system, "num") or hasattr(system, "gain"):
        raise InputError(
            f"A must be a matrix or a state-space object, but is a {type(system).__name__}, which has "
            "no states for a gain to act on; pass the state-space model that the gain was made for."
        )
    if not (hasattr(system, "B") and hasattr(system, "A") and hasattr(system, "dt")):
        return args
    # python-control leaves the time base open with None; SciPy means continuous time by it.
    if system.dt is not None or type(system).__module__.startswith("scipy"):
        own, given = _sample_time(system.dt), keywords.get("dt", 0)
        if not (_sample_time(given) in (0, own) or (own != 0 and (given is True or system.dt is True))):
            raise InputError(
                f"dt must agree with the system's own ({system.dt}), but is {given}; leave dt out."
            )
        keywords["dt"] = (given or True) if system.dt is True else own
    return (system.A, system.B, *args[1:])


def _sample_time(dt: Any) -> float:
    value = np.asarray(0 if dt is None else dt)
    if value.size != 1 or value.dtype.kind not in "biuf" or not 0 <= float(value.item()) < np.inf:
        raise InputError(
            f"dt must be 0 for continuous time, or True or a positive sample time for discrete time, but "
            f"is {dt!r}; for MATLAB's unspecified Ts = -1 pass dt=True."
        )
    return float(value.item())


def check_plant(A: Any, B: Any, dt: Any) -> Plant:
    """The plant; a flat or row ``B`` of n entries is one input."""
    a, b = np.atleast_2d(array("A", A)), array("B", B)
    n = len(a)
    if a.shape != (n, n):
        raise InputError(f"A must be square, (n, n), but has shape {a.shape}; pass the state matrix.")
    if b.ndim < 2 and (n == 1 or b.size == n):
        b = b.reshape(n, -1)
    elif b.shape == (1, n):
        b = b.reshape(n, 1)
    if b.ndim != 2 or len(b) != n:
        remedy = "transpose it" if b.shape[-1:] == (n,) else "give it a row for each state"
        raise InputError(f"B must have shape ({n}, inputs) to match A, but has shape {b.shape}; {remedy}.")
    return Plant(a, b, _sample_time(dt), timed=np.asarray(dt).dtype.kind != "b")


def check_state(x0: Any, n: int) -> Array:
    """One initial state as (n,), or several as (n, trials)."""
    x = np.atleast_1d(array("x0", x0))
    if x.size == n and x.size == max(x.shape):
        return x.reshape(n)
    if x.ndim == 2 and n in x.shape:
        return x if len(x) == n else x.T
    if n == 1 and x.ndim == 1:
        return x[None]
    raise InputError(
        f"x0 must have shape ({n},), or ({n}, trials) for several starts, but has shape {x.shape}; "
        "give one value per state."
    )

"""What the user says of the noise on recorded motion."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._parse.signals import split_like
from ilq._parse.values import array, items_of


def check_levels(sigma: Any, ys: list[Array], us: list[Array] | None, policy: bool) -> list[list[Array]]:
    """For y and for u, the noise level of every sample in each trial; NaN where it is to be estimated."""
    of_y, of_u = _separated(sigma, ys[0].shape[1], None if us is None else us[0].shape[1], policy)
    return [_spread(of_y, ys, "x")] + ([] if us is None else [_spread(of_u, us, "u")])


def _separated(sigma: Any, outputs: int, inputs: int | None, policy: bool) -> tuple[Any, Any]:
    """The part for x and the part for u. A policy takes x as exact, so there a lone value is u's."""
    if pair := _pair(sigma, inputs if policy else outputs, inputs is not None):
        return None if policy else pair[0], pair[1]
    if policy:
        return None, sigma
    with suppress(InputError):
        levels = array("sigma", sigma, missing=True)
        if inputs is not None and levels.size == 1:
            return sigma, sigma
        if inputs is not None and levels.size == outputs + inputs == max(levels.shape):
            return levels.ravel()[:outputs], levels.ravel()[outputs:]
    return sigma, None


def _pair(sigma: Any, channels: int | None, has_inputs: bool) -> list[Any] | None:
    """The two parts, if they came apart and are not the levels of a signal's two ``channels``."""
    if isinstance(sigma, Mapping):
        if sigma.keys() - {"x", "y", "u"} or {"x", "y"} <= sigma.keys():
            raise InputError(
                f"sigma as a dict must have the keys 'x' and 'u', or one of them, but has {list(sigma)}; "
                "write it as {'x': 0.01, 'u': 0.1}."
            )
        return [sigma.get("x", sigma.get("y")), sigma.get("u")]
    if len(items := items_of(sigma) or []) != 2:
        return None
    if any(item is None for item in items):
        return items
    if all(np.ndim(item) == 0 for item in items):
        # Two numbers are a pair if at least two of these say so.
        return items if isinstance(sigma, tuple) + has_inputs + (channels != 2) >= 2 else None
    return items if isinstance(sigma, tuple) else None


def _spread(sigma: Any, signal: list[Array], name: str) -> list[Array]:
    """One level, one for each channel, or an array that broadcasts to the signal with time last."""
    channels, count = signal[0].shape[1], len(signal[0])
    with suppress(InputError, ValueError):
        levels = array("sigma", np.nan if sigma is None else sigma, missing=True)
        if levels.size in (1, channels) and levels.size == max(levels.shape, default=1):
            return [np.broadcast_to(levels.ravel(), trial.shape) for trial in signal]
        if all(len(trial) == count for trial in signal) and items_of(sigma) is None:
            levels = levels[:, None] if levels.ndim == 2 and len(levels) == channels else levels
            return list(np.broadcast_to(levels, (channels, len(signal), count)).transpose(1, 2, 0))
    try:
        return split_like("sigma", sigma, channels, signal, 0)
    except InputError as error:
        raise InputError(
            f"sigma for {name} must be one number, one for each of its {channels} channel(s), or laid out "
            f"like {name}; for separate levels pass {{'x': ..., 'u': ...}}. Read like {name}: {error}"
        ) from None

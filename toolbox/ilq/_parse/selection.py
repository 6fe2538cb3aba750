"""The criterion that chooses a member of a set, and its target."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ilq._arrays import Array
from ilq._errors import InputError
from ilq._lq.cost import weights_of
from ilq._parse.values import choice
from ilq._parse.weights import check_weight
from ilq._weights.selection import CRITERIA, Selection


def check_selection(name: str, criterion: Any, target: Any, shapes: dict[str, tuple[int, ...]]) -> Selection:
    """``name`` is the argument that holds the criterion, and ``shapes`` are those of the weights."""
    chosen = choice(name, criterion, CRITERIA)
    if chosen == "nearest" and target is None:
        raise InputError("target must give the weights to stay near, but is None; pass target=Q, for one.")
    if chosen != "nearest" and target is not None:
        raise InputError(f"target goes only with 'nearest', but {name} is {chosen!r}; change one of them.")
    return Selection(chosen, None if target is None else check_target(target, shapes))


def check_target(target: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    if isinstance(target, Mapping):
        given = dict(target)
    elif all(hasattr(target, name) for name in "QFRN"):
        given = weights_of(target)
    elif isinstance(target, tuple) and all(X is None or np.ndim(X) == 2 for X in target):
        given = dict(zip("QFRN", target, strict=False))
    else:
        given = {"Q": target}
    given = {name: X for name, X in given.items() if X is not None}
    if not given or given.keys() - shapes.keys():
        raise InputError(
            f"target must give some of the weights {', '.join(shapes)}, but gives {list(given)}; "
            "pass a matrix for Q, a tuple (Q, F), a dict or a cost."
        )
    checked = {name: check_weight(f"target.{name}", X, shapes[name]) for name, X in given.items()}
    if any(X.ndim != 2 for X in checked.values()):
        raise InputError("target must hold one matrix for each weight, but holds a stack; pass (Q, F).")
    return checked

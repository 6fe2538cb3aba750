"""Finding A, B, C, the sample time, a discount and a hold in a workspace."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ilq._errors import InputError
from ilq._files.scopes import Found, best, readable
from ilq._files.search import Search
from ilq._files.values import (
    Array,
    Model,
    Series,
    Unread,
    describe,
    how_to_use,
    is_numeric,
    is_scalar,
    listing,
    same,
)
from ilq._parse.plant import Draft, read_plant

_PRINTED = 0.01  # the fraction of a step by which printing may move a time
_RTOL, _ATOL = 1e-9, 1e-12  # how closely another program's matrix exponential agrees with ours


def _model(search: Search) -> Found | None:
    """The state-space object that is the plant, unless variables A and B are."""
    if "sys" not in search.chosen:
        A, B = search.find("A"), search.find("B")
        if A and B and (A.rank == 3 or not is_numeric(A.value) or np.size(A.value) > 1):
            return None
    found = search.find("sys")
    if found and not isinstance(readable("sys", found).value, Model):
        raise InputError(f"{found.source} should be an ss object, but is {describe(found.value)}.")
    return found


def find_matrix(search: Search, role: str) -> Found | None:
    """A, B or C, as stored."""
    if role not in search.chosen and (model := _model(search)):
        value = getattr(model.value, role)
        return None if value is None else Found(value, f"{model.name}.{role}", model.file)
    found = search.find(role)
    return found and readable(role, found)


def find_plant(search: Search) -> tuple[Found, Found]:
    """A and B, checked: each two-dimensional, or pages as they are stored."""
    A, B = find_matrix(search, "A"), find_matrix(search, "B")
    if A is None or B is None:
        what = "the plant (A and B, or an ss object)" if A is B else "A" if A is None else "B"
        if not search.observation_rank(search.observation_home):
            what += " and the " + ("motion (x, or y and C)" if search.motion else "gain K")
        raise search.missing(what, "A" if A is None else "B")
    pages = [item.value.data if isinstance(item.value, Series) else item.value for item in (A, B)]
    try:
        draft = read_plant(pages[0], pages[1], 0)
    except InputError as error:
        raise InputError(f"{error} Here A is {A.source} and B is {B.source}.{several_plants(A)}") from None
    a, b = (
        read if not callable(read) and read.ndim == 2 else stored
        for read, stored in zip((draft.A, draft.B), pages, strict=True)
    )
    return replace(A, value=a), replace(B, value=b)


def several_plants(A: Found) -> str:
    """A hint, if A is a list that may hold separate plants."""
    several = isinstance(A.value, list) and any(getattr(item, "ndim", 0) == 2 for item in A.value)
    return f" To take one plant of several, pass {how_to_use('struct', 'NAME(1)')}." * several


def outline(plant: tuple[Found, Found]) -> Draft:
    """What `find_plant` found, as the routines will read it."""
    return read_plant(plant[0].value, plant[1].value, 0)


def check_page_times(search: Search, t: Found | None) -> None:
    """Pages with times of their own, in a time series or another file, must lie at the problem's."""
    if not t or not isinstance(t.value, np.ndarray) or "t" in search.chosen:
        return
    for role, page in zip("AB", find_plant(search), strict=True):
        found = find_matrix(search, role)
        if found is None or np.ndim(page.value) == 2:
            continue
        beside = best("t", [scope for scope in search.plant_home if scope.file == found.file != t.file])
        own = found.value.t if isinstance(found.value, Series) else beside and beside.value
        if own is not None and not _agree(own, t.value):
            raise InputError(
                f"{role} ({found.source}) is not sampled at the times {t.source}, or not in their order. "
                "Resample it."
            )


def _agree(own: Any, t: Array) -> bool:
    """Whether these are the same times, as far as a table prints them, but for one that ends a horizon."""
    if not is_numeric(own) or (own := np.ravel(own)).size not in (t.size, t.size - 1):
        return False
    return bool(np.abs(own - t.ravel()[: own.size]).max() <= _PRINTED * np.abs(np.diff(t.ravel())).min())


def find_setting(search: Search, role: str) -> Found | None:
    """The discount, the hold or the horizon, with a note if a variable of that name sets it."""
    found = search.find(role)
    if found is None or role in search.chosen:
        return found and readable(role, found)
    if role == "horizon":
        # Any other horizon is a length of time, and a constant plant's follows from K.
        return found if str(found.value).lower() == "infinite" and outline(find_plant(search)).paged else None
    if not is_scalar(found.value) or not 0 < (value := np.ravel(found.value)[0]) <= (
        1 if role == "discount" else np.inf
    ):
        search.pass_over(
            role, found, f"it is not a {'factor in (0, 1]' if role == 'discount' else 'length of time'}"
        )
        return None
    if not search.marked(found, "ilq_result"):
        search.notes.append(
            f"{role} was taken to be {value:g}, from {found.source}. If that is a leftover, pass "
            f"use={{{role!r}: None}} (--use {role}=)."
        )
    return found


def find_dt(search: Search) -> Found | None:
    """The sample time. MATLAB's -1, for one that is not specified, becomes True."""
    found = search.chosen["dt"] if "dt" in search.chosen else _stored_dt(search)
    if found is None or not is_scalar(readable("dt", found).value):
        return found
    dt = np.ravel(found.value)[0].item()
    return replace(found, value=True if dt == -1 else dt)


def _own_dt(model: Found) -> Found:
    return Found(model.value.dt, f"{model.name}.Ts", model.file)


def _stored_dt(search: Search) -> Found | None:
    """The ss object's own sample time; else Ts or dt, which beside A and B may be a leftover."""
    if model := _model(search):
        return _own_dt(model)
    # Beside a hold, Ts is that hold's and not the plant's.
    found = None if find_setting(search, "hold") else search.find("dt")
    if not (search.find("A") and search.find("B")) or (found and not is_numeric(found.value)):
        return found
    A, B = find_plant(search)
    twins = _twins(search, A, B, found)
    claims = [*filter(None, [found]), *map(_own_dt, twins)]
    times = {np.ravel(item.value)[0].item() for item in claims}
    if len(times - {-1}) > 1 or {0, -1} <= times:
        raise InputError(
            f"The sample time is unclear: {listing(item.source for item in claims)} differ. Pass dt= (--dt), "
            "with 0 for continuous time."
        )
    if found and not twins and np.any(found.value) and not search.marked(found, "ilq_result"):
        dt = np.ravel(found.value)[0]
        _check_not_discretised(search, A, dt)
        search.notes.append(
            f"The plant was taken as discrete, because {found.source} is {dt:g}. If that is only a "
            "simulation's step, pass dt=0 (--dt 0)."
        )
    return next(iter(claims), None)


def _twins(search: Search, A: Found, B: Found, dt: Found | None) -> list[Found]:
    """The ss objects that are the same plant as A and B. Any others are reported."""
    models = [item for scope in search.plant_home for item in scope.candidates("sys")]
    twins = [item for item in models if same(item.value.A, A.value) and same(item.value.B, B.value)]
    others = [item.name for item in models if item not in twins]
    if others and "A" not in search.chosen:
        search.notes.append(
            f"The plant is {A.name} and {B.name}, not the ss object {listing(others)}. To change that, pass "
            f"{how_to_use('sys', others[0])}."
        )
    for scope in search.plant_home:  # an object that could not be read may hold the only sample time
        for name, value in scope.variables.items():
            if not (dt or twins) and isinstance(value, Unread) and " ss object" in value.what:
                search.pass_over("the plant", scope.found(name), value.reason)
    return twins


def _check_not_discretised(search: Search, A: Found, dt: float) -> None:
    """After c2d, a workspace holds Ts beside the continuous A, and the data may belong to either plant."""
    from scipy.linalg import expm

    if np.ndim(A.value) != 2:
        return
    with np.errstate(all="ignore"):
        stepped = expm(A.value * dt) if np.isfinite(A.value * dt).all() else A.value
    for scope in search.plant_home:
        for name, value in scope.variables.items():
            other = value.A if isinstance(value, Model) else value
            fits = is_numeric(other) and np.shape(other) == stepped.shape
            distinct = fits and not same(other, A.value) and not same(other, np.eye(len(stepped)))
            if distinct and np.allclose(other, stepped, rtol=_RTOL, atol=_ATOL):
                role = "sys" if isinstance(value, Model) else "A"
                raise InputError(
                    f"{name} is {A.name} discretised over {dt:g}, and the data may belong to either. For "
                    f"{A.name} pass dt=0 (--dt 0); for {name}, {how_to_use(role, scope.found(name).name)}"
                    f"{' and likewise B' * (role == 'A')}."
                )

"""ilq_load, and the read-only workspace that it returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ilq._errors import IlqWarning, InputError
from ilq._files.choices import choose
from ilq._files.formats import read_file
from ilq._files.observation import bare, find_gain, find_motion, find_samples, find_times, is_constant
from ilq._files.plant import (
    check_page_times,
    find_dt,
    find_matrix,
    find_plant,
    find_setting,
    outline,
    several_plants,
)
from ilq._files.scopes import (
    NAMED_ONLY,
    ROLES,
    SETTINGS,
    WEIGHTS,
    Found,
    Scope,
    contents,
    files,
    plain,
    readable,
    scopes_of,
)
from ilq._files.search import Search
from ilq._files.table import SAMPLED, Table
from ilq._files.values import MAX_MEMORY, Array, Budget, Unread, describe, is_scalar, listing
from ilq._files.weights import find_weight

FilePath = str | os.PathLike[str]


class _Absent(InputError, KeyError, AttributeError):
    """What ``d["K"]`` and ``d.K`` raise, so that ``in``, ``get`` and ``hasattr`` work as usual."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Binding:
    """A routine's arguments, where each came from, and what the user should know of that."""

    arguments: dict[str, Any]
    sources: dict[str, str]
    notes: list[str]


class Workspace(Mapping[str, Any]):
    """The variables that `ilq_load` read: a read-only mapping whose keys are attributes too.

    Every variable is there under its own name. Those recognised as ``A``, ``B``, ``C``, ``dt``, ``K``,
    ``t``, ``x``, ``u``, ``y``, ``Q``, ``F``, ``R`` or ``N`` are also there under that name, whatever their
    letter case and whichever struct, object or table held them.
    """

    __slots__ = ("_chosen", "_faults", "_order", "_scopes", "_values")

    def __init__(self, scopes: list[Scope], chosen: dict[str, Found | None], order: str | None) -> None:
        self._scopes, self._chosen, self._order = scopes, chosen, order
        self._values: dict[str, Any] = {}
        self._faults: dict[str, str] = {}
        for scope in files(scopes):
            for name, value in scope.variables.items():
                value = value.matrix() if isinstance(value, Table) and not value.headed else value
                if isinstance(value, Unread):
                    self._faults[name] = f"Cannot read {name}: {value.reason}."
                else:
                    self._values.setdefault(name, plain(value))
        self._add_roles()

    def _add_roles(self) -> None:
        as_saved = "format_version" in self._values and len({scope.file for scope in self._scopes}) == 1
        if as_saved and "ilq_result" in self._values and not self._chosen:
            return
        for role in ("A", "B", "C", "dt", *SAMPLED, *WEIGHTS):
            if as_saved and role in self._values and role not in self._chosen:
                continue
            try:
                if found := self._recognise(role):
                    self._values[role] = plain(bare(found).value)
            except InputError as error:
                self._values.pop(role, None)
                self._faults[role] = str(error)

    def _recognise(self, role: str) -> Found | None:
        """One role, as far as it can be told from files that may lack the rest."""
        search, motion = (Search(self._scopes, self._chosen, kind) for kind in (False, True))
        if role in "xuy":  # with no times, X is a Riccati solution and U a factor
            found = find_samples(motion, role)
            return found if found and (found.rank == 3 or find_times(motion, found)) else None
        plant = None
        with suppress(InputError):
            plant = find_plant(search)
        if role in "ABC":
            return plant["AB".index(role)] if plant and role != "C" else find_matrix(search, role)
        if role in WEIGHTS:
            return plant and find_weight(search, role, plant, True)
        if role == "dt":
            return find_dt(search)
        return self._gain_or_times(role, search, motion, plant and outline(plant).outline.B)

    def _gain_or_times(self, role: str, search: Search, motion: Search, B: Array | None) -> Found | None:
        K = search.find("K")
        if B is not None and K:
            with suppress(*[InputError] * (role == "t")):  # a faulty gain leaves the times usable
                found = find_gain(search, B, _step(self.get("dt")), self._order).get(role)
                return found or find_samples(search, role)
        if role == "K":
            return find_samples(search, role) if K and K.rank > 1 else None
        if observed := motion.find("x") or motion.find("y"):
            return find_times(motion, observed)
        return find_times(search, K) if K else find_samples(search, role)

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise _Absent(self._faults.get(name) or f"There is no {name}. {contents(self._scopes)}")
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._values]

    def __repr__(self) -> str:
        rows = [(name, describe(value)) for name, value in self._values.items()]
        rows += [(name, f"unusable: {fault}") for name, fault in self._faults.items() if name not in self]
        width = max((len(name) for name, _ in rows), default=0)
        paths = listing(dict.fromkeys(scope.file for scope in self._scopes))
        return "\n".join([f"Workspace from {paths}", *(f"  {name:{width}}  {what}" for name, what in rows)])

    def arguments(self, routine: str | Callable[..., Any], /, **given: Any) -> dict[str, Any]:
        """The keyword arguments that these variables supply to a routine.

        An `IlqWarning` reports each variable that was taken as a known weight or as the sample time, and
        each that looked like one but was passed over.

        Parameters
        ----------
        routine : function or str
            `ilq_exist`, `ilq_space`, `ilq_fit` or `ilq_learn`, or "exist", "space", "fit" or "learn".
        **given
            Arguments of the routine. They are passed on, and override the file's: ``Q="free"``, ``dt=0``.

        Returns
        -------
        dict
            For ``ilq_fit(**data.arguments(ilq_fit))``.

        Raises
        ------
        InputError
            If something is missing or unclear. The message says what the files hold.
        """
        binding = bind(self, routine, given)
        for note in binding.notes:
            warnings.warn(note, IlqWarning, stacklevel=2)
        return binding.arguments


def bind(workspace: Workspace, routine: str | Callable[..., Any], given: Mapping[str, Any]) -> Binding:
    """`Workspace.arguments`, with the sources and the notes as data."""
    name = str(getattr(routine, "__name__", routine)).removeprefix("ilq_")
    if name not in ("exist", "space", "fit", "learn"):
        raise InputError(f"routine should be ilq_exist, ilq_space, ilq_fit or ilq_learn, but is {name!r}.")
    passed = {key: None if value is None else Found(value, "as given") for key, value in given.items()}
    chosen = workspace._chosen | {role: item for role, item in passed.items() if role in ROLES}
    search = Search(workspace._scopes, chosen, motion=name == "learn")
    found = _find_problem(search, workspace._order)
    error = "sigma" if name in ("fit", "learn") else "atol"
    found[error] = chosen.get(error)
    found |= _task(chosen) if name == "learn" else {}
    used = {role: item for role, item in found.items() if item}
    arguments = {role: item.value for role, item in used.items()}
    arguments |= {key: value for key, value in given.items() if key not in used}
    sources = {role: item.source for role, item in used.items() if item.file}
    for scope in workspace._scopes:
        if all(item.file != scope.file for item in used.values()):
            search.notes.append(f"Nothing in {scope.file} was used.")
    return Binding(arguments, sources, list(dict.fromkeys(search.notes)))


def _task(chosen: Mapping[str, Found | None]) -> dict[str, Found]:
    """The arguments of ``ilq_learn`` that the user named, with the nominal's two parts as one."""
    found = {role: bare(readable(role, item)) for role in NAMED_ONLY if (item := chosen.get(role))}
    x, u = (found.pop(role, None) for role in ("x_nominal", "u_nominal"))
    if bool(x) != bool(u):
        raise InputError(
            "The nominal needs both its x and its u. Name them with --nominal X,U, or as x_nominal and "
            "u_nominal in use=."
        )
    return found | (
        {"nominal": Found((x.value, u.value), f"{x.name} and {u.name}", x.file)} if x and u else {}
    )


def _find_problem(search: Search, order: str | None) -> dict[str, Found | None]:
    """The plant, the observation and the known weights."""
    A, B = plant = find_plant(search)
    dt, draft, settings = (
        find_dt(search),
        outline(plant),
        {role: find_setting(search, role) for role in SETTINGS},
    )
    step = _step(dt.value if dt else None) or _step(settings["hold"] and settings["hold"].value)
    infinite = settings["horizon"] is not None and str(settings["horizon"].value).lower() == "infinite"
    if search.motion:
        observed, finite = find_motion(search, draft.outline.n, step), not infinite
    else:
        observed = find_gain(search, draft.outline.B, step, order, infinite)
        finite = not infinite and (
            "t" in observed or not is_constant(observed["K"].value, draft.outline.B.size)
        )
    if "t" not in observed and not settings["horizon"] and (hint := several_plants(A)):
        raise InputError(
            f"A ({A.source}) is a list of {len(A.value)} matrices, with no times. For a gain schedule, pass "
            "horizon='infinite' (--horizon infinite); for the steps of a varying plant, "
            f"horizon='finite'.{hint}"
        )
    check_page_times(search, observed.get("t"))
    weights = {role: find_weight(search, role, plant, finite) for role in WEIGHTS}
    return {"A": A, "B": B, "dt": dt, **settings, **observed, **weights}


def _step(dt: Any) -> float:
    """The sample time, or 0; one that is no number is for the routine to refuse."""
    dt = np.ravel(dt)[0].item() if is_scalar(dt) else None
    return float(dt) if isinstance(dt, int | float) and dt > 0 else 0.0


def ilq_load(
    path: FilePath,
    *more: FilePath,
    use: Mapping[str, str | None] | None = None,
    order: Literal["row", "column"] | None = None,
    decimal: Literal[".", ","] | None = None,
    max_memory: float | None = None,
) -> Workspace:
    """Read MAT (v4 to v7.3), NPZ, NPY, JSON or CSV files, and recognise the plant and the data in them.

    Nothing is ever unpickled. v7.3 files and MATLAB's objects need the extra ``mat``.

    Parameters
    ----------
    path : str or path
        The file. A file of one unnamed table or array, such as ``A.csv``, is named after its stem.
    *more : str or path
        Further files, to be read as one workspace: a plant from one and gains from another, say.
    use : mapping, optional
        Which variable plays which role, where the names do not tell: ``{"A": "Ad", "K": "run.gain"}``.
        For a table, give columns by name or by position from 1: ``{"t": "1", "x": "p,v"}``, ``{"K": "2:7"}``.
        The roles are A, B, C, dt, discount, hold, horizon, K, t, x, u, y, Q, F, R, N, sigma, atol, W, goal,
        reference, x_nominal, u_nominal, u_max, u_min, trial (a column that labels trials), sys (an ss object)
        and struct (the struct to read). None means that no variable plays it.
    order : {"row", "column"}, optional
        How a gain that is stored flat lists its entries: K11, K12, ... or, as MATLAB's ``K(:)``,
        K11, K21, .... Needed only where no header says.
    decimal : {".", ","}, optional
        The decimal mark of a CSV file. Needed only where its numbers leave doubt.
    max_memory : float, optional
        The bytes that the contents may take, 2 GiB by default. Larger files are refused before allocating.

    Returns
    -------
    Workspace
        A read-only mapping: ``data.A`` or ``data["A"]``; ``data.arguments(ilq_fit)``.

    Raises
    ------
    InputError
        If a file is missing, damaged, too large or ambiguous, or comes from a later version of ilq.

    Examples
    --------
    >>> data = ilq_load("plant.mat", "gains.csv")  # doctest: +SKIP
    >>> fit = ilq_fit(**data.arguments(ilq_fit, Q="diag"))  # doctest: +SKIP
    """
    for name, value, options in (("order", order, ("row", "column")), ("decimal", decimal, (".", ","))):
        if value is not None and value not in options:
            raise InputError(f"{name} should be {options[0]!r} or {options[1]!r}, but is {value!r}.")
    if max_memory is not None and not (isinstance(max_memory, int | float) and max_memory > 0):
        raise InputError(f"max_memory should be a positive number of bytes, but is {max_memory!r}.")
    budget = Budget(max_memory or MAX_MEMORY)
    scopes: list[Scope] = []
    for file in (path, *more):
        scopes += scopes_of(read_file(as_path(file), budget, decimal), os.fspath(file))
    return Workspace(*choose(scopes, use or {}), order)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path should be a file's name, as str or Path, but is a {type(path).__name__}.")
    return Path(os.path.expanduser(path))

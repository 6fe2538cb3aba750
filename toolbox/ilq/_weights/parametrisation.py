"""The costs that agree with what the user knows, as a vector of parameters inside some LMIs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as sl
from scipy import sparse

from ilq._arrays import NEGLIGIBLE, Array, Index, complement
from ilq._errors import InputError
from ilq._lq.cost import Cost, weights_of
from ilq._lq.marginal import Limit
from ilq._lq.operator import Entries
from ilq._lq.system import Plant
from ilq._optim.faces import diagonal_frames, find_face, widest_margin
from ilq._optim.lmi import Lmi, Spectrahedron, along, least_margin
from ilq._optim.session import Session
from ilq._weights.known import Known, is_definite, is_scale_free
from ilq._weights.layout import Layout, layout_for
from ilq._weights.units import Units
from ilq_solvers._least_squares import inside

# A free R keeps its eigenvalues above this, in internal units.
R_FLOOR = 1e-10
# A weight ignores a computed mode if it is this small on it, which leaves room for the mode's own error.
IGNORED = 1e-9
SPARSE_FROM = 60_000  # The entries from which sparse storage outweighs the overhead of its products.
INVOLVED = 1e-3  # A certificate with this much weight on R shows that R is singular.
STRETCHES = (1.0, 30.0, 1e3)  # The multiples of the identity that are tried as a centre.
CLEARANCE = 1e-9  # A centre must have this fraction of its diagonal to spare.
SEARCH_RADIUS = 1e4  # Failing those, a solver looks this far.
ZERO = 1e-8  # A smaller eigenvalue of its answer is 0.
INFEASIBLE = 1e-7  # One that is more negative is not the solver's error.
SINGULAR_R = 1e-7  # An unknown R has all but lost rank with this least eigenvalue.


@dataclass(frozen=True, eq=False)
class Parametrisation(Spectrahedron):
    """Entries = offset + basis @ θ in internal units, which ``plant`` is in too; ``given`` is the user's.

    The ``basis`` is orthonormal once its rows are multiplied by ``metric``, and the user's entries are ours
    times ``unit``. Only the ``active`` entries can be other than zero; ``columns`` names them for the
    operator. In a ``limit`` it holds only the costs that ignore a marginal motion, which ``plant`` damps.
    """

    given: Plant
    plant: Plant
    t: Array | None
    known: dict[str, Known]
    units: Units
    limit: Limit | None
    layout: Layout
    offset: Array
    basis: Any
    metric: Array
    unit: Array
    active: Index
    active_basis: Any

    @cached_property
    def columns(self) -> Entries:
        parts = self.active[(stage := self.active < self.layout.split)], self.active[~stage]
        return Entries(*((self.layout.row[part], self.layout.column[part]) for part in parts))

    @property
    def natural(self) -> Array:
        """The natural size of each of the user's entries."""
        return self.unit / self.metric

    @property
    def R_known(self) -> bool:
        return self.known["R"].fixed

    @property
    def sampled(self) -> bool:
        """Whether the times are samples of a continuous horizon."""
        return self.t is not None and not self.plant.discrete

    @property
    def crossed_freely(self) -> bool:
        """Whether Q and N are free for one steady plant with no hold: a stable gain's set has an interior."""
        stage = np.concatenate([self.known[name].values for name in "QN"], 1)
        whole = len(self.lmis[0].constant) == len(self.layout.W) if self.lmis else False
        return (
            self.t is None
            and not self.plant.paged
            and self.plant.hold is None
            and bool(np.isnan(stage).all())
            and whole
        )

    def entries(self, theta: Array) -> Array:
        return np.asarray(self.offset + self.basis @ theta)

    def cost(self, theta: Array) -> Cost:
        """The weights in internal units."""
        return self.layout.cost(self.entries(theta))

    def least_R(self, theta: Array) -> float:
        """R's least eigenvalue, in internal units."""
        return float(np.linalg.eigvalsh(self.cost(theta).R)[0])

    def nearly_singular_R(self, theta: Array) -> bool:
        return not self.R_known and self.least_R(theta) < SINGULAR_R

    def user_entries(self, theta: Array) -> Array:
        return self.entries(theta) * self.unit

    def user_cost(self, theta: Array) -> Cost:
        return self.layout.cost(self.user_entries(theta))

    def user_changes(self, directions: Array | None = None) -> Array:
        """The change in the user's entries along each column of ``directions`` or each parameter, as rows."""
        return np.asarray(
            (self.basis @ (np.eye(self.size) if directions is None else directions)).T * self.unit
        )

    def coordinates(self, change: Array) -> Array:
        """The parameters nearest to a change of the entries, or to each row of a matrix of them."""
        return np.asarray((change * self.metric**2) @ self.basis)

    def theta_of(self, cost: Cost) -> Array:
        """The admissible parameters nearest to a cost in the user's units."""
        return self.admitted(
            self.coordinates(self.layout.entries(weights_of(cost)) / self.unit - self.offset)
        )


def parametrise(
    plant: Plant,
    units: Units,
    t: Array | None,
    known: dict[str, Known],
    session: Session,
    limit: Limit | None = None,
) -> Parametrisation:
    """The costs that agree with what is ``known``, and in a ``limit`` do not weigh its marginal motion."""
    layout, sides = layout_for(plant.n, plant.m, t is not None), np.concatenate([units.state, units.inputs])
    unit = units.cost / (sides[layout.row] * sides[layout.column])
    natural = np.where(np.arange(len(unit)) < layout.split, 1.0, units.terminal)
    metric = np.where(layout.diagonal, 1.0, np.sqrt(2)) / natural
    offset, groups = _affine_set(layout, known, unit, metric)
    motion = None if limit is None else np.linalg.qr(limit.motion / sides[:, None])[0]
    if motion is not None:
        offset, groups[0] = _ignoring(motion, layout, offset, groups[0])
    lmis: list[Lmi] = []
    centres: list[Array] = []
    for g, directions in enumerate(groups):
        own = _lmis(layout, offset, directions, known, units.terminal if g else None)
        own = own if motion is None else [_beside(motion, lmi) for lmi in own]
        identity = (layout.diagonal * natural - offset) * metric**2 @ directions.T
        centre, own, kept = _interior(own, identity, session)
        if kept is not None:
            offset, groups[g], centre = offset + centre @ directions, kept.T @ directions, 0 * kept[0]
        lmis += [lmi.trimmed(sum(map(len, centres))) for lmi in own]
        centres.append(centre)
    basis = _columns(groups)
    active = np.flatnonzero(np.any([offset != 0, *(rows.any(axis=0) for rows in groups)], axis=0))
    inner = units.plant(limit.plant if limit else plant)
    return Parametrisation(
        lmis, np.concatenate(centres), plant, inner, t, known, units, limit,
        layout, offset, basis, metric, unit, active, basis[active],
    )  # fmt: skip


def fixed(params: Parametrisation, cost: Cost, t: Array | None) -> Parametrisation:
    """The one ``cost`` over the horizon ``t``, in the same units."""
    known = {name: Known(X) for name, X in weights_of(cost).items()}
    return parametrise(params.given, params.units, t, known, Session(), params.limit)


def _affine_set(
    layout: Layout, known: dict[str, Known], unit: Array, metric: Array
) -> tuple[Array, list[Array]]:
    """The entries' offset, and their directions as rows: those of the stage weight, and then of F if any."""
    offset = layout.entries({name: weight.given for name, weight in known.items()}) / unit
    parts = {name: _directions(known[name], place, unit, metric) for name, place in layout.places.items()}
    if is_scale_free(known):
        m = len(known["R"].values)
        trace = layout.entries({"R": np.eye(m)}) * unit
        slope = parts["R"] @ trace
        if not np.abs(slope).max(initial=0) > NEGLIGIBLE * trace.max():
            raise InputError("R must allow a positive definite matrix, but its trace is always 0; widen R.")
        offset += m * (slope / (slope @ slope)) @ parts["R"]
        parts["R"] = np.linalg.svd(slope[None])[2][1:] @ parts["R"]
    return offset, [np.concatenate([parts.pop(name) for name in "QNR"]), *parts.values()]


def _ignoring(motion: Array, layout: Layout, offset: Array, directions: Array) -> tuple[Array, Array]:
    """The offset and the directions of the stage weights that have an orthonormal motion in their kernel."""
    rows = (directions[:, layout.W] @ motion).reshape(len(directions), motion.size)
    left, sizes, right = np.linalg.svd(rows)
    rank = int((sizes > IGNORED).sum())
    step = left[:, :rank] @ (right[:rank] @ (offset[layout.W] @ motion).ravel() / sizes[:rank])
    offset = offset - step @ directions
    if np.abs(offset[layout.W] @ motion).max() > IGNORED * np.abs(offset).max():
        raise InputError("The known weights must ignore the marginal mode, but weigh it.")
    return offset, left[:, rank:].T @ directions


def _beside(motion: Array, lmi: Lmi) -> Lmi:
    """The stage weight's LMI on the complement of a motion that it ignores."""
    if lmi.name == "R":
        return lmi
    return lmi.framed(complement(motion[: len(lmi.constant)]))


def _columns(groups: list[Array]) -> Any:
    """The rows of all groups as columns, sparse if they are many."""
    if sum(rows.size for rows in groups) <= SPARSE_FROM:
        return np.concatenate(groups).T
    used = np.concatenate([rows != 0 for rows in groups])
    values = np.concatenate([rows[rows != 0] for rows in groups])
    starts = np.append(0, used.sum(axis=1).cumsum())
    return sparse.csc_array((values, np.flatnonzero(used) % used.shape[1], starts), used.shape[::-1])


def _directions(weight: Known, place: Index, unit: Array, metric: Array) -> Array:
    """Orthonormal rows of entries that span one weight's freedom."""
    if weight.span is None:
        free = np.bincount(place[np.isnan(weight.values)]).nonzero()[0]
        rows = np.zeros((len(free), len(unit)))
        rows[np.arange(len(free)), free] = 1 / metric[free]
        return rows
    rows = np.zeros((len(weight.span), len(unit)))
    rows[:, place] = weight.span
    rows = rows[rows.any(axis=1)]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    # Dependence is judged in the user's units. Combining the given rows keeps their zeros exact.
    left, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    if (sizes < NEGLIGIBLE).any():
        rows = left[:, sizes >= NEGLIGIBLE].T @ rows
    rows = rows * metric / unit
    if len(rows):
        rows = sl.solve_triangular(np.linalg.qr(rows.T, mode="r"), rows, trans="T")
    return np.asarray(rows / metric)


def _lmis(
    layout: Layout, offset: Array, directions: Array, known: dict[str, Known], terminal: float | None
) -> list[Lmi]:
    """What must be semidefinite: F if ``terminal`` gives its size, else W (or only Q), and R."""

    def lmi(name: str, place: Index, size: float = 1.0) -> Lmi:
        return Lmi(
            offset[place] / size, directions.take(place, 1) / size, slice(0, len(directions)), name
        ).trimmed()

    places = layout.places
    if terminal is not None:
        lmis = [lmi("F", places["F"], terminal)]
    else:
        crossed = not known["N"].fixed or known["N"].values.any()
        lmis = [lmi("W", layout.W) if crossed else lmi("Q", places["Q"])]
        lmis.append(lmi("R", places["R"]).shifted(-R_FLOOR))
        if not len(lmis[1].stack) and not is_definite(offset[places["R"]]):
            raise _inadmissible(lmis[1:])
    return [lmi for lmi in lmis if len(lmi.stack)]


def _interior(lmis: list[Lmi], guess: Array, session: Session) -> tuple[Array, list[Lmi], Array | None]:
    """A strictly admissible point, the LMIs, and None.

    If what is known leaves no interior, the LMIs are those of the face that remains, centred on the point,
    and the last result is its orthonormal directions.
    """
    size = len(guess)
    for point in (stretch * guess for stretch in STRETCHES):
        if inside([lmi.shifted(-CLEARANCE * np.diag(lmi.at(point))) for lmi in lmis], point):
            return point, lmis, None
    if least_margin(lmis, guess) < -NEGLIGIBLE:
        guess = widest_margin(lmis, size, SEARCH_RADIUS, session, "admissible weights")[0]
        if least_margin(lmis, guess) < -INFEASIBLE:
            raise _inadmissible(lmis)
    face = find_face(
        lmis, guess, np.eye(size), session, diagonal_frames(lmis, guess, 0.0), zero=ZERO, clear=ZERO
    )
    if np.abs((face.certificate or {}).get("R", 0)).max() > INVOLVED:
        raise _inadmissible([lmi for lmi in lmis if lmi.name == "R"])
    kept, back = np.linalg.qr(face.directions)
    return face.origin, along(face.lmis, np.zeros(len(back)), np.linalg.inv(back)) if len(back) else [], kept


def _inadmissible(lmis: list[Lmi]) -> InputError:
    names = " and ".join("[[Q, N], [N', R]]" if lmi.name == "W" else lmi.name for lmi in lmis)
    return InputError(
        f"{names} must be able to be positive semidefinite (R definite), but no choice of the unknown "
        "entries makes that so; correct the known entries, or mark more of them NaN."
    )

"""An observed gain as data to be fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from ilq._arrays import Array, Index, norm
from ilq._lq.cost import Cost
from ilq._lq.marginal import Limit
from ilq._lq.mesh import speeds
from ilq._lq.operator import Operator, along_gain, along_optimum
from ilq._lq.riccati import RiccatiError, solve_riccati
from ilq._lq.skeleton import Projection, Survey
from ilq._lq.system import Gains, Plant
from ilq._models.model import unweighted
from ilq._optim.levenberg_marquardt import refine
from ilq._optim.objective import Jacobian, Minimum, Point
from ilq._optim.quadratic import compress
from ilq._optim.session import Session
from ilq._weights.known import Known
from ilq._weights.parametrisation import Parametrisation, parametrise
from ilq._weights.units import choose_units, level_weights

# The samples resolve the closed loop where a step times its fastest pole stays below this.
RESOLVED = 2.0
UNEVEN = 100.0  # Weights that differ by this factor in internal units make a fit ill-conditioned.
FEWEST_SAMPLES, DATA_PER_UNKNOWN = 40, 4  # What thinning keeps at least.
MANY_COLUMNS = 150  # With fewer, finding a skeleton of the samples costs more than it saves.
FEW_ROWS = 2.5  # With no more rows than this for each column, a precise factor is the cheaper.
SKELETON_TOLERANCES = (1e-4, 1e-13)  # For a factor of J'J, and for a precise one.
LONGEST_STEP = 0.5  # In the loop's time constants: a spline follows the gain over that much.


@dataclass(frozen=True, eq=False)
class GainModel:
    """The gains ``K`` in internal units, gaps filled in, and the ``weight`` of each entry: 0 in a gap.

    If they were thinned, those of ``dense`` still show what the gain does between them.
    """

    params: Parametrisation
    K: Array
    weight: Array
    dense: Gains | None = None
    anticipates: ClassVar[bool] = False

    @cached_property
    def scale(self) -> float:
        return norm(self.K * self.weight) or float(self.weight.max())

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(np.broadcast_to(self.weight, self.K.shape)))

    def evaluate(self, theta: Array) -> Point | None:
        params = self.params
        try:
            # Only a discrete Jacobian needs P, and on long records it would be most of the memory.
            optimum = solve_riccati(params.plant, params.cost(theta), params.t, whole=False)
        except RiccatiError:
            return None
        return Point(theta, (self.K - optimum.K) * self.weight, optimum)

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        return self._jacobian(self._operator(point), point.misfit, precise)

    @np.errstate(all="ignore")
    def _operator(self, point: Point) -> Operator:
        return along_optimum(self.params.plant, self.params.cost(point.theta), point.solved, self.params.t)

    def rows(self, point: Point) -> Array:
        """The Jacobian held whole, with a row for each entry of the misfit."""
        params, J = self.params, np.empty((*self.K.shape, self.params.size))
        with np.errstate(all="ignore"):
            for part, block in self._operator(point).blocks(params.columns):
                J[part] = (block.reshape(len(block), -1).T @ params.active_basis).reshape(J[part].shape)
        if not np.isfinite(J).all():
            raise OverflowError("the gain's derivative overflows")
        J *= self.weight[..., None]
        return J.reshape(self.K.size, -1)

    def weighted(self, sigma: Array) -> "GainModel":
        """The same data with the misfit (K − K̂) / sigma, for a sigma in the user's units."""
        return replace(self, weight=np.where(self.weight > 0, self.params.units.gain / sigma, 0.0))

    def resampled(self, point: Point, noise: Array) -> "GainModel":
        return replace(self, K=self.K + unweighted(noise - point.misfit, self.weight))

    def improved(self, point: Point, session: Session) -> tuple["GainModel", Minimum]:
        return self, refine(self, point, session)

    def relax(self, precise: bool = False) -> Jacobian:
        """The optimality equation along the observed gain, as a least-squares problem in θ."""
        params = self.params
        R = params.cost(params.centre).R
        with np.errstate(all="ignore"):
            operator = along_gain(params.plant, self.K, params.t, np.linalg.inv(R), self.dense)
            return self._jacobian(operator, None, precise)

    def _adjoint(self, operator: Operator, misfit: Array) -> Array:
        return np.asarray(
            operator.adjoint(misfit * self.weight, self.params.columns) @ self.params.active_basis
        )

    def _jacobian(self, operator: Operator, misfit: Array | None, precise: bool) -> Jacobian:
        """With no ``misfit``, the residual is that of the optimality equation at θ = 0."""
        params, columns = self.params, self.params.columns
        few, precise = self._projection(operator, precise or operator.steady)

        def every_sample() -> Iterator[tuple[Array, Array]]:
            for part, block in operator.blocks(columns):
                block *= self.weight[part] if self.weight.ndim == 3 else self.weight
                yield block.reshape(len(block), -1), np.zeros(0) if misfit is None else misfit[part].ravel()

        def projected(few: Projection) -> Iterator[tuple[Array, Array]]:
            yield few.rows(columns), np.zeros(0) if misfit is None else few.residual(misfit)

        blocks = projected(few) if few else every_sample()
        if misfit is None:
            blocks = ((rows, -params.offset[params.active] @ rows) for rows, _ in blocks)
        quadratic = replace(compress(blocks, params.active_basis, precise), rows=self.K.size)
        if misfit is not None:
            quadratic = replace(quadratic, total=norm(misfit) ** 2)
        if few and (span := quadratic.span) is not None:
            return Jacobian(
                quadratic, renewed=lambda r: replace(quadratic, c=few.residual(r) @ span, total=norm(r) ** 2)
            )
        if quadratic.precise:
            return Jacobian(quadratic)
        if few and misfit is not None:
            # A rough factor only slows the descent, where a rough gradient would move its end.
            quadratic = quadratic.with_gradient(self._adjoint(operator, misfit), quadratic.total)
        return Jacobian(
            quadratic,
            partial(self._adjoint, operator),
            lambda point: partial(self._adjoint, self._operator(point)),
        )

    @np.errstate(all="ignore")
    def _projection(self, operator: Operator, precise: bool) -> tuple[Projection | None, bool]:
        """That on a skeleton of the samples, if one pays; and whether the factor is to be precise."""
        if not self.params.sampled or len(columns := self.params.columns) <= MANY_COLUMNS:
            return None, precise
        survey = Survey.of(operator, columns)
        precise |= survey.needed(SKELETON_TOLERANCES[True]) * self.K[0].size < FEW_ROWS * len(columns)
        few = survey.skeleton(SKELETON_TOLERANCES[precise])
        return None if few is None else Projection(few, self.weight), precise

    @cached_property
    def balanced(self) -> "GainModel":
        """The same data with every measured entry counting alike in internal units, if that is far off."""
        even = (self.weight > 0) * level_weights(self.K)
        ratio = np.broadcast_to(self.weight, even.shape)[even > 0] / even[even > 0]
        return self if ratio.max() <= UNEVEN * ratio.min() else replace(self, weight=even)

    @property
    def in_both_units(self) -> "GainModel":
        """The same data with each entry counting as much as it does here or when balanced."""
        if (even := self.balanced) is self:
            return self
        return replace(self, weight=np.maximum(self.weight / self.scale, even.weight / even.scale))

    @cached_property
    def thinned(self) -> "GainModel":
        """The balanced data on as few samples as still follow the gain: a start costs no more than these."""
        model, count = self.balanced, len(self.K)
        enough = (
            max(FEWEST_SAMPLES, DATA_PER_UNKNOWN * self.params.size // self.K[0].size)
            * self.K.size
            // self.count
        )
        # A varying plant has to be followed at each of its pages, however few gains are kept.
        if not self.params.sampled or self.params.plant.varies or count < 2 * enough:
            return model
        progress = np.cumsum(np.maximum(self.stiffness / LONGEST_STEP, enough / count)[::-1])[::-1]
        keep = np.append(np.flatnonzero(np.diff(np.floor(progress), append=0)), count - 1)
        fewer = model.only(np.union1d(keep, 0))
        # Gaps in step with the thinning would leave nothing to fit.
        if 2 * fewer.count / len(fewer.K) <= self.count / count:
            return model
        return replace(fewer, dense=Gains(self.K, self.params.t))

    def only(self, samples: Index) -> "GainModel":
        """Some of the samples of a continuous horizon."""
        assert self.params.t is not None
        weight = self.weight[samples] if self.weight.ndim == 3 else self.weight
        return GainModel(replace(self.params, t=self.params.t[samples]), self.K[samples], weight)

    @cached_property
    def stiffness(self) -> Array:
        """Each step times the closed loop's fastest pole; a bound on that where it is under RESOLVED."""
        plant, t = self.params.plant, self.params.t
        if t is None or plant.discrete:
            return np.zeros(len(self.K) - 1)
        steps, pages = np.diff(t), plant.at(t)
        return steps * speeds(pages.A - pages.B @ self.K, steps, RESOLVED)

    @property
    def resolved(self) -> int:
        """How many samples, from the first, lie close enough together to follow the closed loop."""
        return int(np.append(self.stiffness > RESOLVED, True).argmax()) + 1

    def user_gain(self, point: Point) -> Array:
        return np.asarray(point.solved.K * self.params.units.gain)


def gain_model(
    plant: Plant,
    gains: Gains,
    known: dict[str, Known],
    session: Session,
    sigma: Array | None = None,
    limit: Limit | None = None,
) -> GainModel:
    """The model whose misfit is the user's own: (K − K̂) / sigma, in the user's units."""
    missing = np.isnan(gains.K)
    K = filled(plant, gains)
    units = choose_units(limit.plant if limit else plant, K, gains.t, known)
    params = parametrise(plant, units, gains.t, known, session, limit)
    weight = units.gain if sigma is None else units.gain / sigma
    return GainModel(params, K / units.gain, weight * ~missing if missing.any() else weight)


def neutral_gain(plant: Plant, t: Array | None) -> Array:
    """The gains for unit weights, as a first guess; zeros if even those have none."""
    n, m = plant.n, plant.m
    try:
        return solve_riccati(plant, Cost(np.eye(n), np.eye(n), np.eye(m), np.zeros((n, m))), t).K
    except RiccatiError:
        return np.zeros((len(plant.pages()) if t is None else len(t) - plant.discrete, m, n))


def filled(plant: Plant, gains: Gains) -> Array:
    """The gains with each gap bridged by a straight line, or guessed if the entry is never measured."""
    if not np.isnan(gains.K).any():
        return gains.K
    K = gains.K.copy()
    for entry in K.reshape(len(K), -1).T:
        if gains.t is not None and (seen := ~np.isnan(entry)).any():
            times = gains.t[: len(K)]
            entry[~seen] = np.interp(times[~seen], times[seen], entry[seen])
    return np.where(np.isnan(K), neutral_gain(plant, gains.t), K) if np.isnan(K).any() else K

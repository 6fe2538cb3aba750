"""From the records to a model, by way of a rough gain that sets the internal units."""

from contextlib import suppress

import numpy as np
from scipy.linalg import expm

from ilq._arrays import Array
from ilq._lq.cost import Cost
from ilq._lq.riccati import RiccatiError, solve_riccati
from ilq._lq.system import Plant
from ilq._models.batches import make_batches
from ilq._models.driven import Driven
from ilq._models.gain import neutral_gain
from ilq._models.kalman import Kalman
from ilq._models.law import schedule
from ilq._models.motion import MotionModel
from ilq._models.noise import BARELY
from ilq._models.policy import Policy
from ilq._models.records import Records, channel_sizes
from ilq._models.rollout import Rollout
from ilq._models.scoring import Covariances
from ilq._optim.session import Session
from ilq._weights.known import Known
from ilq._weights.parametrisation import Parametrisation, parametrise
from ilq._weights.units import choose_units

LONG_HORIZON = 200  # So many steps bring a rough gain near enough to its limit.
IGNORED = 1e-3  # A gain ignores a state that gives under this fraction of the largest effort.
FEW_PAGES = 4  # About so many of a varying plant's pages show what its inputs can do.
PROBES = np.linspace(0.3, 1, 4)  # The fractions of a span at which a step response is looked at.


def rough_gain(plant: Plant, records: Records) -> Array:
    """The first gain for Bryson's weights, which are the same in any units; all gains if the plant varies.

    An input that was not recorded is taken to be large enough to move the outputs in a fraction of a trial.
    """
    p, span, reader = records.outputs, float(records.clock.max()), _reader(records)
    if np.nan_to_num(records.values[:, p:]).any():
        effort = records.sizes[p:] ** -2
    else:
        probes = plant.thinned(FEW_PAGES).pages()
        effort = np.mean([_effect(page, reader, span / 4) for page in probes], axis=0)
    n, Q = plant.n, reader.T @ reader
    cost = Cost(Q, 0 * Q, np.diag(effort), np.zeros((n, plant.m)))
    if plant.varies:
        with suppress(RiccatiError):
            return solve_riccati(plant, cost, records.t).K
        return neutral_gain(plant, records.t)
    long = (
        np.arange(min(max(span, 2 * n), LONG_HORIZON) + 1) if plant.discrete else np.array([0, span or 1.0])
    )
    for t in (long,) if records.finite else (None, long):
        with suppress(RiccatiError):
            return np.asarray(solve_riccati(plant, cost, t).K[0])
    return np.asarray(neutral_gain(plant, None)[0])


def _effect(plant: Plant, reader: Array, span: float) -> Array:
    """The largest squared output that a unit step of each input brings about, within ``span``."""
    n, m = plant.n, plant.m
    poles = np.linalg.eigvals(plant.A)
    growth = np.log(np.abs(poles).max().clip(1)) if plant.discrete else poles.real.max().clip(0)
    span = span / max(growth * span, 1)
    step = np.block([[plant.A, plant.B], [np.zeros((m, n)), np.eye(m) * plant.discrete]])
    if plant.discrete:
        counts = np.unique(np.geomspace(1, max(span, n), 8).astype(int))
        moves = np.array([np.linalg.matrix_power(step, count) for count in counts])
    else:
        moves = np.asarray(expm(PROBES[:, None, None] * span * step))
    return channel_sizes(np.linalg.norm(reader @ moves[:, :n, n:], axis=1).max(axis=0)[None]) ** 2


def parametrise_for(
    plant: Plant, gain: Array, records: Records, known: dict[str, Known], session: Session
) -> Parametrisation:
    """The parametrisation in units that suit an (m, n) gain, or the typical size of pages of one.

    A state that the gain ignores would get an arbitrary unit, so its recorded size stands in.
    """
    gain = gain if gain.ndim == 2 else np.median(np.abs(gain), axis=0)
    seen = np.linalg.norm(_reader(records), axis=0)
    efforts = np.abs(gain[:, seen > 0] / seen[seen > 0]).max(axis=1, keepdims=True)
    floor = IGNORED * efforts * seen
    idle = (np.abs(gain) <= floor).all(axis=0)
    units = choose_units(plant, np.where(idle, floor, gain)[None], records.horizon, known)
    return parametrise(plant, units, records.horizon, known, session)


def _reader(records: Records) -> Array:
    """C with each output divided by its size."""
    return records.C / records.sizes[: records.outputs, None]


def make_model(
    params: Parametrisation, records: Records, rough: Array, kind: str, process: Known | None = None
) -> MotionModel:
    """The model of this ``kind``, weighted by the noise levels if all are given, else by the channels' sizes.

    ``process`` is what is known of the Kalman model's W.
    """
    p, policy = records.outputs, kind == "policy"
    columns = slice(p, None) if policy else slice(0, records.values.shape[1])
    values, sigma = records.values[:, columns], records.sigma[:, columns]
    seen, censored = ~np.isnan(values), records.sides[:, columns] != 0
    if policy:
        seen &= ~np.isnan(records.values[:, :p]).any(axis=1, keepdims=True)
    data = np.where(seen, values, 0.0)
    sigma = records.sizes[columns] if kind == "kalman" or np.isnan(sigma[seen]).any() else sigma
    # What may be an outlier counts for no more than its relative error, until there is a fit to judge it by.
    weight = 1 / np.where(seen, sigma, np.inf) / np.maximum(np.abs(data) / records.limits[columns], 1)
    weight[censored] *= BARELY * (kind != "kalman")
    shared = params, records, columns, data, weight, rough
    idle = int((weight[censored] > 0).sum())
    if policy:
        grid, node = schedule(params.plant, records, records.clock, records.trial)
        return Policy(*shared, records.task.free, idle=idle, grid=grid, node=node)
    nuisance = (
        int(np.bincount(records.trial, seen.sum(axis=1)).clip(max=params.plant.n).sum()) + records.task.free
    )
    if process is not None:
        quiet = np.zeros(process.values.shape)
        start = Covariances(
            process, process.values if process.fixed else quiet, quiet[None][:0], records.sizes**2
        )
        return Kalman(*shared, nuisance, covariances=start).started()
    if records.task.forced:
        return Driven(*shared, nuisance, idle=idle).started()
    return Rollout(*shared, nuisance, batches=tuple(make_batches(params.plant, records, params.size)))

"""Optimal feedback on a plant that noise drives, recorded through noise: the exact likelihood.

Each first state is integrated out under a flat prior, by de Jong's augmented Kalman filter. With the deviance
D = −2 log L, the misfit is the white innovations scaled so that its squared size is q·exp((D − D₀)/q). That
rises as D does near the ``anchor`` (D₀, q), and vanishes with the noise as a sum of squares would. The
Jacobian's factor is that of Fisher's information, so a Gauss-Newton step is one of scoring.

A flat prior favours weights under which the first state shows less, and without bound if a fast mode can hide
it. That comes from the samples' response X to the first state in the term log det X'Σ⁻¹X. So the search holds
X fixed there for a round at a time, which leaves a score of mean zero. It ends on the likelihood's own
maximum if that is within a standard error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ilq._arrays import DEPENDENT, TINY, Array, Index, Numbers, norm
from ilq._lq.flow import IMAGINARY
from ilq._lq.kalman import Measurement, Step, kalman_filter, smooth
from ilq._models.convoy import Convoy, Pass, gathered, passed, scatter, stepped
from ilq._models.driven import Driven
from ilq._models.loop import Tables
from ilq._models.model import unweighted
from ilq._models.motion import Motion, MotionModel
from ilq._models.noise import Noise
from ilq._models.scoring import Covariances, score
from ilq._optim.objective import Jacobian, Minimum, Point
from ilq._optim.quadratic import Quadratic, compress
from ilq._optim.session import Session

HOPELESS = 100.0  # A misfit that is e to this power times the anchor's is as bad as any.
UNCERTAIN_SHARE = 0.25  # A share of a variance with a larger standard error could be anything.
CONFOUNDED = 3.0  # The other noise is to blame if it makes that error this many times as large.
CLEAR = 2.5  # A demand so many standard deviations inside its limit is all but never censored.
MOST_PULL = 1.0  # The standard errors by which the flat prior may bias the weights.
CORRECTED = (
    "The trials show little of their first states, so the maximum of the diffuse likelihood would be biased, "
    "by about {:.2g} standard errors. These weights are corrected for that, and so do not quite maximise "
    "log_likelihood."
)
LEAST_SQUARES = 1e-3  # Stands for an anchor at which the innovations vanish.


@dataclass(frozen=True, eq=False)
class Filtered(Motion):
    """The prediction of each sample from those before it, with its likelihood.

    ``squares`` is the white innovations' sum of squares over ``count`` degrees of freedom, and ``spread`` the
    mean variance of each channel's innovations.
    """

    deviance: float = 0.0
    squares: float = 0.0
    count: int = 0
    spread: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Kalman(Driven):
    """The model at these ``covariances``. Its ``weight`` only scales the channels and marks the gaps.

    While it is ``unbiased``, each round holds the ``response`` (rows, channels, n) fixed. ``pull`` is the
    number of standard errors by which the flat prior would move the weights.
    """

    covariances: Covariances
    anchor: tuple[float, float] | None = None
    unbiased: bool = False
    response: Array | None = None
    pull: float = 0.0

    dear: ClassVar[bool] = True
    disturbed: ClassVar[str] = ""

    @property
    def given(self) -> bool:
        return super().given and self.covariances.known.fixed

    @property
    def unknown(self) -> Index:
        """The channels that have samples of unknown noise."""
        return np.flatnonzero((np.isnan(self.records.sigma) & (self.weight > 0)).any(axis=0))

    def at(self, **changes: Any) -> Self:
        """The model with other covariances or another response, which keeps what it has worked out."""
        other = replace(self, **changes)
        vars(other).update({name: getattr(self, name) for name in ("loop", "convoys", "pinned")})
        return other

    def held_at(self, point: Point) -> Self:
        """The model that holds the response to the first state as it is at this point."""
        n, tables = self.params.plant.n, self.loop.tables(point.solved.optimum)
        response = np.zeros((*self.data.shape, n))
        for convoy in self.convoys:
            inputs, copies, real = self._inputs(convoy, tables), convoy.trials.shape[1], convoy.rows >= 0
            X = inputs.H @ self._states(convoy, inputs)[..., copies : copies + n]
            response[convoy.rows[real]] = np.broadcast_to(X, (*real.shape, *X.shape[-2:]))[real]
        return self.at(response=unweighted(response, self.weight[..., None]) / self.params.units.state)

    def _events(
        self, convoy: Convoy, tables: Tables, slopes: Tables | None = None
    ) -> tuple[Numbers, Numbers, list[tuple[Measurement | None, Step]]]:
        """The filter's prior and events; ``slopes`` adds a variant for each of θ, W's directions and V."""
        d, noise, unknown = self.params.units.state, self.covariances, self.unknown
        W, directions = (X / d / d[:, None] for X in (noise.W, noise.directions))
        inputs = self._inputs(convoy, tables, slopes, len(directions) + len(unknown))
        if self.response is not None:
            X = -(self.response[convoy.rows[..., 0]] * self._weights(convoy)[..., None] * d)[:, :, None]
            Y = np.concatenate([inputs.Y, np.broadcast_to(X, (*inputs.Y.shape[:-1], len(d)))], -1)
            inputs = inputs._replace(Y=Y, drive=np.pad(inputs.drive, [*[(0, 0)] * 4, (0, len(d))]))
        used, which = np.unique(convoy.steps, return_inverse=True)
        entry = tables.entry[used][:, None]
        spread: Numbers = (entry @ W @ entry.mT).sum(2)
        weight, sigma = self._weights(convoy)[:, :, None], self.records.sigma[convoy.rows[..., :1]]
        variances: Numbers = np.where(weight > 0, np.where(np.isnan(sigma), noise.V, sigma**2) * weight**2, 1)
        # Any proper prior gives the same likelihood once a flat one is added, and this keeps S well
        # conditioned.
        prior = spread[
            which.reshape(convoy.steps.shape)[(convoy.steps > 0).argmax(0), np.arange(len(convoy.trials))]
        ]
        if slopes is not None:
            half = (slopes.entry[used] @ (W @ entry.mT)).sum(2)
            changes = np.concatenate([half + half.mT, (entry @ directions[:, None] @ entry.mT).sum(2)], 1)
            spread = stepped(spread[None], changes[None], len(unknown))[0]
            own = np.eye(len(noise.V))[unknown] * np.isnan(sigma) * weight**2
            variances = variances + 1j * IMAGINARY * np.pad(
                own, ((0, 0), (0, 0), (changes.shape[1], 0), (0, 0))
            )
        V, spread = variances[..., None] * np.eye(len(noise.V)), spread[which.reshape(convoy.steps.shape)]
        seen = (
            Measurement(*parts) if any_ else None
            for any_, *parts in zip(
                np.ravel(weight.any((1, 2, 3))).tolist(), inputs.H, inputs.Y, V, strict=True
            )
        )
        start = np.broadcast_to(
            np.eye(len(d), inputs.drive.shape[-1], convoy.trials.shape[1]), inputs.drive.shape[1:]
        )
        return start, prior, [*zip(seen, map(Step, inputs.Phi, inputs.drive, spread), strict=True)]

    def _innovations(
        self, convoy: Convoy, tables: Tables, slopes: Tables | None = None
    ) -> tuple[Numbers, Numbers]:
        """The innovations and their covariances, (nodes, grids, variants, channels, ·)."""
        X, P, events = self._events(convoy, tables, slopes)
        channels, kind = self.data.shape[1], float if slopes is None else complex
        e = np.zeros((len(events), *X.shape[:2], channels, X.shape[-1]), kind)
        S = np.zeros((*e.shape[:-1], channels), kind) + np.eye(channels)
        for k, node in enumerate(kalman_filter(X, P, events)):
            if node.e is not None:
                e[k], S[k] = node.e, node.S
        return e, S

    def _whitened(self, convoy: Convoy, e: Array, S: Array) -> Pass:
        root, n = np.linalg.cholesky(S), self.params.plant.n
        white, first = np.linalg.solve(root, e), convoy.trials.shape[1]
        if self.response is None:
            return passed(white, first, n, root.swapaxes(0, 1))
        return passed(white[..., :-n], first, n, root.swapaxes(0, 1))._replace(
            volume=passed(white[..., -n:], 0, n, None)
        )

    def _pass(self, convoy: Convoy, tables: Tables) -> Pass:
        return self._whitened(convoy, *(X[:, :, 0] for X in self._innovations(convoy, tables)))

    def _point(self, theta: Array, motion: Motion, misfit: Array, passes: list[Pass]) -> Point:
        seen, squares, d = self.weight > 0, norm(misfit) ** 2, self.params.units.state
        deviance, count, spread = (
            squares - 2 * np.log(self.weight[seen]).sum(),
            int(seen.sum()),
            np.zeros(misfit.shape),
        )
        for convoy, one in zip(self.convoys, passes, strict=True):
            assert one.root is not None
            copies, sizes = convoy.trials.shape[1], (one.volume or one).sizes
            ranks = int((sizes > 0).sum())
            # The flat prior is on the first state in the user's units.
            volume = np.log(sizes[sizes > 0]).sum() - ranks * np.log(d).mean()
            deviance += 2 * copies * (np.log(one.root.diagonal(axis1=2, axis2=3)).sum() + volume)
            count -= copies * ranks
            scatter(convoy, (one.root**2).sum(-1, keepdims=True), spread)
        deviance += count * np.log(2 * np.pi)
        spread = unweighted(spread, self.weight**2).sum(0) / np.maximum(seen.sum(0), 1)
        base, level = self.anchor or (deviance, squares)
        size = np.sqrt(level) * np.exp(min((deviance - base) / (2 * level or 1.0), HOPELESS))
        solved = Filtered(
            **vars(motion), deviance=float(deviance), squares=squares, count=count, spread=spread
        )
        return Point(theta, misfit * (size / max(np.sqrt(squares), TINY)), solved)

    def information(self, point: Point) -> tuple[Array, Array]:
        """The factor of Fisher's information and the slope of log L, in θ and then the covariances."""
        motion, n = point.solved, self.params.plant.n
        tables, slopes = self.loop.tables(motion.optimum), self.loop.slopes(point.theta, motion.optimum)
        count = self.params.size + len(self.covariances.directions) + len(self.unknown)
        white, gradient = point.misfit * (np.sqrt(motion.squares) / max(point.size, TINY)), np.zeros(count)
        x0 = self._first_states(
            point, [self._pass(convoy, tables) for convoy in self.convoys] if self.noise else []
        )

        def blocks() -> Iterator[tuple[Array, Array]]:
            for convoy in self.convoys:
                e, S = self._innovations(convoy, tables, slopes)
                one, copies = self._whitened(convoy, e[:, :, 0].real, S[:, :, 0].real), convoy.trials.shape[1]
                assert one.root is not None
                inverse = np.linalg.inv(one.root)[:, :, None]
                changes = (inverse @ e.imag.swapaxes(0, 1) / IMAGINARY).swapaxes(2, 3)
                widening = inverse @ S.imag.swapaxes(0, 1) @ inverse.mT / IMAGINARY
                volume, own = one.volume or one, changes[..., : one.e.shape[-1]]
                r, U = gathered(convoy, white), volume.U.reshape(*one.e.shape[:-1], -1)
                left, dX = (
                    np.eye(r.shape[2]) - U @ U.mT,
                    changes[..., -n:] if one.volume else own[..., copies : copies + n],
                )
                J = self._rows(convoy, one, own, motion.x0, motion.shift)
                gradient[:] += J[:count].reshape(count, -1) @ r.ravel()
                gradient[:] += np.einsum("gkpab,gkab->p", widening, r @ r.mT - copies * left) / 2
                gradient[:] -= copies * np.einsum("gkapi,gkai->p", dX, U @ volume.back.mT[:, None])
                J = self._rows(convoy, one, own, x0, motion.shift) if self.noise else J
                yield J.reshape(len(J), -1), np.zeros(r.size)
                yield _covariance_rows(
                    left[:, :, None] @ widening @ left[:, :, None], copies, len(motion.shift)
                )

        if not count:
            return np.zeros((0, 0)), gradient
        return compress(blocks(), np.eye(count + len(motion.shift)), True).profiled(count).R, gradient

    def quadratic(self, point: Point, R: Array, gradient: Array) -> Quadratic:
        """The misfit's Gauss-Newton model, from a factor of the information and the slope of log L."""
        factor = point.size / np.sqrt(self.anchor[1]) if self.anchor else 1.0
        sizes = np.linalg.norm(R, axis=0)
        sizes = np.maximum(sizes, DEPENDENT * sizes.max(initial=0)) + TINY
        c = np.linalg.lstsq((R / sizes).T, gradient / sizes, DEPENDENT)[0] if R.size else np.zeros(len(R))
        return Quadratic(R * factor, c * factor, point.size**2, self.count)

    def linearise(self, point: Point, precise: bool) -> Jacobian:
        """In the weights alone, with the information that is left when the covariances are unknown too."""
        (R, gradient), size = self.information(point), self.params.size
        return Jacobian(self.quadratic(point, _profiled(R, size), gradient[:size]))

    def anchored(self) -> MotionModel:
        """At the deviance that the data would have as plain noise."""
        seen = self.weight > 0
        deviance = np.log(2 * np.pi * np.e / self.weight[seen] ** 2).sum() * max(self.count, 1) / seen.sum()
        return replace(self, anchor=(float(deviance), max(self.count, 1)), unbiased=self.params.size > 0)

    def concluded(self, found: Minimum, session: Session) -> tuple[MotionModel, Minimum]:
        """The likelihood's own maximum with its ``bias``, unless that is too far from the unbiased fit."""
        flat, size = self.at(unbiased=False, response=None), self.params.size
        if not self.unbiased or (point := flat.evaluate(found.point.theta)) is None:
            return self, found
        # The unbiased score is zero here, but for what a weight's bounds take up.
        (R, gradient), own = flat.information(point), self.information(found.point)[1]
        R, sizes = _profiled(R, size), self.params.magnitudes(point.theta)
        # Along a weak direction, the weights move by no more than about their own size.
        tilt = (gradient - own)[:size] * sizes
        step = np.linalg.solve((R * sizes).T @ (R * sizes) + np.eye(size), tilt)
        if (pull := math.sqrt(max(float(tilt @ step), 0))) > MOST_PULL:
            return replace(self, pull=pull), found
        model, again = score(flat, point, session)
        final = model.adapted(again.point, size)
        bias = self.params.user_changes((step.clip(-1, 1) * sizes)[:, None])[0]
        return (
            (replace(final, bias=bias), again._replace(point=point))
            if (point := final.evaluate(again.point.theta))
            else (self, found)
        )

    def doubts(self, point: Point, correlated: bool) -> tuple[str, ...]:
        """A note if a channel's own share of its innovations is in doubt, and only because W is unknown."""
        corrected = (CORRECTED.format(self.pull),) * (self.pull > MOST_PULL)
        if not len(self.covariances.directions) or not len(self.unknown):
            return corrected
        R, first = self.information(point)[0], self.params.size + len(self.covariances.directions)
        muddled = []
        for k, channel in enumerate(self.unknown.tolist()):
            column = R[:, first + k : first + k + 1] * point.solved.spread[channel]
            others = np.concatenate([column, np.delete(R, first + k, 1)], 1)
            left = norm(_profiled(others, 1))
            if left * UNCERTAIN_SHARE < 1 and left * CONFOUNDED < norm(column):
                p = self.records.outputs
                muddled.append(f"x[{channel}]" if channel < p else f"u[{channel - p}]")
        return (
            f"The data cannot tell the process noise from the measurement noise on {', '.join(muddled)}, so "
            "W and sigma mean little apart. The weights' intervals allow for that. Give W or sigma, or "
            "sample faster.",
        ) * bool(muddled) + corrected

    def improved(self, point: Point, session: Session) -> tuple[MotionModel, Minimum]:
        return score(self, point, session)

    def noise_at(self, point: Point, parameters: int) -> Noise:
        sigma = np.where(np.isnan(self.records.sigma), np.sqrt(self.covariances.V), self.records.sigma)
        return Noise(sigma, point.misfit, (self.weight > 0).astype(float), False, 0 * self.records.sides)

    def reweighing(self, before: Array) -> float:
        return 1.0

    def adapted(self, point: Point, parameters: int) -> MotionModel:
        """The model anchored at this point, with each channel scaled by its innovations."""
        weight = (self.weight > 0) / np.sqrt(np.where(point.solved.spread > 0, point.solved.spread, 1))
        if (piled := self.records.sides[:, self.records.outputs :].any(0)).any():
            # With the censored samples left out, those beside them would be a biased rest.
            m = self.params.plant.m
            near = self.beyond(point) > -CLEAR * self.noise_at(point, parameters).sigma[:, -m:]
            weight[:, -m:] *= ~(near & piled)
        other = replace(self, weight=weight, anchor=None, response=None, **self._recharted(point))
        found = other.evaluate(point.theta) or point
        if self.unbiased:
            other = other.held_at(found)
        return replace(other, anchor=(found.solved.deviance, max(found.solved.squares, LEAST_SQUARES)))

    def _best_states(self, convoy: Convoy, tables: Tables) -> Array:
        X, P, events = self._events(convoy, tables)
        width = convoy.trials.shape[1] + self.params.plant.n + self.records.task.free
        return smooth([*kalman_filter(X, P, events)], events)[:, :, 0, :, :width]

    def resampled(self, point: Point, noise: Array) -> MotionModel:
        """The data that these white innovations would have made, as in Stoffer and Wall's bootstrap."""
        tables, data = self.loop.tables(point.solved.optimum), np.zeros(self.data.shape)
        for convoy in self.convoys:
            X, P, events = self._events(convoy, tables)
            change = gathered(convoy, (noise - point.misfit) * (self.weight > 0)).swapaxes(0, 1)[:, :, None]
            x = np.zeros((*X.shape[:-1], change.shape[-1]))
            for k, (node, (seen, step)) in enumerate(zip(kalman_filter(X, P, events), events, strict=True)):
                if seen is not None and node.S is not None and node.gain is not None:
                    e = np.linalg.cholesky(node.S) @ change[k]
                    change[k], x = e + seen.H @ x, x + node.gain @ e
                x = step.Phi @ x
            scatter(convoy, change[:, :, 0].swapaxes(0, 1), data)
        return replace(self, data=self.data + unweighted(data, self.weight))


def _profiled(R: Array, count: int) -> Array:
    """The factor of the information on the first parameters, when the others are unknown too."""
    return Quadratic.of(R, np.zeros(len(R))).profiled(count).R


def _covariance_rows(widening: Array, copies: int, free: int) -> tuple[Array, Array]:
    """Rows whose squares sum to the information in the innovations' covariances."""
    i, j = np.triu_indices(widening.shape[-1])
    rows = np.moveaxis(widening[..., i, j] * np.sqrt(copies * np.where(i == j, 0.5, 1)), 2, 0)
    rows = np.pad(rows.reshape(len(rows), -1), ((0, free), (0, 0)))
    return rows, np.zeros(rows.shape[1])

"""Disturbed, saturating and tracking motion, and its exact likelihood, found without ilq."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as sl
from scipy.integrate import solve_ivp

from varying import as_function, held_step, joint, recursion, riccati_path, steady_gain

CART = np.array([[0, 1], [0, -0.2]]), np.array([[0], [1.0]])
Q, F, R = np.diag([4, 1.0]), np.diag([2, 1.0]), np.eye(1)


@dataclass
class Design:
    """A regulator on one of the time axes: ``axis`` is "continuous", "dt" or "hold"."""

    axis: str = "continuous"
    finite: bool = True
    plant: tuple = CART
    t: np.ndarray = field(default_factory=lambda: np.linspace(0, 3, 31))
    discount: float = 1.0

    @property
    def step(self):
        return self.t[1] - self.t[0]

    @property
    def stated(self):
        """A and B as ilq gets them; a discrete plant is Euler's."""
        A, B = self.plant
        if self.axis != "dt":
            return A, B
        if callable(A):
            return (lambda s: np.eye(2) + self.step * A(s)), self.step * B
        return np.eye(2) + self.step * A, self.step * B

    @property
    def options(self):
        timing = {} if self.axis == "continuous" else {self.axis: self.step}
        return timing | {
            "horizon": "finite" if self.finite else "infinite",
            "discount": self.discount,
            "Q": "diag",
            "F": "diag",
        }

    def steps(self, Q):
        A, B = map(as_function, self.stated)
        if self.axis == "dt":
            return [(A(s), B(s), joint(Q, R)) for s in self.t[:-1]]
        return [held_step(*self.plant, joint(Q, R), s, self.step, self.discount) for s in self.t[:-1]]

    def gain(self, Q, F):
        """K as a function of time."""
        if self.axis == "continuous" and self.finite:
            return riccati_path(*self.plant, Q, F, self.t, discount=self.discount)
        if self.axis == "continuous":
            A, B = self.plant
            return as_function(
                B.T @ sl.solve_continuous_are(A + np.log(self.discount) / 2 * np.eye(2), B, Q, R)
            )
        factor = self.discount ** (1 if self.axis == "dt" else self.step)
        if not self.finite:
            return as_function(steady_gain(*self.steps(Q)[0], factor))
        K = recursion(self.steps(Q), F, factor)
        return lambda s: K[..., min(round((s - self.t[0]) / self.step), len(self.t) - 2)]

    def closed(self, Q, F, W):
        """Each step's transition and noise covariance, and the gain at each time."""
        K, (A, B), n = self.gain(Q, F), map(as_function, self.plant), len(Q)

        def flow(start, end, feedback):
            def slope(s, y):
                rates, (X, S) = A(s) - feedback * B(s) @ K(s), y.reshape(2, n, n)
                return np.ravel([rates @ X, rates @ S + S @ rates.T + W])

            begin = np.ravel([np.eye(n), np.zeros((n, n))])
            return (
                solve_ivp(slope, (start, end), begin, "DOP853", rtol=1e-12, atol=1e-15)
                .y[:, -1]
                .reshape(2, n, n)
            )

        spans = [*zip(self.t, self.t[1:], strict=False)]
        if self.axis == "continuous":
            moves = [flow(*span, 1) for span in spans]
        else:
            moves = [
                (a - b @ K(span[0]), W if self.axis == "dt" else flow(*span, 0)[1])
                for (a, b, _), span in zip(self.steps(Q), spans, strict=True)
            ]
        return moves, [K(s) for s in self.t]

    def disturbed(self, random, trials, W, Q=Q, F=F):
        """The true states and inputs, as (channels, trials, times)."""
        moves, gains = self.closed(Q, F, W)
        x = [random.normal(size=(len(Q), trials))]
        for Phi, spread in moves:
            x.append(Phi @ x[-1] + random.multivariate_normal(np.zeros(len(Q)), spread, trials).T)
        u = np.stack([-K @ state for K, state in zip(gains, x, strict=True)], -1)
        if self.finite and self.axis != "continuous":
            u[..., -1] = np.nan
        return np.stack(x, -1), u

    def likelihood(self, data, C, Q, F, W, sigma):
        """The diffuse log-likelihood and the smoothed states, from the joint Gaussian of all samples.

        ``data`` is (channels, trials, times), with the inputs after the outputs Cx if it has them.
        """
        (moves, gains), n, count = self.closed(Q, F, W), len(Q), len(self.t)
        transitions = np.eye(n * count)
        for k, (Phi, _) in enumerate(moves):
            transitions[n * (k + 1) : n * (k + 2)] += Phi @ transitions[n * k : n * (k + 1)]
        states = transitions @ sl.block_diag(np.zeros((n, n)), *(S for _, S in moves)) @ transitions.T
        reader = sl.block_diag(*(np.vstack([C, -K])[: len(data)] for K in gains))
        total, smoothed = 0.0, []
        for trial in data.transpose(1, 2, 0).reshape(data.shape[1], -1):
            seen = ~np.isnan(trial)
            H, y = reader[seen], trial[seen]
            S, X = H @ states @ H.T + np.diag(np.tile(sigma, count)[seen] ** 2), H @ transitions[:, :n]
            information = X.T @ np.linalg.solve(S, X)
            x0 = np.linalg.solve(information, X.T @ np.linalg.solve(S, y))
            white = np.linalg.solve(S, y - X @ x0)
            volumes = np.linalg.slogdet(S)[1] + np.linalg.slogdet(information)[1]
            total -= (volumes + (y - X @ x0) @ white + (len(y) - n) * np.log(2 * np.pi)) / 2
            smoothed.append((transitions[:, :n] @ x0 + states @ H.T @ white).reshape(count, n).T)
        return total, np.stack(smoothed, 1)

    def steered(self, starts, law, limit=np.inf):
        """States and inputs under u = law(t, x), clipped."""
        A, B = map(as_function, self.plant)

        def inputs(s, x):
            return np.clip(law(s, x), *(limit if np.ndim(limit) else (-limit, limit)))

        if self.axis == "continuous":
            rates = lambda s, x: (A(s) @ (x := x.reshape(starts.shape)) + B(s) @ inputs(s, x)).ravel()  # noqa: E731
            path = solve_ivp(
                rates, self.t[[0, -1]], starts.ravel(), "LSODA", self.t, rtol=1e-11, atol=1e-13, max_step=0.02
            )
            x = list(path.y.T.reshape(-1, *starts.shape))
        else:
            x = [starts]
            for (a, b, _), s in zip(self.steps(Q), self.t, strict=False):
                x.append(a @ x[-1] + b @ inputs(s, x[-1]))
        u = np.stack([inputs(s, state) for s, state in zip(self.t, x, strict=True)], -1)
        if self.finite and self.axis != "continuous":
            u[..., -1] = np.nan
        return np.stack(x, -1), u

    def tracking_law(self, r, Q=Q, F=F):
        """The optimal u(t, x) for the cost on x − r(t), by the textbook's equations for the linear term."""
        K, (A, B) = self.gain(Q, F), map(as_function, self.stated)
        if self.axis == "continuous":
            slope = lambda s, v: Q @ r(s) - (A(s) - B(s) @ K(s)).T @ v - np.log(self.discount) * v  # noqa: E731
            v = solve_ivp(
                slope,
                self.t[[-1, 0]],
                -F @ r(self.t[-1]),
                "DOP853",
                dense_output=True,
                rtol=1e-11,
                atol=1e-13,
            ).sol
            return lambda s, x: -K(s) @ x - (B(s).T @ v(s))[:, None]
        P, v, ahead = F, -F @ r(self.t[-1]), []
        for s in self.t[-2::-1]:
            a, b, P, v = A(s), B(s), self.discount * P, self.discount * v
            ahead.insert(0, np.linalg.solve(R + b.T @ P @ b, b.T @ v))
            P, v = Q + a.T @ P @ (a - b @ K(s)), (a - b @ K(s)).T @ v - Q @ r(s)
        return lambda s, x: (
            -K(s) @ x - ahead[min(round((s - self.t[0]) / self.step), len(ahead) - 1)][:, None]
        )


def swinging(s):
    return np.array([[0, 1], [-2 * np.cos(s), -0.2]])


def measured(random, sigma, *signals):
    return [X + sigma * random.normal(size=X.shape) for X in signals]

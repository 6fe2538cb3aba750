"""Monte Carlo and scaling tables for ilq_learn on motion with both process and measurement noise.

    python benchmarks/disturbed.py [accuracy] [scaling] [--runs 200]

The true motion and the Cramér-Rao bounds come from SciPy's matrix exponential, the joint Gaussian of all the
samples and finite differences, and not from the toolbox.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ilq import IlqWarning, ilq_learn
from learning import measure

A, B = np.array([[0, 1.0], [0, 0]]), np.array([[0], [1.0]])
WEIGHTS = np.array([4, 1, 2, 1.0])  # The diagonals of Q and F.
DENSITIES, SIGMA = np.array([0.001, 0.01]), 0.02
STARTS = 3 * np.random.default_rng(0).standard_normal((2, 200))
HORIZON = 2.0


@dataclass(frozen=True)
class Case:
    """An experiment that records so many of position, velocity and input."""

    discrete: bool
    channels: int
    trials: int = 20
    samples: int = 61

    @property
    def t(self):
        return np.linspace(0, HORIZON, self.samples)

    @property
    def plant(self):
        return (np.eye(2) + self.t[1] * A, self.t[1] * B) if self.discrete else (A, B)

    def __str__(self):
        recorded = {1: "position", 2: "x", 3: "x, u"}[self.channels]
        return f"{'discrete' if self.discrete else 'continuous'} | {recorded}"


def closed_loop(case, weights, densities, t=None):
    """The gain at each time, and each step's transition and noise covariance."""
    t, (Q, F), W = case.t if t is None else t, map(np.diag, weights.reshape(2, 2)), np.diag(densities)
    if case.discrete:
        (a, b), P, K = case.plant, F / t[1], [np.full((1, 2), np.nan)]
        for _ in t[1:]:
            K.insert(0, np.linalg.solve(1 + b.T @ P @ b, b.T @ P @ a))
            P = Q + a.T @ P @ (a - b @ K[0])
        return np.array(K), a - b @ K[:-1], np.tile(W * t[1], (len(t) - 1, 1, 1))

    def flow(times):
        return linalg.expm(
            (times - t[-1])[..., None, None] * np.block([[A, -B @ B.T], [-Q, -A.T]])
        ) @ np.vstack([np.eye(2), F])

    (nodes, shares), h, Z = np.polynomial.legendre.leggauss(4), np.diff(t)[:, None], flow(t)
    onward = Z[1:, None, :2] @ np.linalg.inv(flow(t[:-1, None] + h * (nodes + 1) / 2)[..., :2, :])
    spread = np.einsum("kq,kqij->kij", h * shares / 2, onward @ W @ onward.mT)
    return B.T @ Z[:, 2:] @ np.linalg.inv(Z[:, :2]), Z[1:, :2] @ np.linalg.inv(Z[:-1, :2]), spread


def record(case, random, starts, loop):
    """(channels, trials, times) under both noises."""
    (K, transitions, spreads), x = loop, [starts]
    for Phi, root in zip(transitions, np.linalg.cholesky(spreads), strict=True):
        x.append(Phi @ x[-1] + root @ random.standard_normal(starts.shape))
    clean = np.moveaxis(np.concatenate([x, -K @ x], 1), 0, -1)[: case.channels]
    return clean + SIGMA * random.standard_normal(clean.shape)


def arguments(case, data, t, model):
    outputs = min(case.channels, 2)
    options = {
        "C": np.eye(2)[:outputs],
        "Q": "diag",
        "F": "diag",
        "dt": case.t[1] * case.discrete,
        "model": model,
    }
    split = (lambda rows: [own[rows] for own in data]) if isinstance(data, list) else data.__getitem__
    return (*case.plant, split(slice(outputs)), t, split(slice(2, 3)) if case.channels > 2 else None), options


def moments(case, parameters):
    """The response of a trial's samples to its first state, and their covariance."""
    (K, transitions, spreads), count = closed_loop(case, *np.split(parameters[:6], [4])), case.samples
    flow = np.eye(2 * count)
    for k, Phi in enumerate(transitions):
        flow[2 * k + 2 : 2 * k + 4] += Phi @ flow[2 * k : 2 * k + 2]
    reader = linalg.block_diag(*(np.vstack([np.eye(2), -gain])[: case.channels] for gain in K))
    seen = ~np.isnan(reader).any(axis=1)
    G = reader[seen] @ flow
    return G[:, :2], G[:, 2:] @ linalg.block_diag(*spreads) @ G[:, 2:].T + np.diag(
        np.tile(parameters[6:], count)[seen]
    )


def cramer_rao(case):
    """The bound on the norm of the weights' error, with the noises and the first states unknown too."""
    truth = np.concatenate([WEIGHTS, DENSITIES, np.full(case.channels, SIGMA**2)])
    X, covariance = moments(case, truth)
    white = np.linalg.inv(np.linalg.cholesky(covariance))
    basis, rows = np.linalg.qr(white @ X)[0], []
    for step in 1e-5 * np.diag(truth):
        dX, dS = (
            (a - b) / (2 * step.sum())
            for a, b in zip(moments(case, truth + step), moments(case, truth - step), strict=True)
        )
        mean = white @ dX @ STARTS[:, : case.trials]
        rows.append(
            np.append(mean - basis @ (basis.T @ mean), np.sqrt(case.trials / 2) * white @ dS @ white.T)
        )
    return np.sqrt(np.linalg.inv(np.inner(rows, rows)).diagonal()[:4].sum())


def entries(case, cost):
    """A discrete cost is a sum where the continuous one is an integral, so its F is larger by 1 / dt."""
    return np.append(cost.Q.diagonal(), cost.F.diagonal() * (case.t[1] if case.discrete else 1))


def trial_runs(case, model, runs):
    """The root mean square of the weights' error, and how often a 95% interval holds each."""
    random, loop, errors, hits = np.random.default_rng(1), closed_loop(case, WEIGHTS, DENSITIES), [], []
    for _ in range(runs):
        given, options = arguments(case, record(case, random, STARTS[:, : case.trials], loop), case.t, model)
        bounds = (fit := ilq_learn(*given, **options)).confidence(0.95)
        errors.append(np.sum((entries(case, fit) - WEIGHTS) ** 2))
        hits.append((entries(case, bounds.lower) <= WEIGHTS) & (entries(case, bounds.upper) >= WEIGHTS))
    return np.sqrt(np.mean(errors)), np.mean(hits, 0)


def accuracy(runs):
    print("| Time | Recorded | Bound | Model | Error ÷ bound | Covered (range) |\n" + "|---" * 6 + "|")
    for case in (Case(discrete, channels) for discrete in (False, True) for channels in (3, 1)):
        bound = cramer_rao(case)
        for model in ("kalman", "rollout", "policy")[: 2 + (case.channels > 2)]:
            error, each = trial_runs(case, model, runs)
            covered = f"{each.mean():.1%} ({each.min():.1%} to {each.max():.1%})"
            print(
                f"| {case} | {bound / np.linalg.norm(WEIGHTS):.1%} | {model} | {error / bound:.2f} | "
                f"{covered} |",
                flush=True,
            )


def experiment(model, trials, samples, *, jitter=0.0, densities=DENSITIES):
    case, random = Case(False, 3, trials, samples), np.random.default_rng(2)
    if not jitter:
        return arguments(
            case,
            record(case, random, STARTS[:, :trials], closed_loop(case, WEIGHTS, densities)),
            case.t,
            model,
        )
    t = [case.t + jitter * case.t[1] * random.uniform(-1, 1, samples) for _ in range(trials)]
    data = [
        record(case, random, STARTS[:, [k]], closed_loop(case, WEIGHTS, densities, own))[:, 0]
        for k, own in enumerate(t)
    ]
    return arguments(case, data, t, model)


def scaling(_runs):
    print(
        "| Time stamps | 20 trials × 100 samples | Times the rollout's | The same with no disturbance | 10 × "
        "trials | 10 × samples |"
    )
    print("|---" * 6 + "|")
    for label, jitter in (("shared", 0.0), ("jittered", 0.3)):
        base, *larger = (
            measure(*experiment("kalman", *size, jitter=jitter))
            for size in ((20, 100), (200, 100), (20, 1000))
        )
        rollout = measure(*experiment("rollout", 20, 100, jitter=jitter))[0]
        quiet = [
            measure(*experiment(model, 20, 100, jitter=jitter, densities=1e-12 * DENSITIES))[0]
            for model in ("kalman", "rollout")
        ]
        ratios = " | ".join("time × {:.1f}, memory × {:.1f}".format(*each / base) for each in larger)
        print(
            f"| {label} | {base[0]:.2f} s, {base[1]:.0f} MB | {base[0] / rollout:.1f} | "
            f"{quiet[0] / quiet[1]:.1f} | {ratios} |",
            flush=True,
        )


def main():
    tables = {"accuracy": accuracy, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=[*tables], help=f"some of {', '.join(tables)}")
    parser.add_argument("--runs", type=int, default=200, help="repeated experiments in each row")
    args = parser.parse_args()
    with warnings.catch_warnings(action="ignore", category=IlqWarning):
        for table in map(tables.get, args.tables):
            table(args.runs)


if __name__ == "__main__":
    main()

"""Monte Carlo and scaling tables for ilq_learn and the statistics of a fit.

    python benchmarks/learning.py [accuracy] [coverage] [scaling] [--runs 200]

The true motion and the Cramér-Rao bounds come from SciPy's matrix exponential and finite differences, and
not from the toolbox.
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, stats

from ilq import IlqWarning, ilq_fit, ilq_learn

A = np.array([[0.0, 1.0, 0.0], [-1.0, -0.2, 1.0], [0.5, 0.0, 0.3]])
B = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
Q = np.array([[3.0, 0.5, 0.4], [0.5, 2.0, -0.3], [0.4, -0.3, 1.5]])
F = np.array([[2.0, 0.3, 0.0], [0.3, 1.0, 0.2], [0.0, 0.2, 1.0]])
TIMES = np.linspace(0, 2, 51)
STARTS = np.random.default_rng(0).standard_normal((3, 40))


@dataclass(frozen=True)
class Case:
    """An experiment: ``seen`` is "x, u", "x", "y" (the first and last state), "policy" or "K"."""

    seen: str
    noise: float
    form: str = "diag"
    finite: bool = True
    discrete: bool = False
    given: bool = False
    trials: int = 40

    @property
    def plant(self):
        return (np.eye(3) + 0.1 * A, 0.1 * B) if self.discrete else (A, B)

    @property
    def starts(self):
        return STARTS[:, : self.trials]

    @property
    def t(self):
        return np.arange(21.0) if self.discrete else TIMES

    @property
    def free(self):
        """The places of the unknown entries in the stack of Q and F."""
        return np.array([np.eye(3) if self.form == "diag" else np.tri(3)] * (1 + self.finite), dtype=bool)

    @property
    def truth(self):
        return np.array([Q, F])[: 1 + self.finite][self.free]

    def entries(self, cost):
        return np.array([cost.Q, cost.F][: 1 + self.finite])[self.free]

    def __str__(self):
        axis = f"{'discrete' if self.discrete else 'continuous'}, {'finite' if self.finite else 'infinite'}"
        trials = "" if self.seen == "K" else self.trials
        return f"{self.seen} | {axis} | {self.form} | {trials} | {self.noise:.0%}"


def gains_and_motion(case, entries, starts, t=None):
    """K (m, n, times) and x (n, trials, times); the last gain of a discrete horizon is padding."""
    (a, b), t = case.plant, case.t if t is None else t
    weights = np.zeros(case.free.shape)
    weights[case.free] = entries
    weights += np.tril(weights, -1).mT
    steady = linalg.solve_discrete_are if case.discrete else linalg.solve_continuous_are
    P = weights[1] if case.finite else steady(a, b, weights[0], np.eye(2))
    if case.discrete:
        K, X = [np.zeros((2, 3))], [np.eye(3)]
        for _ in t[1:]:
            K.insert(0, np.linalg.solve(np.eye(2) + b.T @ P @ b, b.T @ P @ a))
            P = weights[0] + a.T @ P @ (a - b @ K[0])
        for gain in K[:-1]:
            X.append((a - b @ gain) @ X[-1])
    else:
        H = np.block([[a, -b @ b.T], [-weights[0], -a.T]])
        Z = linalg.expm((t - t[-1])[:, None, None] * H) @ np.vstack([np.eye(3), P])
        K, X = b.T @ Z[:, 3:] @ np.linalg.inv(Z[:, :3]), Z[:, :3] @ np.linalg.inv(Z[0, :3])
    return np.moveaxis(K, 0, -1), np.moveaxis(X @ starts, 0, -1)


def signals(case, entries, starts=None):
    """What the experiment records, without noise, as (channels, trials, times)."""
    starts = case.starts if starts is None else starts
    K, x = gains_and_motion(case, entries, starts)
    if case.seen == "K":
        return K[..., : len(case.t) - case.discrete] if case.finite else K[..., :1]
    x = gains_and_motion(case, case.truth, starts)[1] if case.seen == "policy" else x
    u = -np.einsum("ijt,jkt->ikt", K, x)
    return {"x, u": np.vstack([x, u]), "x": x, "y": x[[0, 2]], "policy": u}[case.seen]


def levels(case):
    return case.noise * np.sqrt(np.mean(signals(case, case.truth) ** 2, axis=(1, 2), keepdims=True))


def fit_to(case, data, **options):
    sigma = levels(case) if case.given else None
    options |= {"Q": case.form, "F": case.form, "dt": case.discrete}
    if case.seen == "K":
        observed = (data, case.t) if case.finite else (data[..., 0], None)
        sigma = sigma if case.finite or sigma is None else sigma[..., 0]
        return ilq_fit(*case.plant, *observed, sigma=sigma, **options)
    x, u = (data[:3], data[3:, :, : len(case.t) - case.discrete]) if case.seen == "x, u" else (data, None)
    if case.seen == "policy":
        x, u = gains_and_motion(case, case.truth, case.starts)[1], data[..., : len(case.t) - case.discrete]
        options["model"] = "policy"
    options |= {"C": np.eye(3)[[0, 2]] if case.seen == "y" else None, "sigma": sigma}
    return ilq_learn(*case.plant, x, case.t, u, horizon="finite" if case.finite else "infinite", **options)


def noisy(case, runs, clean=None):
    clean, random = signals(case, case.truth) if clean is None else clean, np.random.default_rng(1)
    return (clean + levels(case) * random.standard_normal(clean.shape) for _ in range(runs))


def cramer_rao(case):
    """The identifiable directions of the entries, as rows, and the bound on the error's norm along them."""
    truth, sigma = case.truth, levels(case)
    slopes = [signals(case, truth + h) - signals(case, truth - h) for h in 1e-5 * np.eye(len(truth))]
    J = np.stack(slopes, -1) / 2e-5 / sigma[..., None]
    J = J.transpose(1, 0, 2, 3).reshape(case.trials, -1, len(truth))
    if case.seen != "policy":
        basis = np.linalg.qr((signals(case, truth, np.eye(3)) / sigma).transpose(0, 2, 1).reshape(-1, 3))[0]
        J -= basis @ (basis.T @ J)
    _, values, right = np.linalg.svd(J.reshape(-1, len(truth)), full_matrices=False)
    seen = values > 1e-7 * values[0]
    return right[seen], np.linalg.norm(1 / values[seen])


ACCURACY = [Case(seen, noise) for seen in ("x, u", "x") for noise in (0.01, 0.03, 0.1)]
ACCURACY += [Case(seen, noise, "free") for seen in ("x, u", "x") for noise in (0.01, 0.1)]
ACCURACY += [Case(seen, noise, trials=4) for seen in ("x, u", "x") for noise in (0.01, 0.1)]
ACCURACY += [Case("y", 0.03), Case("policy", 0.1), Case("x", 0.1, finite=False)]
ACCURACY += [Case("x", 0.03, discrete=True), Case("x", 0.1, finite=False, discrete=True)]


def over_the_bound(case, runs, method="ml"):
    """The RMS error along the identifiable directions, as a multiple of its bound."""
    directions, bound = cramer_rao(case)
    errors = [case.entries(fit_to(case, data, method=method)) - case.truth for data in noisy(case, runs)]
    return np.sqrt(((errors @ directions.T) ** 2).sum(1).mean()) / bound


def accuracy(runs):
    print("| Recorded | Time | Q, F | Trials | Noise | Bound | Convex start ÷ bound | Refined ÷ bound |")
    print("|---" * 8 + "|")
    for case in ACCURACY:
        bound = cramer_rao(case)[1] / np.linalg.norm(case.truth)
        convex, refined = (over_the_bound(case, runs, method) for method in ("convex", "ml"))
        print(f"| {case} | {bound:.1%} | {convex:.2f} | {refined:.2f} |", flush=True)


def coverage(runs):
    print("| Recorded | Time | Q, F | Trials | Noise | sigma | Covered (range) | p < 0.05 | KS test |")
    print("|---" * 9 + "|")
    cases = [Case("x, u", 0.01, given=True), Case("x, u", 0.1), Case("x", 0.1, given=True), Case("y", 0.1)]
    cases += [Case("x", 0.05, finite=False, given=True), Case("x, u", 0.05, discrete=True)]
    cases += [Case("x", 0.05, finite=False, discrete=True, given=True), Case("policy", 0.1, given=True)]
    cases += [Case("K", 0.1, given=True), Case("K", 0.1), Case("K", 0.05, finite=False, given=True)]
    cases += [Case("x", 0.1, trials=4, given=True), Case("x, u", 0.05, "free", given=True)]
    for case in cases:
        hits, chances = [], []
        for data in noisy(case, runs):
            fit = fit_to(case, data)
            bounds = fit.confidence(0.95)
            hits.append(
                (case.entries(bounds.lower) <= case.truth) & (case.truth <= case.entries(bounds.upper))
            )
            chances.append(fit.p_value)
        each, tests = np.mean(hits, 0), " | "
        if case.given:
            tests = f"{np.mean(np.array(chances) < 0.05):.1%} | {stats.kstest(chances, 'uniform').pvalue:.2f}"
        covered = f"{each.mean():.1%} ({each.min():.1%} to {each.max():.1%})"
        print(f"| {case} | {'given' if case.given else 'estimated'} | {covered} | {tests} |", flush=True)

    # A gain that turns the inputs by a tenth of a radian is optimal for no cost with R = I.
    case = Case("x", 0.1, "free", finite=False, given=True)
    turned = linalg.expm([[0, 0.1], [-0.1, 0]]) @ gains_and_motion(case, case.truth, STARTS)[0][..., 0]
    motion = np.moveaxis(linalg.expm(TIMES[:, None, None] * (A - B @ turned)) @ STARTS, 0, -1)
    for noise in (0.01, 0.03, 0.1):
        own = replace(case, noise=noise)
        chances = np.array([fit_to(own, data).p_value for data in noisy(own, max(runs // 4, 1), motion)])
        print(
            f"Not optimal, {noise:.0%} noise: the largest of {len(chances)} p-values is {chances.max():.1g}"
        )


def experiment(kind, trials, samples):
    """The arguments of ilq_learn for a size of experiment."""
    case, random = Case("x, u", 0.03), np.random.default_rng(2)
    even = np.linspace(0, 2, samples)
    t, x, u = [], [], []
    shared = gains_and_motion(case, case.truth, np.eye(3), even)
    for start in random.standard_normal((trials, 3)):
        t.append(even + (kind != "shared") * random.uniform(-0.3, 0.3, samples) * even[1])
        K, X = shared if kind == "shared" else gains_and_motion(case, case.truth, np.eye(3), t[-1])
        state = np.einsum("ijt,j->it", X, start)
        x.append(state + 0.02 * (kind != "policy") * random.standard_normal(state.shape))
        u.append(-np.einsum("ijt,jt->it", K, state) + 0.02 * random.standard_normal((2, samples)))
    return (A, B, x, t, u), {"Q": "diag", "F": "diag", "model": "policy" if kind == "policy" else "rollout"}


def measure(arguments, options):
    """The least CPU time of two fits, and the peak of the memory that one allocates."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        ilq_learn(*arguments, **options)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    ilq_learn(*arguments, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak / 1e6])


def scaling(_runs):
    print("| Model, time stamps | 20 trials × 100 samples | 10 × trials | 10 × samples |")
    print("|---" * 4 + "|")
    for kind, label in {
        "shared": "rollout, shared",
        "own": "rollout, jittered",
        "policy": "policy, jittered",
    }.items():
        base, *larger = (measure(*experiment(kind, *size)) for size in ((20, 100), (200, 100), (20, 1000)))
        ratios = " | ".join("time × {:.1f}, memory × {:.1f}".format(*each / base) for each in larger)
        print(f"| {label} | {base[0]:.2f} s, {base[1]:.0f} MB | {ratios} |", flush=True)


def main():
    tables = {"accuracy": accuracy, "coverage": coverage, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(tables)}; by default all")
    parser.add_argument("--runs", type=int, default=200, help="repeated experiments in each row")
    args = parser.parse_args()
    warnings.simplefilter("ignore", IlqWarning)
    for name in args.tables or tables:
        tables[name](args.runs)
        print()


if __name__ == "__main__":
    main()

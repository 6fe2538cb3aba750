"""Time ilq_fit on a plant that varies, beside a constant one of the same size, and by number of samples.

    python benchmarks/varying.py

Times are CPU seconds on one thread, and the median over three random plants of 12 states and 3 inputs. Memory
is the peak that Python and NumPy allocate during one fit.
"""

import statistics
import tracemalloc
import warnings

import numpy as np

from ilq import ilq_fit, ilq_forward
from speed import PLANTS, timed

STATES, INPUTS, SAMPLES = 12, 3, 201


def problem(kind, samples, noisy, seed):
    """A, B, the observed gain and t. Varying, A and B swing by half their size through one period."""
    n, m, random = STATES, INPUTS, np.random.default_rng(seed)
    (A0, A1), (B0, B1) = random.normal(size=(2, n, n)) / np.sqrt(n), random.normal(size=(2, n, m))
    Q, F = (G @ G.T / n + 0.1 * np.eye(n) for G in random.normal(size=(2, n, n)))
    t = np.linspace(0, 2, samples)
    A, B = (lambda s: A0 + np.sin(np.pi * s) * A1 / 2), (lambda s: B0 + np.cos(np.pi * s) * B1 / 2)
    if kind != "functions":
        A, B = (A0, B0) if kind == "constant" else (np.stack([X(s) for s in t], -1) for X in (A, B))
    K = ilq_forward(A, B, Q, F, t).K
    return A, B, K + 0.1 * noisy * np.sqrt(np.mean(K**2)) * random.normal(size=K.shape), t


def measure(kind, samples=SAMPLES, noisy=False):
    """Seconds, megabytes and the residual."""
    rows = []
    for seed in range(PLANTS):
        arguments = problem(kind, samples, noisy, seed)
        seconds, fit = timed(lambda arguments=arguments: ilq_fit(*arguments))
        tracemalloc.start()
        ilq_fit(*arguments)
        rows.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6, fit.residual))
        tracemalloc.stop()
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def main():
    warnings.simplefilter("ignore")
    print("| Gain | Plant | Seconds | Times the constant plant's | Residual |\n|---|---|---|---|---|")
    for noisy in (False, True):
        found = {kind: measure(kind, noisy=noisy) for kind in ("constant", "pages", "functions")}
        for kind, (seconds, _, residual) in found.items():
            gain, ratio = "20 dB of noise" if noisy else "exact", seconds / found["constant"][0]
            print(f"| {gain} | {kind} | {seconds:.2g} | {ratio:.1f} | {residual:.1g} |", flush=True)
    print("\n| Pages and samples | Seconds | MB |\n|---|---|---|")
    for samples in (SAMPLES, 10 * SAMPLES - 9, 100 * SAMPLES - 99):
        seconds, megabytes, _ = measure("pages", samples)
        print(f"| {samples:,} | {seconds:.2g} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()

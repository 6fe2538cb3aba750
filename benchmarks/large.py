"""Time the work that grows fastest: intervals and bounds, many states, and a second core.

    python benchmarks/large.py [intervals] [memory] [cores]

Times are CPU seconds on one thread, but on the clock for the cores. Each figure is the median of three
plants, and each measurement has a fresh process. Needs Unix.
"""

import multiprocessing
import os
import statistics
import sys
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np

import speed
from ilq import ilq_fit, ilq_forward
from ilq._parse import memory

# States, inputs, what is known of Q and F, and the horizon.
LARGE = [
    (30, 8, "free", "finite"),
    (50, 10, "free", "finite"),
    (50, 10, "diag", "finite"),
    (100, 20, "diag", "finite"),
    (50, 10, "free", "infinite"),
    (100, 20, "diag", "infinite"),
]


def apart(task, problem):
    """The medians of what the task returns for the problem of each seed, which is made in this process."""
    found = []
    for seed in range(speed.PLANTS):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found.append(pool.apply(task, problem(seed)))
    return [statistics.median(column) for column in zip(*found, strict=True)]


def in_fits(noisy, seed):
    A, B, K, t, _ = speed.problem(12, 3, noisy, seed=seed)
    ends = (lambda fit: fit.confidence()) if noisy else (lambda fit: fit.space.bounds())
    alone, both = (speed.timed(lambda f=f: f(ilq_fit(A, B, K, t)))[0] for f in (id, ends))
    return alone, both - alone, both / alone - 1


def intervals():
    speed.table("At n = 12, with free weights", "The fit, seconds", "The ends, seconds", "In fits")
    for label, noisy in (("`confidence()` at 20 dB", True), ("`bounds()` of an exact gain", False)):
        speed.row(
            label, *(f"{figure:.3g}" for figure in apart(in_fits, lambda seed, noisy=noisy: (noisy, seed)))
        )


def exact(n, m, known, horizon, seed):
    A, B, K, t, _ = speed.problem(n, m, False, seed=seed)
    if known == "diag" or horizon == "infinite":
        Q, F = map(np.diag, np.random.default_rng(seed).uniform(0.5, 2, (2, n)))
        F, t = (F, t) if horizon == "finite" else (None, None)
        K = ilq_forward(A, B, Q, F, t).K
    return A, B, K, t, known


def fitted(A, B, K, t, known):
    warnings.simplefilter("ignore")
    ilq_fit(*speed.problem(2, 1, False, 21)[:4])
    before, clocks = speed.peak(), (time.process_time(), time.perf_counter())
    with mock.patch.object(memory, "estimate", wraps=memory.estimate) as asked:
        fit = ilq_fit(A, B, K, t, Q=known, F=known)
    seconds = time.process_time() - clocks[0], time.perf_counter() - clocks[1]
    return (
        *seconds,
        fit.residual,
        speed.peak(),
        speed.peak() - before,
        memory.estimate(*asked.call_args.args) / 1e6,
    )


def large():
    speed.table(
        "n, m", "Weights", "Horizon", "Seconds", "Residual", "Peak MB", "Of that the fit's", "Estimated MB"
    )
    for n, m, *kind in LARGE:
        seconds, _, residual, *sizes = apart(fitted, partial(exact, n, m, *kind))
        speed.row(f"{n}, {m}", *kind, f"{seconds:.2g}", f"{residual:.0e}", *(f"{size:.0f}" for size in sizes))


def cores():
    speed.table("Threads", "Seconds on the clock at n = 50")
    for count in "12":
        os.environ.update(dict.fromkeys(speed.ONE_THREAD, count))
        speed.row(count, f"{apart(fitted, partial(exact, 50, 10, 'free', 'finite'))[1]:.2g}")


if __name__ == "__main__":
    tables = {"intervals": intervals, "memory": large, "cores": cores}
    for name in sys.argv[1:] or tables:
        os.environ.update(speed.ONE_THREAD)
        tables[name]()

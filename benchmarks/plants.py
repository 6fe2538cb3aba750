"""Invert a seeded random regulator for each SLICOT benchmark plant, and print the verdicts.

    python benchmarks/plants.py [--smallest N] [--largest N] [--solver NAME] [--limit SECONDS]

The plants are JSON files in the folder "plants" under ILQ_DATA, by default ../shared/data. Needs Unix.
"""

import argparse
import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

from ilq import InputError, ilq_exist, ilq_forward


def paths():
    data = Path(os.environ.get("ILQ_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not (found := sorted(data.glob("plants/*.json"))):
        sys.exit(f"There are no plants in {data / 'plants'}; set ILQ_DATA to the folder above them.")
    return found


def regulator(path):
    """A, B, seeded definite Q, F and R, and dt."""
    plant, random = json.loads(path.read_text()), np.random.default_rng(0)
    A, B = np.array(plant["A"], float), np.array(plant["B"], float)
    Q, F, R = ((G := random.normal(size=(k, k))) @ G.T / k + 0.1 * np.eye(k) for k in (len(A), *B.shape))
    return A, B, Q, F, R, plant["dt"]


def horizons(A, B, Q, F, R, dt):
    """A finite horizon that its samples resolve, the infinite one, and a grid that ignores the plant."""
    if dt:
        return [np.arange(61), None]
    W = B @ np.linalg.solve(R, B.T)
    fastest = max(np.abs(np.linalg.eigvals(X)).max() for X in (np.block([[A, -W], [-Q, -A.T]]), A - W @ F))
    return [np.linspace(0, 40 / fastest, 201), None, np.linspace(0, 5, 201)]


def verdict(A, B, Q, F, R, t, dt, solver, limit):
    try:
        K = ilq_forward(A, B, Q, None if t is None else F, t, R=R, dt=dt).K
    except InputError:
        return "no optimal gain"
    start = time.perf_counter()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(limit)
    try:
        found = ilq_exist(A, B, K, t, R=R, dt=dt, solver=solver)
    except KeyboardInterrupt:
        if not 0 < limit <= time.perf_counter() - start:
            raise
        return f"stopped at {limit} s"
    finally:
        signal.alarm(0)
    seconds = time.perf_counter() - start
    if not found:
        return f"{'undecided' if found.exists is None else 'False'}, {seconds:.1f} s"
    again = ilq_forward(A, B, found.Q, found.F, t, R=found.R, dt=dt).K
    return f"True, {np.linalg.norm(again - K) / np.linalg.norm(K):.0e}, {seconds:.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--smallest", type=int, default=1, help="the fewest states to try")
    parser.add_argument("--largest", type=int, default=60, help="the most states to try")
    parser.add_argument("--solver")
    parser.add_argument("--limit", type=int, default=0, help="seconds after which a case is stopped")
    arguments = parser.parse_args()
    print("| Plant | Kind | n, m | Finite, resolved | Infinite | T = 5 |\n|" + " --- |" * 6)
    for path in paths():
        A, B, Q, F, R, dt = regulator(path)
        n, m = B.shape
        if arguments.smallest <= n <= arguments.largest:
            cells = [
                verdict(A, B, Q, F, R, t, dt, arguments.solver, arguments.limit)
                for t in horizons(A, B, Q, F, R, dt)
            ]
            cells = [
                path.stem,
                json.loads(path.read_text())["kind"],
                f"{n}, {m}",
                *cells,
                *[""] * (3 - len(cells)),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

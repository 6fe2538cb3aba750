"""Time each back end on problems shaped like the toolbox's, and judge the automatic choice.

    OPENBLAS_NUM_THREADS=1 python benchmarks/solvers.py [--states 3 5 10] [--solvers clarabel scs]

The last column is the time of the automatic choice over that of the fastest back end in this run.
"""

import argparse
import math

import numpy as np

from ilq_solvers import Builder, backends, compare, smat, solve, svec


def weights(rng, n, rank):
    factors = rng.normal(size=(2, n, rank))
    return factors @ factors.transpose(0, 2, 1) / n


def least_squares(rng, n):
    """A triangular, ill-conditioned model of two weights that leaves n(n-1)/2 directions unseen."""
    size = n * (n + 1)
    spectrum = np.logspace(0, -4, size)
    spectrum[size - n * (n - 1) // 2 :] = 0
    R = np.linalg.qr(spectrum[:, None] * np.linalg.qr(rng.normal(size=(size, size)))[0], mode="r")
    data = R @ svec(weights(rng, n, (n + 1) // 2)).ravel() + 0.01 * rng.normal(size=size)
    b, basis = Builder(), smat(np.eye(size // 2))
    theta = b.variable(size)
    Q, F = theta[: size // 2].combine(basis), theta[size // 2 :].combine(basis)
    b.psd(Q)
    b.psd(F)
    return b, theta, R, data, (Q, F)


def fit(rng, n):
    """The least residual norm over two PSD weights, as in ilq_fit and ilq_exist."""
    b, theta, R, data, _ = least_squares(rng, n)
    t = b.variable()
    b.norm_le(R @ theta - data, t)
    b.minimize(t)
    return b.build()


def quadratic(rng, n):
    """A singular quadratic cost over four LMIs, as in method="kkt"."""
    b, theta, R, data, (Q, F) = least_squares(rng, n)
    b.psd(10 * np.eye(n) - Q)
    b.psd(10 * np.eye(n) - F)
    b.minimize(-(data @ R) @ theta, quadratic=(theta, R.T @ R))
    return b.build()


def space(rng, n):
    """A linear cost over the equivalent weights of a plant with one input, as in bounds and select."""
    V, A = np.linalg.qr(rng.normal(size=(n, n)))[0][:, 1:], rng.normal(size=(n, n)) / math.sqrt(n)
    dF = V @ smat(np.eye(n * (n - 1) // 2)) @ V.T
    b, (Q, F) = Builder(), weights(rng, n, 2 * n)
    v = b.variable(len(dF))
    b.psd(Q - v.combine(A.T @ dF + dF @ A))
    b.psd(F + v.combine(dF))
    b.minimize(np.trace(dF - A.T @ dF - dF @ A, axis1=1, axis2=2) @ v)
    return b.build()


def chain(rng, n):
    """10n small LMIs that each touch their neighbour: sparse, and unlike anything the toolbox emits."""
    b, basis = Builder(), smat(np.eye(10))
    blocks = [b.variable(10) for _ in range(10 * n)]
    previous = np.zeros((4, 4))
    for block in blocks:
        b.psd(block.combine(basis) - previous / 2 - weights(rng, 4, 2)[0])
        previous = block.combine(basis)
    b.minimize(sum(svec(np.eye(4)) @ block for block in blocks))
    return b.build()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--states", type=int, nargs="+", default=[3, 5, 10, 15, 20, 30])
    parser.add_argument(
        "--solvers", nargs="+", default=[b.name for b in backends(specialised=True) if b.available]
    )
    parser.add_argument("--time-limit", type=float, default=60)
    arguments = parser.parse_args()
    solvers = [name.lower() for name in arguments.solvers]

    headings = ["Problem", "States", "Variables", *(f"{name}, ms" for name in solvers)]
    headings += ["Own, ms", "Automatic", "Over fastest"]
    print("|", " | ".join(headings), "|\n|" + "---|" * len(headings))
    for family in (fit, space, quadratic, chain):
        for n in arguments.states:
            if family is chain and n > 10:
                continue
            problem = family(np.random.default_rng(n), n)
            study = compare(
                problem, solvers=solvers, repeats=5 if n <= 10 else 1, time_limit=arguments.time_limit
            )
            rows = {row["solver"]: row for row in study}
            total = {name: row["solver_seconds"] + row["own_seconds"] for name, row in rows.items()}
            cells = [
                milliseconds(total[name]) + ("" if row["status"] == "optimal" else f" ({row['status']})")
                if row["solves"]
                else "-"
                for name, row in rows.items()
            ]
            # With no time to spend, the first choice is the only one tried.
            choice = solve(problem, time_limit=1e-9).solver
            fastest = min(
                (total[name] for name in rows if rows[name]["status"] == "optimal"), default=math.nan
            )
            own = milliseconds(rows[choice]["own_seconds"]) if choice in rows else "-"
            cells += [own, choice, f"{total.get(choice, math.nan) / fastest:.1f}"]
            print(f"| {family.__name__} | {n} | {len(problem.c)} |", " | ".join(cells), "|", flush=True)


def milliseconds(seconds):
    return f"{1000 * seconds:,.{1 if seconds < 0.01 else 0}f}"


if __name__ == "__main__":
    main()

"""Clarabel: a sparse interior-point solver, and the one that every installation has."""

import math
import os
import time
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ilq_solvers import Answer, Backend, Cones, ConicProblem, Status, hookimpl

STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
}

_FIRST_PROCESS = os.getpid()


class Clarabel(Backend):
    """Clarabel stores the upper triangle by columns, so only the order of the rows differs from ours."""

    name = "clarabel"
    remedy = "install it with: pip install clarabel"
    quadratic = True
    option_names: ClassVar = {
        "tolerance": ("tol_feas", "tol_gap_abs", "tol_gap_rel", "tol_infeas_rel"),
        "time_limit": ("time_limit",),
        "verbose": ("verbose",),
        "max_iterations": ("max_iter",),
    }

    retries = (
        # The default regularisation, 1e-8, stalls it along directions that the data barely see.
        {"static_regularization_constant": 1e-12},
        # Shorter steps keep the iterates central, which helps where the feasible set is thin.
        {"static_regularization_constant": 1e-10, "max_step_fraction": 0.9},
    )

    def version(self) -> str:
        import clarabel

        return str(clarabel.__version__)

    def check_options(self, options: Mapping[str, Any]) -> None:
        import clarabel

        # Some values are checked only when a solver is made.
        one = sparse.csc_array([[1.0]])
        clarabel.DefaultSolver(one, [0.0], one, [1.0], [clarabel.NonnegativeConeT(1)], _settings(options))

    def estimate(self, problem: ConicProblem) -> float:
        # Fitted to timings like those of benchmarks/solvers.py. Each PSD cone is a dense block to factor.
        blocks, entries = [n * (n + 1) / 2 for n in problem.cones.psd], problem.nonzeros
        factoring = sum(7e-7 * k**2 + 1e-10 * k**3 for k in blocks)
        return 1e-3 + 1e-5 * len(problem.b) + factoring + entries * (3e-7 + 1e-8 * math.sqrt(entries))

    def solve(self, problem: ConicProblem, options: dict[str, Any]) -> Answer:
        import clarabel

        make = {
            "zero": clarabel.ZeroConeT,
            "nonneg": clarabel.NonnegativeConeT,
            "soc": clarabel.SecondOrderConeT,
            "psd": clarabel.PSDTriangleConeT,
        }
        cones = [make[kind](size) for kind, size, _ in problem.cones.blocks()]
        place = _places(problem.cones)
        A = sparse.csc_array(
            (problem.A.data.copy(), place[problem.A.indices], problem.A.indptr), problem.A.shape
        )
        A.sort_indices()
        b = np.empty(len(place))
        b[place] = problem.b
        P = _no_cost(len(problem.c)) if problem.P is None else problem.P
        settings = _settings(options)

        start = time.perf_counter()
        result = clarabel.DefaultSolver(P, problem.c, A, b, cones, settings).solve()
        seconds = time.perf_counter() - start

        native, z = str(result.status), np.array(result.z)[place]
        return Answer(STATUS.get(native, Status.FAILED), native, result.x, z, result.iterations, seconds)


def _settings(options: Mapping[str, Any]) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # With the decomposition, Clarabel calls a wrong answer to SDPLIB's control1 solved.
    settings.chordal_decomposition_enable = False
    # Its pool of threads is started once for a process, and a forked child waits for that pool for ever.
    # So we start none unless asked, and never count on one in a fork.
    settings.max_threads = 1
    for name, value in options.items():
        setattr(settings, name, value)
    if os.getpid() != _FIRST_PROCESS:
        settings.max_threads = 1
    return settings


@lru_cache(maxsize=32)
def _places(cones: Cones) -> NDArray[np.int32]:
    """Return Clarabel's row for each of ours."""
    place = np.arange(cones.rows, dtype=np.int32)
    for kind, order, rows in cones.blocks():
        if kind == "psd":
            i, j = np.triu_indices(order)
            place[rows] = rows.start + j * (j + 1) // 2 + i
    return place


@lru_cache(maxsize=32)
def _no_cost(size: int) -> Any:
    return sparse.csc_array((size, size))


@hookimpl
def ilq_backends() -> list[Backend]:
    """Offer Clarabel."""
    return [Clarabel()]

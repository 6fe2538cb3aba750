"""The published suite on every back end, and proof that it catches a faulty one."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from ilq_plugins.clarabel import Clarabel
from ilq_solvers import (
    BackendError,
    Cones,
    ConicProblem,
    check_solver,
    conformance,
    register,
    solve,
    unregister,
)


@pytest.fixture(params=["clarabel", "cvxopt", "mosek", "scs"])
def backend(request):
    try:
        return check_solver(request.param)
    except BackendError as error:
        pytest.skip(str(error))


@pytest.fixture
def variant():
    """Register Clarabel under another name, with some attributes changed."""

    def make(**attributes):
        register(type("Variant", (Clarabel,), {"name": "variant", "retries": (), **attributes})())
        return "variant"

    yield make
    unregister("variant")


def large_lmi():
    rng = np.random.default_rng(0)
    A, identity = rng.normal(size=(55, 20)), np.eye(10)[np.triu_indices(10)]
    return ConicProblem(-A.T @ identity, A, identity, Cones(psd=(10,)))


@pytest.mark.parametrize("case", conformance.CASES)
def test_conformance(backend, case):
    conformance.check(backend, case)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-9}])
def test_a_limit_stops_the_solver_and_is_not_success(backend, limit):
    stopped, whole = solve(large_lmi(), backend, **limit), solve(large_lmi(), backend)
    assert whole.status == "optimal"
    assert stopped.status == "failed"
    assert stopped.iterations < whole.iterations
    assert stopped.message


def test_tolerance_reaches_the_solver(backend):
    rough, fine = (solve(large_lmi(), backend, tolerance=tolerance) for tolerance in (1e-2, 1e-9))
    assert rough.iterations < fine.iterations
    assert fine.gap < 1e-7


def test_silent_unless_verbose(backend):
    # In a process of its own, since compiled solvers buffer their output.
    script = (
        "from ilq_solvers import *; p = ConicProblem([1], [[-1]], [0], Cones(nonneg=1));"
        f"solve(p, {backend!r}); print('mark', flush=True); solve(p, {backend!r}, verbose=True)"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    before, after = output.split("mark\n")
    assert before == ""
    assert after.strip()


@pytest.mark.parametrize(
    "declared",
    [
        {"quadratic": False},
        {"needs_full_rank": True},
        {"cones": ("nonneg", "soc", "psd")},
        {"cones": ("zero", "nonneg", "psd")},
    ],
    ids=str,
)
def test_a_back_end_gets_only_what_it_declares(variant, declared):
    def strict(self, problem, options):
        assert {kind for kind, _, _ in problem.cones.blocks()} <= set(self.cones)
        assert self.quadratic or problem.P is None
        if self.needs_full_rank:
            A = problem.A.toarray()
            stacked = A if problem.P is None else np.vstack([A, problem.P.toarray()])
            assert np.linalg.matrix_rank(stacked) == len(problem.c)
            assert (
                not problem.cones.zero or np.linalg.matrix_rank(A[: problem.cones.zero]) == problem.cones.zero
            )
        return Clarabel.solve(self, problem, options)

    conformance.check(variant(solve=strict, **declared))


def test_a_cone_that_cannot_be_rewritten_is_refused(variant):
    with pytest.raises(BackendError, match="psd cones; name another"):
        solve(large_lmi(), variant(cones=("zero", "nonneg", "soc")))


def flipped_equalities(self, problem, options):
    answer = Clarabel.solve(self, problem, options)
    return replace(answer, z=np.where(np.arange(len(problem.b)) < problem.cones.zero, -answer.z, answer.z))


def wrong_triangle(self, problem, options):
    order = np.arange(len(problem.b))
    for kind, n, rows in problem.cones.blocks():
        if kind == "psd":
            j, i = np.tril_indices(n)
            order[rows] = rows.start + i * n - i * (i + 1) // 2 + j
    shuffled = replace(problem, A=problem.A.toarray()[order], b=problem.b[order])
    answer = Clarabel.solve(self, shuffled, options)
    return replace(answer, z=answer.z[np.argsort(order)])


def ignored_quadratic(self, problem, options):
    return Clarabel.solve(self, replace(problem, P=None), options)


@pytest.mark.parametrize(
    ("fault", "caught", "spared"),
    [(flipped_equalities, "lp", "sdp"), (wrong_triangle, "sdp", "socp"), (ignored_quadratic, "qp", "mixed")],
)
def test_the_suite_catches_a_faulty_translation(variant, fault, caught, spared):
    name = variant(solve=fault)
    conformance.check(name, spared)
    with pytest.raises(AssertionError, match=f"{caught}: the status should be optimal"):
        conformance.check(name, caught)

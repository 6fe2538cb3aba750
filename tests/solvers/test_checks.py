"""No status reaches the caller unless the problem bears it out."""

import csv
import math

import numpy as np
import pytest

from ilq_solvers import (
    Answer,
    Backend,
    Builder,
    Cones,
    ConicProblem,
    Status,
    read_sdpa,
    register,
    smat,
    solve,
    svec,
    unregister,
)

# Minimise x₁ + 2x₂ over x₁ ≥ 1, x₂ ≥ 1: the solution is x = (1, 1) with z = (1, 2).
CORNER = ConicProblem([1, 2], -np.eye(2), [-1, -1], Cones(nonneg=2))
SDPLIB = "control1 control2 hinf1 hinf2 hinf4 truss1 truss2 truss3 truss4 theta1 qap5 infp1 infd1"


@pytest.fixture
def told():
    """Solve with a back end that gives a prepared answer, or raises a prepared exception."""

    def run(problem, outcome, **options):
        class Liar(Backend):
            name = "liar"

            def version(self):
                return "1"

            def solve(self, problem, options):
                if isinstance(outcome, BaseException):
                    raise outcome
                return outcome

        register(Liar())
        return solve(problem, "liar", **options)

    yield run
    unregister("liar")


@pytest.mark.parametrize(
    ("x", "z", "status"),
    [
        ([1, 1], [1, 2], "optimal"),
        ([1, 1 + 1e-4], [1, 2], "inaccurate"),
        ([1, 2], [1, 2], "failed"),  # Feasible, but not the minimum.
        ([3, 0], [1, 2], "failed"),  # The right cost, but infeasible.
        ([1, 1], [2, 1], "failed"),  # No gap, but not stationary.
        ([1, 1], None, "failed"),
        ([1, math.nan], [1, 2], "failed"),
        ([1, 1, 1], [1, 2], "failed"),
    ],
)
def test_a_claim_of_optimality_is_checked(told, x, z, status):
    solution = told(CORNER, Answer(Status.OPTIMAL, "fine", x, z))
    assert solution.status == status
    assert bool(solution.message) == (status != "optimal")


def test_multipliers_outside_the_dual_cone_prove_nothing(told):
    # x = 2 is the maximum over 1 ≤ x ≤ 2, and stationary with a negative multiplier.
    problem = ConicProblem([1], [[-1], [1]], [-1, 2], Cones(nonneg=2))
    assert told(problem, Answer(Status.OPTIMAL, "fine", [2], [0, -1])).status == "failed"


def test_a_loose_bound_excuses_no_other_constraint(told):
    problem = ConicProblem([0], [[-1], [1]], [-1, 1e12], Cones(nonneg=2))
    assert told(problem, Answer(Status.OPTIMAL, "fine", [0], [0, 0])).status == "failed"


def test_a_stall_in_a_flat_valley_is_not_optimal(told):
    # Over 0 ≤ x ≤ 1e4 the least cost is -1e-3. At this x the residuals are tiny, and their effects cancel.
    problem = ConicProblem([1e-7, -1e-7], np.r_[-np.eye(2), np.eye(2)], [0, 0, 1e4, 1e4], Cones(nonneg=4))
    assert told(problem, Answer(Status.OPTIMAL, "fine", [4e3, 4e3], np.zeros(4))).status == "inaccurate"


def test_a_failure_keeps_its_iterate(told):
    solution = told(CORNER, Answer(Status.FAILED, "stalled", [5, 5], [1, 1]))
    assert (solution.status, solution.native_status, solution.objective) == ("failed", "stalled", 15)
    assert solution.x.tolist() == [5, 5]


@pytest.mark.parametrize("claim", [Status.INFEASIBLE, Status.UNBOUNDED])
@pytest.mark.parametrize("ray", [None, [0, 0], [1, 1], [-1, -1], [1, -1]])
def test_a_false_certificate_is_a_failure(told, claim, ray):
    solution = told(CORNER, Answer(claim, "sure", ray, ray), tolerance=0.1)
    assert solution.status == "failed"
    assert solution.x is None
    assert "certificate" in solution.message


def test_small_units_do_not_pass_for_a_certificate(told):
    far_bound = ConicProblem([-1], [[1e-10], [-1]], [1, 0], Cones(nonneg=2))
    assert told(far_bound, Answer(Status.UNBOUNDED, "sure", x=[1])).status == "failed"
    far_point = ConicProblem([1], [[-1e-10], [-1]], [-1, 0], Cones(nonneg=2))
    assert told(far_point, Answer(Status.INFEASIBLE, "sure", z=[1, 0])).status == "failed"


def test_a_panic_is_a_failure_but_ctrl_c_is_not(told):
    class Panic(BaseException):
        pass

    solution = told(CORNER, Panic("eigenvalues"))
    assert solution.status == "failed"
    assert "Panic: eigenvalues" in solution.message
    with pytest.raises(KeyboardInterrupt):
        told(CORNER, KeyboardInterrupt())


def test_certificates_have_the_documented_scale(solver):
    rng = np.random.default_rng(1)
    A, identity = rng.normal(size=(6, 2)), svec(np.eye(3))
    traceless = A - np.outer(identity, identity @ A) / 3
    solution = solve(ConicProblem([0, 0], traceless, -identity, Cones(psd=(3,))), solver)
    z = solution.certificate
    assert (solution.status, solution.objective, solution.x) == ("infeasible", math.inf, None)
    np.testing.assert_allclose([*(traceless.T @ z), -identity @ z], [0, 0, -1], atol=1e-8)
    assert np.linalg.eigvalsh(smat(z))[0] > -1e-12

    A[:, 0] = -identity
    solution = solve(ConicProblem([-2, 1], A, identity, Cones(psd=(3,))), solver)
    d = solution.certificate
    assert (solution.status, solution.objective, solution.x) == ("unbounded", -math.inf, None)
    assert d @ [-2, 1] == pytest.approx(-1)
    assert np.linalg.eigvalsh(smat(-A @ d))[0] > -1e-8


@pytest.mark.parametrize("tolerance", [1e-8, 1e-5])
def test_a_distant_optimum_is_not_called_unbounded(solver, tolerance):
    # [[1, εx], [εx, x]] ⪰ 0 holds up to x = 1/ε².
    b = Builder()
    x = b.variable()
    b.psd(np.diag([1.0, 0.0]) + x * np.array([[0, 1e-3], [1e-3, 1]]))
    b.minimize(-x)
    solution = solve(b.build(), solver, tolerance=tolerance)
    assert solution.status not in ("unbounded", "infeasible")
    assert solution.status != "optimal" or solution.objective == pytest.approx(-1e6, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-2, 1, 1e2, 1e4])
def test_a_quadratic_cost_is_solved_at_any_scale(solver, scale):
    target = np.random.default_rng(2).normal(size=10)
    values, vectors = np.linalg.eigh(smat(target))
    nearest = svec((vectors * values.clip(0)) @ vectors.T)
    problem = ConicProblem(
        -(scale**2) * target, -np.eye(10), np.zeros(10), Cones(psd=(4,)), scale**2 * np.eye(10)
    )
    solution = solve(problem, solver)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(-(scale**2) * (nearest @ nearest) / 2, rel=1e-6, abs=1e-7)


def test_a_retry_is_on_record_and_spares_the_callers_options():
    calls = []

    class Shy(Backend):
        name = "shy"
        retries = ({"effort": 2},)

        def version(self):
            return "1"

        def check_options(self, options):
            pass

        def solve(self, problem, options):
            calls.append(options)
            return Answer(Status.OPTIMAL, "fine", [1, 1] if options.get("effort") == 2 else [4, 4], [1, 2], 3)

    register(Shy())
    try:
        retried, held = solve(CORNER, "shy"), solve(CORNER, "shy", effort=1)
    finally:
        unregister("shy")
    assert (retried.status, retried.iterations, retried.message) == ("optimal", 6, "retried with effort=2")
    assert held.status == "failed"
    assert calls == [{}, {"effort": 2}, {"effort": 1}]


@pytest.mark.parametrize("name", SDPLIB.split())
def test_sdplib(data, solver, name):
    with open(data / "sdplib" / "optima.tsv") as table:
        published = dict(csv.reader(table, delimiter="\t"))[name]
    solution = solve(read_sdpa(data / "sdplib" / f"{name}.dat-s"), solver)
    if published in ("infeasible", "unbounded"):
        assert solution.status == published
    elif not (name.startswith("hinf") and solution.status in ("inaccurate", "failed")):
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(float(published), rel=1e-4)


def test_clarabels_wrong_answer_to_control1_is_caught(data):
    solution = solve(
        read_sdpa(data / "sdplib" / "control1.dat-s"), "clarabel", chordal_decomposition_enable=True
    )
    assert solution.status != "optimal" or solution.objective == pytest.approx(17.78463, rel=1e-4)

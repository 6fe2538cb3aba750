"""Our SDPA files, as another program finds them."""

import math
import re
import shutil
import subprocess

import numpy as np
import pytest

from cases import INTEGRATOR, A, B, F, Q, T
from ilq import ilq_exist, ilq_fit, ilq_forward, ilq_space
from ilq_solvers import Cones, ConicProblem, _run, conformance, read_sdpa, solve, write_sdpa

needs_csdp = pytest.mark.skipif(not shutil.which("csdp"), reason="needs CSDP (Debian's coinor-csdp)")


def with_unused(cost, bound=2.0, **more):
    """Minimise x₁ + 3x₃ + cost·x₂ with 1 ≤ x₁ ≤ bound and x₃ ≥ 4. Nothing constrains x₂."""
    return ConicProblem(
        [1, cost, 3], [[-1, 0, 0], [1, 0, 0], [0, 0, -1]], [-1, bound, -4], Cones(0, 3), **more
    )


UNUSED = {
    "no cost": (with_unused(0), 13),
    "offset": (with_unused(0, offset=-5), 8),
    "beside a quadratic cost": (with_unused(0, P=np.diag([2, 0, 0])), 14),
    "in the quadratic cost alone": (with_unused(-2, P=np.diag([0, 2, 0])), 12),
    "positive cost": (with_unused(2), -math.inf),
    "negative cost": (with_unused(-2), -math.inf),
    "infeasible": (with_unused(0, bound=0), math.inf),
    "no rows": (ConicProblem([0, 0], np.zeros((0, 2)), [], Cones()), 0),
    "constant matrix": (ConicProblem([0], np.zeros((3, 1)), [1, 0, 1], Cones(psd=(2,))), 0),
    "nothing": (ConicProblem([], np.zeros((0, 0)), [], Cones()), 0),
}
# Its dual is infeasible too, so CSDP may report either.
INFEASIBLE_WITH_DESCENT = with_unused(2, bound=0), math.inf


def value_by_csdp(problem, folder):
    """CSDP takes our problem as its dual, and reports infeasibility on either side in its exit code."""
    write_sdpa(problem, folder / "p.dat-s")
    done = subprocess.run(["csdp", "p.dat-s"], cwd=folder, capture_output=True, text=True, timeout=120)
    if done.returncode in (1, 2):
        return -math.inf if done.returncode == 1 else math.inf
    assert done.returncode in (0, 3), done.stdout  # solved, or solved to reduced accuracy
    return float(re.search(r"Dual objective value: (\S+)", done.stdout)[1])


@pytest.mark.parametrize(
    ("problem", "value"),
    [*UNUSED.values(), INFEASIBLE_WITH_DESCENT],
    ids=[*UNUSED, "infeasible with descent"],
)
def test_every_variable_has_an_entry_and_keeps_its_place(tmp_path, problem, value):
    write_sdpa(problem, tmp_path / "p.dat-s")
    again = read_sdpa(tmp_path / "p.dat-s")
    assert again.A.toarray().any(axis=0).all()
    np.testing.assert_array_equal(again.c[: len(problem.c)], problem.c)
    solution = solve(again, "clarabel")
    assert solution.objective == pytest.approx(value, abs=1e-5)
    if math.isfinite(value) and len(problem.c) == 3:
        np.testing.assert_allclose(solution.x[[0, 2]], [1, 4], atol=1e-5)


@needs_csdp
@pytest.mark.parametrize("name", UNUSED)
def test_csdp_takes_an_unused_variable(tmp_path, name):
    problem, value = UNUSED[name]
    assert value_by_csdp(problem, tmp_path) == pytest.approx(value, abs=1e-5)


@needs_csdp
@pytest.mark.parametrize("name", conformance.CASES)
def test_csdp_finds_the_known_optimum(tmp_path, name):
    truth = conformance._CASES[name]()
    assert value_by_csdp(truth.problem, tmp_path) == pytest.approx(truth.objective, abs=1e-4)


@needs_csdp
@pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
def test_csdp_agrees_on_what_the_toolbox_emits(tmp_path, monkeypatch):
    emitted, run = {}, _run.Runner.run

    def record(runner, problem):
        solution = run(runner, problem)
        emitted.setdefault((problem.name, problem.cones), (problem, solution))
        return solution

    monkeypatch.setattr(_run.Runner, "run", record)
    monkeypatch.setenv("ILQ_SOLVER", "clarabel")
    K = ilq_forward(A, B, Q, F, T).K
    ilq_exist(*INTEGRATOR, [1, 1])
    ilq_exist(A, B, K, T, method="algebraic")
    for method in ("convex", "kkt"):
        ilq_fit(A, B, K + 0.01 * np.random.default_rng(0).normal(size=K.shape), T, method=method)
    for space in ilq_space(A, B, K, T), ilq_space(*INTEGRATOR, [1, 2], N="free"):
        space.bounds()
        for criterion in ("min_norm", "max_eig", "cond", "trace", "sparse", "min_cross"):
            space.select(criterion)
        space.select("nearest", target=3 * np.eye(len(space.select().Q)))
    assert {"convex fit", "static QP", "range of an entry", "select cond"} <= {name for name, _ in emitted}
    for key, (problem, solution) in emitted.items():
        assert value_by_csdp(problem, tmp_path) == pytest.approx(solution.objective, rel=1e-3, abs=1e-4), key

"""The back end "native": right on least squares under LMIs, and plain about all else."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cases import A, B, F, Q, T, reference_gain
from ilq import ilq_fit
from ilq_solvers import (
    BackendError,
    Builder,
    ConicProblem,
    OptionError,
    attempts,
    backends,
    compare,
    conformance,
    smat,
    solve,
    svec,
)


def least_squares(seed, shift=0.0, bound_first=False):
    """A random problem, whose origin is infeasible if it is shifted."""
    random, builder = np.random.default_rng(seed), Builder("random")
    if bound_first:
        t, x = builder.variable(), builder.variable(8)
    else:
        x, t = builder.variable(8), builder.variable()
    builder.norm_le(random.normal(size=(12, 8)) @ x - 5 * random.normal(size=12), 2 * t + 1)
    for count, order in ((8, 4), (3, 2)):
        stack = random.normal(size=(count, order, order))
        builder.psd((x - shift)[:count].combine(stack + stack.mT) + np.eye(order))
    builder.minimize(3 * t + 0.5)
    return builder.build()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("shift", "bound_first"), [(0, False), (0, True), (4, False), (-100, True)])
def test_it_agrees_with_a_general_solver(seed, shift, bound_first, solver):
    problem = least_squares(seed, shift, bound_first)
    ours, theirs = solve(problem, "native"), solve(problem, solver)
    assert ours.status == "optimal"
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.x == pytest.approx(theirs.x, abs=2e-3 * np.abs(theirs.x).max())


@pytest.mark.parametrize("order", [1, 3, 7])
def test_the_nearest_semidefinite_matrix_is_an_eigenvalue_clipping(order):
    G, builder = np.random.default_rng(order).normal(size=(order, order)), Builder()
    values, vectors = np.linalg.eigh(target := G + G.T - np.eye(order))
    x, t = builder.variable(len(svec(target))), builder.variable()
    builder.norm_le(x - svec(target), t)
    builder.psd(x.combine(smat(np.eye(len(x)))))
    builder.minimize(t)
    found = solve(builder.build(), "native", absolute_gap=1e-13)
    assert found.objective == pytest.approx(np.linalg.norm(values.clip(max=0)), abs=1e-12)
    assert smat(x.value(found)) == pytest.approx(vectors * values.clip(0) @ vectors.T, abs=1e-6)


def test_with_no_inequality_it_is_plain_least_squares():
    (R, c), builder = np.split(np.random.default_rng(0).normal(size=(9, 5)), [4], axis=1), Builder()
    x, t = builder.variable(4), builder.variable()
    builder.norm_le(R @ x - c[:, 0], t)
    builder.minimize(t)
    found = solve(builder.build(), "native")
    assert found.status == "optimal"
    assert x.value(found) == pytest.approx(np.linalg.lstsq(R, c[:, 0])[0], abs=1e-13)


@pytest.mark.parametrize(
    ("gap", "statuses"), [(1.0, {"infeasible"}), (0.0, {"failed", "optimal", "inaccurate"})]
)
def test_a_set_with_no_interior_gets_no_wrong_answer(gap, statuses):
    builder = Builder()
    x, t = builder.variable(), builder.variable()
    builder.norm_le(x - 3, t)
    builder.psd(x * np.diag([1.0, -1.0]) - gap * np.eye(2))
    builder.minimize(t)
    found = solve(builder.build(), "native")
    assert found.status in statuses
    assert found.status != "optimal" or found.objective == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("case", conformance.CASES)
def test_it_declines_every_other_problem(case):
    with pytest.raises(BackendError, match=r"only least squares.*name another"):
        conformance.check("native", case)


def test_a_bound_that_does_more_than_bound_is_declined():
    problem = least_squares(0)
    for row, column in ((3, -1), (0, 2), (-1, -1)):
        changed = problem.A.toarray()
        changed[row, column] = 1.0
        with pytest.raises(BackendError, match="only least squares"):
            solve(replace(problem, A=changed), "native")
        assert "native" not in {tried.solution.solver for tried in attempts(replace(problem, A=changed))}


def test_it_is_listed_and_compared_only_when_asked_for():
    assert "native" not in [info.name for info in backends()]
    assert [info.available for info in backends(specialised=True) if info.name == "native"] == [True]
    assert "native" not in [row["solver"] for row in compare(least_squares(0))]
    assert [row["status"] for row in compare(least_squares(0), solvers="native")] == ["optimal"]


def test_options(capsys):
    problem = least_squares(0)
    rough, fine = (solve(problem, "native", tolerance=tolerance) for tolerance in (1e-3, 1e-10))
    assert rough.iterations < fine.iterations
    assert solve(problem, "native", max_iterations=2).iterations == 2
    assert solve(problem, "native", time_limit=1e-9).native_status == "time limit"
    assert not capsys.readouterr().out
    logged = solve(problem, "native", verbose=True)
    assert len(capsys.readouterr().out.splitlines()) == logged.iterations + 1
    for wrong in ({"max_iter": 3}, {"relative_gap": -1}):
        with pytest.raises(OptionError, match="refuses"):
            solve(problem, "native", **wrong)


def test_a_problem_held_in_blocks_is_the_one_that_its_matrix_states():
    K = reference_gain(A, B, Q * 0, F, T) + 0.05 * np.random.default_rng(0).normal(size=(2, 3, len(T)))
    held, found = ilq_fit(A, B, K, T, solver="native").solves[0]
    count = held.nonzeros
    assert type(held) is ConicProblem and isinstance(held.A, sparse.csc_array) and held.P is None
    assert count == held.A.nnz and not held.A.data.flags.writeable
    assert found.status == "optimal"
    assert np.abs(held.c + held.A.T @ found.z).max() < 1e-7
    assert -held.b @ found.z == pytest.approx(found.objective, abs=1e-7)
    for plain in (replace(held, name="copy"), pickle.loads(pickle.dumps(held))):
        assert solve(plain, "native").objective == pytest.approx(found.objective, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_more_unknowns_than_equations(seed):
    random, builder = np.random.default_rng(seed), Builder()
    x, t = builder.variable(5), builder.variable()
    builder.norm_le(random.normal(size=(2, 5)) @ x - random.normal(size=2), t)
    builder.minimize(t)
    found = solve(builder.build(), "native")
    assert found.status == "optimal" and found.objective < 1e-6

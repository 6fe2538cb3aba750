"""Every conic problem goes to a back end: the start at any size, and with polish=False each step too."""

import numpy as np
import pytest

import ilq_solvers
from cases import AXES, INTEGRATOR, definite, random_plant, reference_gain, relative
from ilq import InputError, SolverError, ilq_compare, ilq_exist, ilq_fit, ilq_learn, ilq_simulate, ilq_space
from ilq._cli.main import main
from ilq_plugins.clarabel import Clarabel
from ilq_plugins.native import Native

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")


def observed(n, m, noise, axis="continuous", rank=None, seed=0):
    random, (t, dt) = np.random.default_rng(seed), AXES[axis]
    A, B = random_plant(random, n, m)
    K = reference_gain(A, B, definite(random, n, rank), definite(random, n, rank), t, dt=dt)
    return {"A": A, "B": B, "K": K + noise * K.std() * random.normal(size=K.shape), "t": t, "dt": dt}


@pytest.fixture
def calls(monkeypatch):
    """The name of each problem that reaches the native back end."""
    seen, solve = [], Native.solve
    monkeypatch.setattr(
        Native, "solve", lambda self, p, options: seen.append(p.name) or solve(self, p, options)
    )
    return seen


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_large_start_is_on_record_and_clarabel_reproduces_it(noise):
    problem, first = ilq_fit(**observed(12, 3, noise)).solves[0]
    again = ilq_solvers.solve(problem, "clarabel")
    assert (first.solver, first.status, again.status) == ("native", "optimal", "optimal")
    assert again.objective == pytest.approx(first.objective, rel=1e-5, abs=2e-8)


def test_a_back_end_that_bids_like_a_licensed_mosek_gets_the_start_at_any_size():
    class Licensed(Clarabel):
        name = "licensed"

        def estimate(self, problem):
            return 0.0

    ilq_solvers.register(Licensed())
    try:
        assert {solve.solution.solver for solve in ilq_fit(**observed(12, 3, 0)).solves} == {"licensed"}
    finally:
        ilq_solvers.unregister("licensed")


@pytest.mark.parametrize("axis", AXES)
def test_unpolished_steps_on_the_boundary_are_all_the_named_solvers(axis, solver, calls):
    given = observed(4, 2, 0.1, axis, rank=1)
    own = ilq_fit(**given, solver=solver, polish=False)
    assert not calls
    assert {solve.solution.solver for solve in own.solves} == {solver}
    assert "Gauss-Newton step" in [solve.problem.name for solve in own.solves]
    polished = ilq_fit(**given, solver=solver)
    assert "Gauss-Newton step" in calls
    assert [solve.problem.name for solve in polished.solves] == ["convex fit"]
    assert np.linalg.eigvalsh(polished.Q)[0] < 1e-6
    assert own.converged and relative(own.K, polished.K) < 1e-4


def test_no_routine_or_method_polishes_when_told_not_to(solver, calls):
    given, options = observed(3, 1, 0), {"solver": solver, "polish": False}
    assert ilq_exist(**given, **options).residual < 1e-7
    assert ilq_exist(**given, **options, method="algebraic").exists
    assert ilq_exist(*INTEGRATOR, [1, 1], **options).exists is False
    space = ilq_space(*INTEGRATOR, [1, 1.73], digits=3, **options)
    assert space.contains(np.eye(2)) and space.bounds().upper.Q[1, 1] > 1
    assert space.select("nearest", target=np.eye(2)).Q == pytest.approx(np.eye(2), abs=0.03)
    assert ilq_fit(**given, **options, method="kkt").residual < 1e-3
    motion = ilq_simulate(*(given[name] for name in "ABKt"), np.eye(3))
    noisy = motion.x + 1e-4 * np.random.default_rng(0).normal(size=motion.x.shape)
    fit = ilq_learn(given["A"], given["B"], noisy, motion.t, **options)
    assert fit.converged and relative(fit.K, given["K"]) < 0.1
    assert len(fit.bootstrap(2, seed=0)) == 2
    assert not calls


def test_a_starved_solver_is_not_rescued_and_refutes_nothing():
    options = {"solver": "clarabel", "solver_options": {"max_iterations": 6}, "polish": False}
    for seed in range(5):
        assert ilq_exist(**observed(4, 2, 0, rank=1, seed=seed), **options).exists is not False


def test_native_by_name_fits_and_says_what_it_cannot_do():
    fit = ilq_fit(**observed(3, 1, 0.01), solver="Native")
    assert fit.converged and [solve.solution.solver for solve in fit.solves] == ["native"]
    assert "Best fit" in str(fit)
    with pytest.raises(SolverError, match=r"'native' cannot take the problem .*name another"):
        fit.space.bounds()


def test_a_study_shows_what_each_solver_does_by_itself(solver):
    given = observed(3, 2, 0.1, rank=1)
    assert "native" not in [row["solver"] for row in ilq_compare("fit", given)]
    polished, own = (
        ilq_compare("fit", given, solvers=["native", solver], polish=flag) for flag in (True, False)
    )
    assert [row["solves"] for row in polished] == [1, 1]
    for row, fit in zip(own, own.results, strict=True):
        assert row["solves"] == len(fit.solves) > 2
        assert row["residual"] == pytest.approx(polished.rows[0]["residual"], rel=1e-6)


def test_the_command_takes_both(tmp_path, capsys, calls):
    np.savez(file := str(tmp_path / "data.npz"), **observed(3, 2, 0.1))
    assert main(["fit", file, "--solver", "clarabel", "--no-polish"]) == 0
    assert main(["compare", file, "--solvers", "clarabel", "--no-polish"]) == 0
    assert not calls
    assert main(["fit", file, "--solver", "native"]) == 0
    for words in ([], ["--all"]):
        capsys.readouterr()
        assert main(["solvers", *words]) == 0
        assert ("native" in capsys.readouterr().out) == bool(words)


@pytest.mark.parametrize("polish", ["no", None, 2])
def test_polish_is_true_or_false(polish):
    with pytest.raises(InputError, match="polish must be True or False"):
        ilq_fit(*INTEGRATOR, [1, 2], polish=polish)
    with pytest.raises(InputError, match="polish must be True or False"):
        ilq_compare("fit", (*INTEGRATOR, [1, 2]), polish=polish)

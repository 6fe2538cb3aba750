"""Finding, naming and choosing back ends, and their options."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

from ilq_solvers import (
    Backend,
    BackendError,
    Cones,
    ConicProblem,
    OptionError,
    attempts,
    backends,
    check_solver,
    register,
    solve,
    svec,
    unregister,
)

SMALL = ConicProblem([1], [[-1]], [-2], Cones(nonneg=1))


class Crashing(Backend):
    name = "Crashing"

    def version(self):
        return "0.1"

    def estimate(self, problem):
        return -1.0

    def solve(self, problem, options):
        raise MemoryError("out of room")


@pytest.fixture(autouse=True)
def no_preset(monkeypatch):
    monkeypatch.delenv("ILQ_SOLVER", raising=False)


@pytest.fixture
def crashing():
    register(Crashing())
    yield
    unregister("crashing")


def run(script, folder=""):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_is_light_and_naming_imports_one_solver():
    script = """
        import sys, ilq_solvers
        heavy = "clarabel cvxopt mosek scs tqdm scipy.optimize scipy.stats matplotlib ilq".split()
        print([name for name in heavy if name in sys.modules])
        ilq_solvers.check_solver("clarabel")
        print([name for name in heavy if name in sys.modules])
    """
    assert run(script).splitlines() == ["[]", "['clarabel']"]


def test_a_missing_solver_stops_no_other_and_says_how_to_get_it():
    script = """
        import sys
        sys.modules["cvxopt"] = sys.modules["mosek"] = None
        from ilq_solvers import *
        print(solve(ConicProblem([1], [[-1]], [-2], Cones(nonneg=1))).solver)
        try:
            check_solver("cvxopt")
        except BackendError as error:
            print(error)
    """
    chosen, error = run(script).splitlines()
    assert chosen == "clarabel"
    assert "pip install cvxopt" in error


def test_broken_plugins_stop_no_other(tmp_path):
    header = "from ilq_solvers import hookimpl\nfrom ilq_plugins.clarabel import Clarabel\n@hookimpl\n"
    plugins = {
        "good": header + "def ilq_backends(): return [type('Good', (Clarabel,), {'name': 'good'})()]",
        "explodes": "raise OSError('no such library')",
        "misspelt": header + "def ilq_backend(): return []",
        "silent": "",
        "thief": header + "def ilq_backends(): return [Clarabel()]",
    }
    info = tmp_path / "strangers-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: strangers\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ilq.solvers]\n" + "".join(f"{n} = {n}\n" for n in plugins))
    for name, source in plugins.items():
        (tmp_path / f"{name}.py").write_text(source)
    script = """
        from ilq_solvers import *
        assert solve(ConicProblem([1], [[-1]], [-2], Cones(nonneg=1)), "good").status == "optimal"
        for info in backends():
            print(info.name, info.reason or "usable")
    """
    listed = dict(line.split(" ", 1) for line in run(script, tmp_path).splitlines())
    assert listed["clarabel"] == listed["good"] == "usable"
    assert "no such library" in listed["explodes"]
    assert "unknown hook 'ilq_backend'" in listed["misspelt"]
    assert "offers no back end" in listed["silent"]
    assert "'clarabel' is taken" in listed["thief"]


def test_names_are_listed_and_take_any_case(solver):
    assert {"clarabel", "cvxopt", "mosek"} <= {info.name for info in backends()}
    assert check_solver(solver.upper()) == solve(SMALL, solver.title()).solver == solver
    assert check_solver(None) is None


@pytest.mark.parametrize("name", ["sedumi", "", 3])
def test_an_unknown_name_lists_the_known(name):
    with pytest.raises(BackendError, match="solver must be one of 'clarabel'"):
        solve(SMALL, name)


def test_only_the_automatic_choice_tries_another(crashing, monkeypatch):
    first, *_, last = (attempt.solution for attempt in attempts(SMALL))
    assert (first.solver, first.status, last.status) == ("crashing", "failed", "optimal")
    assert [attempt.solution.status for attempt in attempts(SMALL, "crashing")] == ["failed"]
    monkeypatch.setenv("ILQ_SOLVER", "CRASHING")
    assert [attempt.solution.status for attempt in attempts(SMALL)] == ["failed"]
    assert solve(SMALL, "clarabel").status == "optimal"
    monkeypatch.setenv("ILQ_SOLVER", "sedumi")
    with pytest.raises(BackendError, match="ILQ_SOLVER must be"):
        solve(SMALL)


def test_the_automatic_choice_follows_the_shape():
    pytest.importorskip("cvxopt")
    if any(info.available for info in backends() if info.name == "mosek"):
        pytest.skip("a licensed MOSEK is always chosen")
    A, identity = np.random.default_rng(0).normal(size=(465, 10)), svec(np.eye(30))
    assert solve(SMALL).solver == "clarabel"
    assert solve(ConicProblem(-A.T @ identity, A, identity, Cones(psd=(30,)))).solver == "cvxopt"


def test_registering_guards_names():
    with pytest.raises(BackendError, match="instance of a Backend"):
        register(Crashing)
    with pytest.raises(BackendError, match="installed plugin"):
        register(type("Thief", (Crashing,), {"name": "Clarabel"})())
    with pytest.raises(BackendError, match=r"register\(\) added"):
        unregister("clarabel")


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 0},
        {"tolerance": "1e-6"},
        {"tolerance": np.nan},
        {"time_limit": -1},
        {"max_iterations": 2.5},
        {"verbose": "no"},
        {"tolerence": 1e-6},
    ],
    ids=str,
)
@pytest.mark.parametrize("named", [True, False])
def test_a_bad_option_is_named(solver, named, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        check_solver(solver if named else None, **options)


def test_native_options_pass_through_and_are_checked(solver):
    own, foreign = ("max_iter", "maxiters") if solver == "clarabel" else ("maxiters", "max_iter")
    problem = ConicProblem([1, 1], [[-1, -2], [-3, -1], [0, -1]], [-2, -3, 0], Cones(nonneg=3))
    assert solve(problem, solver, **{own: 1}).status != "optimal"
    assert solve(problem, solver, **{own: 50}).status == "optimal"
    for bad in ({foreign: 5}, {own: "many"}):
        with pytest.raises(OptionError, match=f"refuses {next(iter(bad))}="):
            solve(problem, solver, **bad)
    with pytest.raises(OptionError, match="name its solver"):
        solve(problem, **{own: 5})


def test_a_limit_that_a_back_end_lacks_is_refused(crashing):
    with pytest.raises(OptionError, match="cannot honour time_limit"):
        check_solver("crashing", time_limit=1)


@pytest.mark.parametrize("method", ["qr", "chol", "ldl", "ldl2"])
def test_cvxopt_neither_reads_nor_writes_its_global_options(monkeypatch, method):
    solvers = pytest.importorskip("cvxopt.solvers")
    monkeypatch.setitem(solvers.options, "maxiters", 1)
    before = dict(solvers.options)
    problem = ConicProblem([1], [[-1], [0], [0]], [0, 3, 4], Cones(soc=(3,)))
    assert solve(problem, "cvxopt", kktsolver=method).objective == pytest.approx(5)
    assert solvers.options == before

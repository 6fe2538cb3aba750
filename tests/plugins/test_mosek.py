"""MOSEK without a licence: real tasks, with the optimizer's answer put in for MOSEK to assess.

This checks the translation and the reading back. Real solves are in test_conformance.py.
"""

import numpy as np
import pytest

from ilq_plugins.mosek import Mosek
from ilq_solvers import (
    BackendError,
    Cones,
    ConicProblem,
    OptionError,
    backends,
    check_solver,
    conformance,
    register,
    solve,
    unregister,
)

mosek = pytest.importorskip("mosek")
ITR = mosek.soltype.itr


def insert(task, x, z):
    unknown, none, zeros = [mosek.stakey.unk] * len(x), [], np.zeros(len(x))
    task.putsolutionnew(ITR, none, unknown, none, none, x, none, none, none, zeros, zeros, zeros, z)


def assessment(task):
    """Return MOSEK's two objectives and its largest violation."""
    info = task.getsolutioninfonew(ITR)
    return info[0], info[8], max(*info[1:8], *info[9:])


@pytest.fixture
def stand_in(monkeypatch):
    """Register the plugin with `optimize` replaced: Clarabel answers what the plugin was given."""

    class StandIn(Mosek):
        name = "stand-in"
        verdict, stop, spoil = None, mosek.rescode.ok, staticmethod(lambda x, z: (x, z))

        def probe(self):
            pass

        def solve(self, problem, options):
            self.problem = problem
            return super().solve(problem, options)

    backend = StandIn()

    def optimize(task):
        truth = solve(backend.problem, "clarabel", tolerance=1e-9)
        x, z = np.zeros(task.getnumvar()), np.zeros(task.getaccntot())
        if truth.status == "infeasible":
            backend.state, z = mosek.solsta.prim_infeas_cer, 7 * truth.certificate
        elif truth.status == "unbounded":
            backend.state, x = mosek.solsta.dual_infeas_cer, 7 * truth.certificate
        else:
            backend.state, (x, z) = mosek.solsta.optimal, backend.spoil(truth.x, truth.z)
        insert(task, x, z)
        backend.assessed = assessment(task) if truth.x is not None else None
        backend.parameters = {
            "gap": task.getdouparam(mosek.dparam.intpnt_co_tol_rel_gap),
            "time": task.getdouparam(mosek.dparam.optimizer_max_time),
            "iterations": task.getintparam(mosek.iparam.intpnt_max_iterations),
            "threads": task.getintparam(mosek.iparam.num_threads),
            "presolve": task.getintparam(mosek.iparam.presolve_use),
        }
        backend.tolerances = {
            name: task.getdouparam(getattr(mosek.dparam, f"intpnt_{name}"))
            for name in ("co_tol_mu_red", "co_tol_infeas", "tol_rel_gap", "tol_mu_red")
        }
        backend.log = task.getintparam(mosek.iparam.log)
        return backend.stop

    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    monkeypatch.setattr(
        mosek.Task,
        "getsolsta",
        lambda task, which: backend.state if backend.verdict is None else backend.verdict,
    )
    register(backend)
    yield backend
    unregister("stand-in")


def mixed():
    rng = np.random.default_rng(3)
    cones = Cones(zero=1, nonneg=2, soc=(3,), psd=(3,))
    A, inside = rng.normal(size=(cones.rows, 5)), np.array([0, 1, 1, 1, 0, 0, 1, 0, 0, 1, 0, 1.0])
    return ConicProblem(-A.T @ (inside + np.eye(12)[0]), A, inside, cones)


@pytest.mark.parametrize("case", [case for case in conformance.CASES if case != "no_variables"])
def test_mosek_accepts_the_true_solution_and_it_is_read_back(stand_in, case):
    conformance.check("stand-in", case)
    if stand_in.assessed:
        primal, dual, violation = stand_in.assessed
        assert primal == pytest.approx(dual, abs=1e-6)
        assert violation < 1e-6


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, z: (x + 1, z),
        lambda x, z: (x, z * np.r_[-1, np.ones(11)]),
        lambda x, z: (x, z[[0, 1, 2, 3, 4, 5, 6, 7, 9, 8, 10, 11]]),
    ],
    ids=["point", "sign", "triangle"],
)
def test_moseks_assessment_would_notice_a_mistake(stand_in, spoil):
    stand_in.spoil = spoil
    assert solve(mixed(), "stand-in").status == "failed"
    assert stand_in.assessed[2] > 1e-2


@pytest.mark.parametrize(
    "verdict", ["unknown", "prim_illposed_cer", "dual_illposed_cer", "prim_and_dual_feas"]
)
def test_other_verdicts_are_never_optimal(stand_in, verdict):
    stand_in.verdict, stand_in.stop = getattr(mosek.solsta, verdict), mosek.rescode.trm_stall
    solution = solve(mixed(), "stand-in")
    assert (solution.status, solution.native_status) == ("inaccurate", f"{verdict} (trm_stall)")


def test_options_reach_the_task(stand_in):
    solve(
        mixed(),
        "stand-in",
        tolerance=1e-7,
        time_limit=50,
        max_iterations=9,
        num_threads=3,
        MSK_IPAR_PRESOLVE_USE="MSK_PRESOLVE_MODE_OFF",
    )
    expected = {"gap": 1e-7, "time": 50, "iterations": 9, "threads": 3, "presolve": 0}
    assert stand_in.parameters == pytest.approx(expected, rel=0.1)
    for bad in ({"num_thread": 3}, {"num_threads": -4}, {"presolve_use": "sometimes"}):
        with pytest.raises(OptionError, match=next(iter(bad))):
            check_solver("stand-in", **bad)


def test_without_a_licence_naming_it_gives_the_remedy():
    (info,) = (info for info in backends() if info.name == "mosek")
    if info.available:
        pytest.skip("MOSEK is licensed here")
    assert info.version.startswith("11.")
    with pytest.raises(BackendError, match=r"licence.*MOSEKLM_LICENSE_FILE"):
        solve(mixed(), "MOSEK")
    assert solve(mixed()).status == "optimal"


@pytest.mark.parametrize(("tolerance", "linear_gap"), [(1e-5, 1e-5), (1e-10, 1e-10), (1e-15, 1e-14)])
def test_the_tolerance_governs_complementarity_and_stays_in_moseks_range(stand_in, tolerance, linear_gap):
    assert solve(mixed(), "stand-in", tolerance=tolerance).status == "optimal"
    defaults = {"co_tol_infeas": 1e-12, "tol_mu_red": 1e-16}
    assert stand_in.tolerances == {"co_tol_mu_red": tolerance, "tol_rel_gap": linear_gap} | defaults


@pytest.mark.parametrize(
    ("options", "level"),
    [({}, 0), ({"verbose": True}, 10), ({"verbose": True, "log": 1}, 1), ({"MSK_IPAR_LOG": 4}, 4)],
)
def test_verbose_is_moseks_usual_log(stand_in, monkeypatch, options, level):
    streams = []
    monkeypatch.setattr(mosek.Task, "set_Stream", lambda task, kind, write: streams.append(kind))
    solve(mixed(), "stand-in", **options)
    assert stand_in.log == level
    assert streams == [mosek.streamtype.log] * bool(level)


@pytest.fixture
def licence(monkeypatch):
    """Register the plugin with `optimize` raising the error named in `.refusal`, and noting each request."""
    backend = type("Licensed", (Mosek,), {"name": "licensed", "refusal": None, "kept": []})()

    def optimize(task):
        backend.kept.append(bool(task.getintparam(mosek.iparam.cache_license)))
        if backend.refusal:
            raise mosek.Error(getattr(mosek.rescode, backend.refusal), "refused")
        return mosek.rescode.ok

    backends()  # so that the installed plugin is not probed against the stub
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    monkeypatch.delenv("ILQ_SOLVER", raising=False)
    register(backend)
    yield backend
    unregister("licensed")


@pytest.mark.parametrize(
    ("code", "advice"),
    [
        ("err_missing_license_file", "MOSEKLM_LICENSE_FILE"),
        ("err_license_expired", "renew"),
        ("err_license_max", "in use; try again"),
        ("err_license_server", "server does not answer"),
        ("err_license_cannot_connect", "server does not answer"),
        ("err_license_moseklm_daemon", "server does not answer"),
        ("err_license_version", "older MOSEK"),
        ("err_license_old_server_version", "administrator update"),
        ("err_license_feature", "PTON"),
        ("err_license_invalid_hostid", "another computer"),
        ("err_file_license", "not valid"),
        ("err_space", "err_space"),
    ],
)
def test_each_licence_error_has_its_own_advice(licence, code, advice):
    licence.refusal = code
    with pytest.raises(BackendError, match=advice) as caught:
        check_solver("licensed")
    assert code in str(caught.value)
    assert ("MOSEKLM_LICENSE_FILE" in str(caught.value)) == (code == "err_missing_license_file")


def test_the_advice_covers_moseks_licence_errors_and_no_others():
    from ilq_plugins.mosek import LICENCE_REMEDIES

    names = [name for name in vars(mosek.rescode) if name.startswith("err_")]
    theirs = [name.removeprefix("err_") for name in names if "licens" in name or "flexlm" in name]
    assert sorted(" ".join(LICENCE_REMEDIES).split()) == sorted(theirs)


def test_probing_returns_the_token_and_solving_keeps_it(licence):
    solve(mixed(), "licensed")
    assert licence.kept == [False, True]


def test_a_token_that_comes_free_needs_no_restart(licence):
    licence.refusal = "err_license_max"
    for _ in range(3):
        assert solve(mixed()).solver != "licensed"
    assert len(licence.kept) == 1  # The automatic choice does not pester the server.
    licence.refusal = None
    assert check_solver("licensed") == "licensed"


def test_a_token_lost_after_the_probe_gets_the_same_advice(licence):
    check_solver("licensed")
    licence.refusal = "err_license_max"
    assert "in use; try again" in solve(mixed(), "licensed").message
    assert solve(mixed()).status == "optimal"

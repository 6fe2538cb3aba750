"""Pickled results of every format open whole. Each sample was written once; never write it again."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest
from freeze import answers

from cases import INTEGRATOR, relative
from conftest import ROOT
from ilq import ilq_load, ilq_save, ilq_simulate
from ilq_solvers import solve

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
Q = np.diag([1.0, 2])


@pytest.fixture(params=[1, 2], ids="format {}".format)
def stored(request):
    return pickle.loads(
        gzip.decompress((ROOT / f"tests/format{request.param}/results.pickle.gz").read_bytes())
    )


def test_plain_results(stored):
    assert stored["regulator"].K.shape == (1, 2, 21)
    assert stored["trajectory"].x.shape == (2, 2, 21)
    assert relative(stored["cost"].Q, Q) < 1e-6
    assert (stored["optimal"].exists, stored["not optimal"].exists) == (True, False)
    assert stored["optimal"].solves[0].solution.status == "optimal"
    assert stored["batch"][0].exists and list(stored["batch"].errors) == [1]
    assert stored["study"].rows[0]["status"] == "optimal"
    assert stored["workspace"].K.tolist() == [[1, 2]]


@pytest.mark.parametrize("name", ["space", "space, used"])
def test_a_space_still_answers(stored, name):
    space = stored[name]
    assert (space.dim, space.unique) == (1, False)
    assert space.contains(Q) and not space.contains(2 * Q)
    assert space.bounds().upper.Q == pytest.approx(stored["bounds"].upper.Q, abs=1e-6)
    assert relative(space.select("sparse").Q, Q) < 1e-6
    assert space.sample(2, seed=0)[1].Q[1, 1] == pytest.approx(2)


@pytest.mark.parametrize("name", ["fit", "fit, used", "discrete fit", "rollout", "policy", "convex rollout"])
def test_a_fit_still_answers(stored, name):
    fit = stored[name]
    ends = fit.confidence()
    assert relative(ends.lower.Q, Q) < 0.1 and relative(ends.upper.Q, Q) < 0.1
    assert (np.diag(ends.upper.Q - ends.lower.Q) > 3 * np.diag(fit.stderr.Q)).all() and fit.message
    assert fit.P.shape[:2] == (2, 2)
    if name.startswith("fit"):
        assert ends.upper.Q == pytest.approx(stored["intervals"].upper.Q, abs=1e-6)
    assert len(fit.bootstrap(2, seed=0)) == 2
    followed = ilq_simulate(fit.A, fit.B, fit.K, fit.t, [1, 0], dt=fit.dt)
    assert relative(fit.predict([1, 0], fit.t).x, followed.x) < 1e-4


def test_each_prints_saves_and_pickles_again(stored, tmp_path):
    for name, result in stored.items():
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
        if hasattr(result, "residual"):
            ilq_save(tmp_path / "result.json", result)
            assert np.array_equal(ilq_load(tmp_path / "result.json").A, result.A), name
    assert np.array_equal(stored["unique space"].A, INTEGRATOR[0])


def test_one_opens_in_a_process_that_has_not_imported_ilq():
    path = str(ROOT / "tests/format1/results.pickle.gz")
    code = f"import gzip, pickle; print(pickle.load(gzip.open({path!r}))['space'].dim)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1"


def test_a_nearly_marginal_fit_in_the_oldest_protocol():
    (fit,) = pickle.loads(gzip.decompress((ROOT / "tests/format1/marginal.pickle.gz").read_bytes()))
    assert fit.space.bounds().upper.Q[1, 1] >= fit.Q[1, 1] and fit.evaluations is None
    # Its slowest pole is 1e-13 from the edge, which leaves P few digits.
    assert relative(fit.B.T @ fit.P @ (fit.A - fit.B @ fit.K) + fit.N.T, fit.R @ fit.K) < 1e-4


@pytest.fixture(scope="module")
def second():
    """What freeze.py wrote in release 0.2.0."""
    return pickle.loads(gzip.decompress((ROOT / "tests/format2/results-0.2.0.pickle.gz").read_bytes()))


def test_each_kind_of_plant_and_task_gives_the_answers_that_it_gave(second):
    assert len(second["results"]) == 14
    for name, result in second["results"].items():
        assert relative(result.Q, np.diag([0, 2]) if name == "marginal" else Q) < 0.02, name
        assert str(pickle.loads(pickle.dumps(result))) == str(result), name
        for key, value in answers(result).items():
            np.testing.assert_allclose(
                value, second["answers"][name][key], atol=1e-4, err_msg=f"{name}: {key}"
            )


def test_a_workspace_and_a_problem_still_work(second):
    arguments = second["workspace"].arguments("exist")
    assert arguments["decimals"] == 4 and arguments["K"].tolist() == [[1, 1.7321]]
    assert second["workspace"].arguments("learn")["x"].shape == (2, 2)
    assert solve(second["problem"]).objective == pytest.approx(second["solution"].objective, abs=1e-6)


@pytest.mark.parametrize("suffix", ["mat", "npz", "json"])
def test_saved_files_hold_what_the_pickles_do(second, suffix):
    saved, results = ilq_load(ROOT / f"tests/format1/results-0.2.0.{suffix}"), second["results"]
    for name in ("hold", "rounded", "free goal"):
        for key in ("Q", "K", "P", "residual", "hold", "states", "horizon"):
            assert np.array_equal(saved[name.replace(" ", "_")][key], getattr(results[name], key)), (
                name,
                key,
            )
    assert saved["rounded"]["decimals"] == 3
    assert np.array_equal(saved["free_goal"]["goal"], results["free goal"].goal)
    assert np.array_equal(saved["free_goal"]["trials"][5]["x"], results["free goal"].trials[5].x)

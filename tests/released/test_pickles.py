"""Pickled results of every format open whole. Each sample was written once; never write it again."""

import gzip
import pickle
import subprocess
import sys

import numpy as np
import pytest

from cases import INTEGRATOR, relative
from conftest import ROOT
from ilq import ilq_load, ilq_save, ilq_simulate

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

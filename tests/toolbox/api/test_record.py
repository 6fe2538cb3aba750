"""A result pickles as plain data under its public name, and answers as before once it is opened."""

import io
import pickle

import numpy as np
import pytest

import ilq
from cases import INTEGRATOR, reference_gain, relative
from ilq._optim.session import Session

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
T = np.linspace(0, 3, 31)
K = reference_gain(*INTEGRATOR, np.diag([1.0, 2]), np.eye(2), T)
NOISY = K + 0.01 * np.random.default_rng(0).normal(size=K.shape)
TWO = np.array([[0.0, 1], [-1, 0.3]]), np.array([[1.0, 0.2], [0, 1]])


def learnt(**options):
    motion, random = ilq.ilq_simulate(*INTEGRATOR, K, T, np.eye(2)), np.random.default_rng(0)
    x, u = (X + 0.003 * random.normal(size=X.shape) for X in (motion.x, motion.u))
    return ilq.ilq_learn(*INTEGRATOR, x, T, u, Q="diag", F="diag", **options)


SPACES = {
    "finite": lambda: ilq.ilq_space(*INTEGRATOR, K, T),
    "rounded": lambda: ilq.ilq_space(*INTEGRATOR, [1, 1.73], digits=3, Q="diag"),
    "marginal": lambda: ilq.ilq_space(*INTEGRATOR, [0, 2]),
    "R free": lambda: ilq.ilq_space(*TWO, reference_gain(*TWO, np.eye(2), None, None), R="free"),
    "no interior": lambda: ilq.ilq_space(*INTEGRATOR, [1, 2**0.5], Q=[[np.nan, np.nan], [np.nan, 0]]),
    "stack": lambda: ilq.ilq_space(*INTEGRATOR, [1, 2], Q=[np.eye(2), np.diag([0, 1.0])]),
}
FITS = {
    "gain": lambda: ilq.ilq_fit(*INTEGRATOR, NOISY, T, sigma=0.01, select="nearest", target=np.eye(2)),
    "convex": lambda: ilq.ilq_fit(*INTEGRATOR, NOISY, T, method="convex", solver="clarabel", polish=False),
    "kkt": lambda: ilq.ilq_fit(*INTEGRATOR, NOISY, T, method="kkt"),
    "rollout": learnt,
    "policy": lambda: learnt(model="policy"),
    "robust": lambda: learnt(loss="huber"),
    "convex rollout": lambda: learnt(method="convex"),
}
OTHERS = {
    "optimal": lambda: ilq.ilq_exist(*INTEGRATOR, K, T),
    "not optimal": lambda: ilq.ilq_exist(*INTEGRATOR, [1, 1]),
    "regulator": lambda: ilq.ilq_forward(*INTEGRATOR, 1),
    "trajectory": lambda: ilq.ilq_simulate(*INTEGRATOR, K, T, [1, 0]),
    "bounds": lambda: SPACES["finite"]().bounds(),
    "batch": lambda: ilq.ilq_batch("fit", [(*INTEGRATOR, [1, 2]), (*INTEGRATOR, [1, 2, 3])]),
    "study": lambda: ilq.ilq_compare("exist", (*INTEGRATOR, [1, 2]), solvers="clarabel"),
}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        # Dask makes exceptions pickle through tblib.
        public = module in ("ilq", "ilq_solvers") and not name.startswith("_")
        assert public or module.startswith(("numpy", "tblib")), module
        return super().find_class(module, name)


def again(result):
    return PublicOnly(io.BytesIO(pickle.dumps(result))).load()


def assert_close(bounds, other):
    for name in "QRN":
        for end in ("lower", "upper"):
            ours, theirs = (getattr(getattr(both, end), name) for both in (bounds, other))
            assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("make", (EVERY := SPACES | FITS | OTHERS).values(), ids=EVERY)
def test_only_public_names_are_stored_and_the_report_is_the_same(make):
    result = make()
    report = str(result)
    assert type(opened := again(again(result))) is type(result)
    assert str(opened) == report


@pytest.mark.parametrize("make", SPACES.values(), ids=SPACES)
def test_a_space_answers_as_before(make):
    opened = again(space := make())
    assert_close(opened.bounds(), space.bounds())
    assert opened.contains(space.Q, space.F, space.R) and not opened.contains(
        space.Q + 9 * np.eye(2), R=space.R
    )
    assert np.array_equal(opened.P, space.P)
    assert opened.select("trace").Q == pytest.approx(space.select("trace").Q, abs=1e-3)
    assert len(again(opened).solves) == len(opened.solves)


@pytest.mark.parametrize("make", FITS.values(), ids=FITS)
def test_a_fit_answers_as_before(make):
    opened = again(fit := make())
    assert (opened.message, opened.evaluations) == (fit.message, fit.evaluations)
    assert_close(opened.confidence(), fit.confidence())
    assert opened.stderr.Q == pytest.approx(fit.stderr.Q, rel=1e-4)
    assert opened.p_value == (fit.p_value and pytest.approx(fit.p_value, rel=1e-4))
    assert np.array_equal(opened.predict([1, 0]).x, fit.predict([1, 0]).x)
    assert relative(opened.bootstrap(1, seed=0)[0].Q, fit.bootstrap(1, seed=0)[0].Q) < 1e-4
    for (problem, solution), (stored, answer) in zip(fit.solves, opened.solves, strict=True):
        assert (stored.name, stored.cones, answer.status) == (problem.name, problem.cones, solution.status)
        assert not (stored.A != problem.A).nnz and np.array_equal(answer.x, solution.x)


def test_pickling_computes_nothing_and_stores_nothing_computed(monkeypatch):
    fit, space = FITS["convex rollout"](), SPACES["finite"]()
    size = len(pickle.dumps(fit))
    fit.confidence(), fit.P, fit.stderr
    assert len(pickle.dumps(fit)) == size
    monkeypatch.setattr(Session, "solve", lambda *given: pytest.fail("a problem was solved"))
    monkeypatch.setattr(np.linalg, "solve", lambda *given: pytest.fail("a Riccati equation was solved"))
    assert np.array_equal(again(again(space)).Q, space.Q)


def test_a_result_opens_where_its_solver_is_missing():
    data = pickle.dumps(ilq.ilq_space(*INTEGRATOR, [1, 2], solver="clarabel")).replace(
        b"clarabel", b"obsolete"
    )
    space = pickle.loads(data)
    assert space.solves[0].solution.solver == "obsolete" and space.K == pytest.approx(np.array([[1, 2]]))
    with pytest.raises(ilq.SolverError, match="'obsolete'"):
        space.bounds()


@pytest.mark.parametrize("make", [OTHERS["optimal"], OTHERS["regulator"]])
def test_a_later_format_asks_for_an_upgrade(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(ilq._stored, "FORMAT", 3)
        data = pickle.dumps(make())
    with pytest.raises(ilq.InputError, match=r"format 3.*upgrade"):
        pickle.loads(data)


@pytest.mark.parametrize("same_parameters", [True, False])
def test_a_fit_at_the_edge_of_stability_opens(same_parameters):
    A, B = [[0, 1, 2], [0, 0, 1], [0, 0, -2]], [[1, 0], [1, 0], [-1, -2]]
    fit = ilq.ilq_fit(A, B, [[-0.03, 0.02, -0.2], [-0.01, 0.03, -0.43]], N="free")
    opened = again(fit)
    if not same_parameters:
        opened._set["theta"] = opened._set["theta"][1:]
    assert opened.space.dQ.shape == fit.space.dQ.shape
    assert opened.space.contains(fit.Q, N=fit.N) == fit.space.contains(fit.Q, N=fit.N)


class Labelled(ilq.Cost):
    pass


def test_a_users_subclass_keeps_its_own_name():
    assert (
        type(pickle.loads(pickle.dumps(Labelled(np.eye(2), None, np.eye(1), np.zeros((2, 1)))))) is Labelled
    )

"""Many problems on any executor: the same results, in the same order."""

import multiprocessing
import os
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ilq import IlqWarning, InputError, SolverError, ilq_batch, ilq_compare, ilq_fit, ilq_forward
from ilq_plugins.clarabel import Clarabel
from ilq_solvers import register, unregister
from ilq_solvers.parallel import ordered_map

A, B, T = np.array([[0.0, 1.0], [-1.0, 0.2]]), np.array([[0.0], [1.0]]), np.linspace(0, 1, 21)
K = ilq_forward(A, B, np.diag([2.0, 1.0]), np.eye(2), T).K
# The first two are equal, which an executor that caches must not mistake for one.
PROBLEMS = [
    (A, B, K + 0.01 * np.random.default_rng(seed).normal(size=K.shape), T) for seed in (0, 0, 1, 2, 3)
]
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module", params=["threads", "one process", "two processes", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        settings = {
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        }
        with (
            distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client.get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(1 if request.param == "one process" else 2, SPAWN) as pool:
            yield pool


def test_results_are_those_of_a_plain_loop(executor):
    batch = ilq_batch("fit", PROBLEMS, executor=executor, method="ml")
    assert not batch.errors
    with threadpool_limits(1):
        for fit, problem in zip(batch, PROBLEMS, strict=True):
            np.testing.assert_array_equal(fit.Q, ilq_fit(*problem).Q)
    assert not np.array_equal(batch[2].Q, batch[3].Q)


def test_a_study_does_not_depend_on_the_workers(executor):
    def untimed(study):
        return [{key: value for key, value in row.items() if "seconds" not in key} for row in study]

    solvers = ["clarabel", pytest.importorskip("cvxopt").__name__]
    here, there = (ilq_compare("fit", PROBLEMS, solvers=solvers, executor=e) for e in (None, executor))
    assert {row["status"] for row in there} == {"optimal"}
    np.testing.assert_equal(untimed(there), untimed(here))


def test_one_bad_problem_stops_no_other(executor):
    with pytest.warns(IlqWarning, match="2 of 3 problems gave a result"):
        batch = ilq_batch(ilq_fit, [PROBLEMS[0], (A, B, K, T[:3]), PROBLEMS[2]], executor=executor)
    assert [result is None for result in batch] == [False, True, False]
    assert list(batch.errors) == [1]
    assert isinstance(batch.errors[1], InputError)


def test_a_back_end_from_a_script_reaches_the_workers(executor):
    backend = Clarabel()
    backend.name = "mine"
    register(backend)
    try:
        (fit,) = ilq_batch("fit", PROBLEMS[0], executor=executor, solver="mine")
    finally:
        unregister("mine")
    assert fit.solves[0].solution.solver == "mine"


@pytest.mark.parametrize(
    ("problems", "labels"),
    [
        ((A, B, K, T), ("0",)),
        ({"A": A, "B": B, "K": K, "t": T}, ("0",)),
        ({"A": (A, B, K, T), 7: {"A": A, "B": B, "K": K, "t": T}}, ("A", "7")),
        (iter([(A, B, K, T)] * 2), ("0", "1")),
        ([], ()),
    ],
)
def test_the_ways_to_give_problems(problems, labels):
    batch = ilq_batch("ilq_exist", problems)
    assert batch.labels == labels
    assert [answer.exists for answer in batch] == [True] * len(labels)


def test_a_problems_own_keywords_take_precedence():
    own = {"A": A, "B": B, "K": K, "t": T, "method": "ml"}
    assert [fit.method for fit in ilq_batch("fit", [PROBLEMS[0], own], method="convex")] == ["convex", "ml"]


@pytest.mark.parametrize(
    ("slip", "error", "message"),
    [
        ({"routine": "fitt"}, InputError, "routine must be"),
        ({"problems": [A, B, K, T]}, InputError, r"\(A, B, K, t\)"),
        ({"problems": tuple(PROBLEMS)}, InputError, "as a list"),
        ({"executor": 4}, InputError, "executor must be"),
        ({"metod": "ml"}, InputError, "metod"),
        ({"solver": "clarable"}, SolverError, "clarable"),
    ],
)
def test_a_slip_raises_before_any_work(slip, error, message):
    with pytest.raises(error, match=message):
        ilq_batch(**{"routine": "fit", "problems": PROBLEMS} | slip)


def test_order_is_kept_when_the_first_item_ends_last():
    last_done = threading.Event()

    def work(item):
        if item == 0:
            assert last_done.wait(30)
        if item == 4:
            last_done.set()
        return item * item

    with ThreadPoolExecutor(2) as pool:
        mapped = ordered_map(work, range(5), executor=pool)
    assert list(mapped.results.items()) == [(i, i * i) for i in range(5)]


@pytest.mark.parametrize("threads", [False, True])
def test_ctrl_c_keeps_what_has_finished_and_cancels_the_rest(threads):
    started, released = [], threading.Event()

    def work(item):
        started.append(item)
        if item == 2:
            raise KeyboardInterrupt
        if item > 2:
            released.wait(30)
        return -item

    with ThreadPoolExecutor(1) as pool:
        mapped = ordered_map(work, range(50), executor=pool if threads else None)
        released.set()
    assert (mapped.results, mapped.interrupted) == ({0: 0, 1: -1}, True)
    assert len(started) <= 4


def test_a_dead_worker_is_an_error_of_its_items():
    with ProcessPoolExecutor(1, SPAWN) as pool:
        mapped = ordered_map(os._exit, [1, 1], executor=pool)
        assert list(ordered_map(abs, [1], executor=pool).errors) == [0]
    assert [isinstance(error, BrokenExecutor) for error in mapped.errors.values()] == [True, True]


@pytest.mark.parametrize("threads", [False, True])
def test_blas_is_held_to_one_thread_and_then_released(threads):
    def most(_=None):
        return max((library["num_threads"] for library in threadpool_info()), default=1)

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = most()
        assert set(ordered_map(most, range(6), executor=pool if threads else None).results.values()) == {1}
        assert most() == before

"""Forks and threads: ilq works in the caller's pools, and leaves the caller's BLAS as it was."""

import ctypes.util
import os

import pytest
import threadpoolctl

from processes import run_script

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")

# At 14 states Clarabel's factorisation is large enough for threads.
LARGE_PROBLEM = """
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor
    import numpy as np
    from ilq import ilq_batch, ilq_compare, ilq_fit, ilq_forward

    FORK, random, t = multiprocessing.get_context("fork"), np.random.default_rng(0), np.linspace(0, 1, 21)
    A, B = random.normal(size=(14, 14)) / 4, random.normal(size=(14, 3))
    problem = A, B, ilq_forward(A, B, np.eye(14), np.eye(14), t).K, t

    def fit(options):
        return ilq_fit(*problem, solver="clarabel", solver_options=options)

    def loose_fit():  # Many costs give a constant gain, so each replicate needs the solver to select one.
        K = ilq_forward(A, B, np.eye(14)).K
        return ilq_fit(A, B, K, sigma=1e-3, select="cond", solver="clarabel")
"""
FORKED = {
    "batch": "ilq_batch('fit', [problem] * 2, executor=pool, solver='clarabel')[1].residual < 1e-6",
    "study": "ilq_compare('fit', [problem], executor=pool, solvers='clarabel').results[0].residual < 1e-6",
    "bootstrap": "len(loose_fit().bootstrap(2, executor=pool)) == 2",
    "own pool": "pool.submit(fit, {}).result().residual < 1e-6",
    "threads asked for": "pool.submit(fit, {'max_threads': 2}).result().residual < 1e-6",
}


@forks
@pytest.mark.parametrize("use", FORKED)
def test_clarabel_works_in_a_fork_of_a_process_that_has_used_its_threads(tmp_path, use):
    script = f"""
        fit({{"max_threads": 2}})
        with ProcessPoolExecutor(2, FORK) as pool:
            print({FORKED[use]})
    """
    assert run_script(tmp_path, LARGE_PROBLEM, script) == ["True"]


@forks
def test_a_fit_does_not_spoil_clarabel_for_the_callers_own_forks(tmp_path):
    script = """
        import clarabel
        import ilq_plugins.clarabel as plugin

        def with_clarabels_defaults():
            plugin._settings = lambda options: clarabel.DefaultSettings()
            return plugin.Clarabel().solve(emitted, {}).iterations

        emitted = fit({}).solves[0].problem
        with ProcessPoolExecutor(1, FORK) as pool:
            print(pool.submit(with_clarabels_defaults).result() > 0)
    """
    assert run_script(tmp_path, LARGE_PROBLEM, script)[-1] == "True"


# A Paused fit stays inside its solver until told to go on, so that the tests fix the order of events.
THREADS = """
    import multiprocessing, threading
    from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
    import scipy.linalg
    from threadpoolctl import ThreadpoolController, threadpool_limits
    from ilq import ilq_batch, ilq_fit
    from ilq_solvers._threads import one_thread, threads_if
    from ilq_plugins.clarabel import Clarabel
    from ilq_solvers import backends, register
    from ilq_solvers.parallel import ordered_map

    PROBLEM, BLAS = ([[0, 1], [0, 0]], [0, 1], [1, 2]), ThreadpoolController().select(user_api="blas")

    def counts(_=None):
        return {library["num_threads"] for library in BLAS.info()}

    def elsewhere(function):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    class Paused(Clarabel):
        def __init__(self, pool, name):
            self.name, self.inside, self.go = name, threading.Event(), threading.Event()
            register(self)
            self.future = pool.submit(ilq_fit, *PROBLEM, solver=name)
            self.inside.wait()

        def solve(self, problem, options):
            self.inside.set()
            self.go.wait()
            return super().solve(problem, options)

        def finish(self):
            self.go.set()
            self.future.result()

    elsewhere(lambda: threadpool_limits(3))
"""


@pytest.fixture
def with_threads(tmp_path):
    """Run a script whose BLAS starts at three threads."""

    def run(script):
        start, *lines = run_script(tmp_path, THREADS, "print(counts())\n", script)
        if start != "{3}":
            pytest.skip("this BLAS has no limit that holds for the whole process")
        return lines

    return run


@pytest.mark.parametrize("leaving", ["first, second", "second, first"])
def test_overlapping_fits_give_the_threads_back(with_threads, leaving):
    script = f"""
        with ThreadPoolExecutor(2) as pool:
            first, second = Paused(pool, "first"), Paused(pool, "second")
            print(counts())
            for fit in {leaving}:
                fit.finish()
            print(counts())
    """
    assert with_threads(script) == ["{1}", "{3}"]


def test_eight_fits_and_batches_on_four_threads_give_them_back(with_threads):
    script = """
        with ThreadPoolExecutor(4) as pool:
            for work in [lambda _: ilq_fit(*PROBLEM), lambda _: ilq_batch("fit", [PROBLEM] * 2)] * 3:
                list(pool.map(work, range(8)))
                print(counts())
    """
    assert with_threads(script) == ["{3}"] * 6


def test_after_a_fit_any_thread_may_set_a_limit(with_threads):
    script = """
        ilq_fit(*PROBLEM)
        elsewhere(lambda: threadpool_limits(2))
        print(counts())
    """
    assert with_threads(script) == ["{2}"]


def test_a_limit_that_the_caller_ends_during_a_fit_stays_ended(with_threads):
    script = """
        with ThreadPoolExecutor(1) as pool:
            with threadpool_limits(2):
                fit = Paused(pool, "paused")
            fit.finish()
            print(counts())
    """
    if not hasattr(threadpoolctl.OpenBLASController, "clear_controlling_thread"):
        pytest.skip("before 3.8, threadpoolctl lets any thread overrule the caller's limit")
    assert with_threads(script) == ["{3}"]


def test_a_large_product_gets_the_threads_only_when_it_is_alone(with_threads):
    script = """
        @one_thread()
        def product(_=None):
            with threads_if(True):
                inside = counts()
            print(inside, counts())

        product()
        ordered_map(product, [0])
        with one_thread(), ThreadPoolExecutor(1) as pool:
            other = Paused(pool, "other")
            product()
            other.finish()
    """
    assert with_threads(script) == ["{3} {1}", "{1} {1}", "{1} {1}"]


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
def test_a_library_loaded_late_with_a_limit_for_each_thread(tmp_path):
    script = """
        ilq_fit(*PROBLEM)
        import ctypes.util
        import wave  # as if this were the package that loads the library
        openmp = ctypes.CDLL(ctypes.util.find_library("gomp"))
        together = threading.Barrier(2)

        def work(own):
            openmp.omp_set_num_threads(own)
            with one_thread():
                together.wait()
                inside = openmp.omp_get_max_threads()
            return inside, openmp.omp_get_max_threads()

        with ThreadPoolExecutor(2) as pool:
            print(*pool.map(work, [5, 7]))
    """
    assert run_script(tmp_path, THREADS, script) == ["(1, 5) (1, 7)"]


@forks
def test_workers_forked_during_our_work_get_their_threads_back(with_threads):
    script = """
        FORK = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(1, FORK) as workers:
            print(ordered_map(counts, [0], executor=workers).results[0], workers.submit(counts).result())
        with ThreadPoolExecutor(1) as pool, ProcessPoolExecutor(1, FORK) as workers:
            fit = Paused(pool, "paused")
            workers.submit(ilq_fit, *PROBLEM).result()
            print(workers.submit(counts).result())
            fit.finish()
    """
    assert with_threads(script) == ["{1} {3}", "{3}"]


@forks
@pytest.mark.parametrize(
    ("stall", "work"),
    [
        ("type(BLAS.lib_controllers[0]), 'get_num_threads'", "one_thread()(lambda: None)"),
        ("importlib.metadata, 'entry_points'", "backends"),
        ("Clarabel, 'version'", "backends"),
    ],
    ids=["limiting", "loading", "probing"],
)
def test_a_fork_inherits_no_lock_from_another_thread(with_threads, stall, work):
    script = f"""
        import importlib.metadata, os, sys

        inside, forking = threading.Event(), threading.Event()
        original = getattr({stall})

        def stalled(*args, **keywords):
            if not inside.is_set():
                inside.set()
                forking.wait()
            return original(*args, **keywords)

        setattr({stall}, stalled)
        os.register_at_fork(before=forking.set)
        # The thread must not run between that signal and the fork, unless the fork waits for it.
        sys.setswitchinterval(100)
        threading.Thread(target={work}).start()
        inside.wait()
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as workers:
            print(workers.submit(ilq_fit, *PROBLEM, solver="clarabel").result().converged)
    """
    assert with_threads(script) == ["True"]

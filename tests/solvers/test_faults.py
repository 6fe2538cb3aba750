"""Whatever escapes from a plugin is contained; the caller's own wish to stop is not."""

import signal
import sys
from contextlib import suppress

import pytest

from ilq_plugins.clarabel import Clarabel
from ilq_solvers import (
    BackendError,
    Cones,
    ConicProblem,
    OptionError,
    backends,
    check_solver,
    compare,
    register,
    solve,
    unregister,
)
from processes import run_script

SMALL = ConicProblem([1], [[-1]], [-2], Cones(nonneg=1))
USES = {
    "version": backends,
    "probe": backends,
    "estimate": lambda: solve(SMALL),
    "check_options": lambda: check_solver("faulty", max_iter=5),
    "solve": lambda: solve(SMALL, "faulty"),
}


class Panic(BaseException):
    pass


def panic(*_):
    raise Panic("index out of bounds")


escapes = pytest.mark.parametrize(
    ("escape", "text"),
    [(lambda *_: sys.exit(3), "SystemExit: 3"), (panic, "Panic: index out of bounds")],
    ids=["exit", "panic"],
)


@pytest.fixture
def faulty(monkeypatch):
    """Register Clarabel with some methods replaced."""
    monkeypatch.delenv("ILQ_SOLVER", raising=False)
    yield lambda **methods: register(type("Faulty", (Clarabel,), {"name": "faulty", **methods})())
    with suppress(BackendError):
        unregister("faulty")


@escapes
@pytest.mark.parametrize("method", ["version", "probe"])
def test_a_back_end_that_quits_is_listed_as_unusable(faulty, method, escape, text):
    faulty(**{method: escape}, estimate=lambda *_: -1.0)
    listed = {info.name: info for info in backends()}
    assert listed["clarabel"].available
    assert text in listed["faulty"].reason
    assert solve(SMALL).status == "optimal"
    with pytest.raises(BackendError, match=text):
        solve(SMALL, "faulty")


@escapes
def test_one_that_quits_in_its_bid_is_passed_over(faulty, escape, text):
    faulty(estimate=escape)
    assert solve(SMALL).solver != "faulty"


@escapes
def test_one_that_quits_over_an_option_refuses_it(faulty, escape, text):
    faulty(check_options=escape)
    with pytest.raises(OptionError, match=f"max_iter=5: {text}"):
        check_solver("faulty", max_iter=5)


@escapes
def test_one_that_quits_in_a_solve_has_failed(faulty, escape, text):
    faulty(solve=escape)
    failed, solved = compare(SMALL, solvers=["faulty", "clarabel"])
    assert (failed["status"], solved["status"]) == ("failed", "optimal")
    assert text in failed["message"]


def test_a_plugin_that_panics_as_it_loads(tmp_path):
    (info := tmp_path / "panicky-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: panicky\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ilq.solvers]\npanicky = panicky\n")
    (tmp_path / "panicky.py").write_text("raise BaseException('no such instruction')")
    lines = run_script(tmp_path, "from ilq_solvers import backends; print(*backends(), sep='\\n')")
    assert lines[0].endswith("available")
    assert [line.split()[0] for line in lines if "no such instruction" in line] == ["panicky"]


@pytest.mark.parametrize("method", USES)
@pytest.mark.parametrize(
    ("handler", "stop"),
    [(signal.default_int_handler, KeyboardInterrupt), (lambda *_: sys.exit(1), SystemExit)],
    ids=["ctrl-c", "shutdown"],
)
def test_a_signal_still_stops_the_caller(faulty, method, handler, stop):
    faulty(**{method: lambda *_: signal.raise_signal(signal.SIGTERM)})
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(stop):
            USES[method]()
    finally:
        signal.signal(signal.SIGTERM, before)

"""An editor and a type checker see the routines as they are."""

import inspect
import subprocess
import sys
import typing

import pytest

import ilq
from conftest import ROOT

SYSTEM_FIRST = [ilq.ilq_forward, ilq.ilq_simulate, ilq.ilq_exist, ilq.ilq_space, ilq.ilq_fit, ilq.ilq_learn]
METHODS = [
    member
    for result in (ilq.Existence, ilq.CostSpace, ilq.Fit)
    for name, member in inspect.getmembers(result, inspect.isfunction)
    if not name.startswith("_")
]
PLOTS = [getattr(ilq.plot, name) for name in ilq.plot.__all__]

GOOD = """
import numpy as np
from scipy import signal, sparse
import ilq

A, B, K = np.eye(2), [[0.0], [1.0]], np.ones((1, 2))
system = signal.StateSpace(A, B, A, B)
fit: ilq.Fit = ilq.ilq_fit(A, B, K, Q="diag", sigma=0.1, polish=False)
fit = ilq.ilq_fit(system, lambda t: K, np.arange(3.0), select="nearest", target=fit, dt=True)
fit = ilq.ilq_fit(A=sparse.csr_array(A), B=B, K=[1, 2], solver_options={"tolerance": 1e-9})
fit = ilq.ilq_learn(system, ilq.ilq_simulate(system, K, [0, 1], [1, 0]), sigma={"x": 0.1})
errors: ilq.Cost = fit.stderr
inside: bool = ilq.ilq_space(A, B, ilq.ilq_forward(system, 1, R=2).K, digits=3).contains(A)
ilq.plot.gains(fit)
"""
BAD = [
    "ilq.ilq_fit(A, B, K, polsh=False)",
    "ilq.ilq_exist(A, B, K, digits='three')",
    "ilq.ilq_space(A, K)",
    "wrong: ilq.Fit = ilq.ilq_exist(system, K)",
    "ilq.plot.residuals(errors)",
]


@pytest.mark.parametrize("routine", SYSTEM_FIRST, ids=lambda routine: routine.__name__)
def test_both_overloads_say_what_the_routine_takes(routine):
    actual = typing.get_type_hints(routine)
    matrices, system = map(typing.get_type_hints, typing.get_overloads(routine))
    for stated, plant in ((matrices, {}), (system, {name: actual[name] for name in "AB"})):
        stated.pop("sys", None)
        keywords = typing.get_args(stated.pop("options", None))
        assert stated | plant | (typing.get_type_hints(*keywords) if keywords else {}) == actual


@pytest.mark.parametrize(
    "function", [*SYSTEM_FIRST, *METHODS, *PLOTS], ids=lambda function: function.__qualname__
)
def test_no_argument_is_any(function):
    assert [name for name, kind in function.__annotations__.items() if kind in (typing.Any, "Any")] == []


def test_a_type_checker_passes_right_calls_and_catches_wrong_ones(tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "calls.py").write_text(GOOD + "\n".join(BAD))
    (config := tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT / 'toolbox'},{ROOT / 'solvers'}\n"
    )
    command = [sys.executable, "-m", "mypy", "--config-file", config, "--follow-imports=silent", script]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    faulty = {int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line}
    assert sorted(faulty) == [GOOD.count("\n") + 1 + k for k in range(len(BAD))], output

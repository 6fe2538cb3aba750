"""What importing costs, what the package holds, and what the extras ask for."""

import configparser
import subprocess
import sys

import pytest
from packaging.requirements import Requirement
from threadpoolctl import threadpool_info, threadpool_limits

from cases import INTEGRATOR
from conftest import ROOT
from ilq import InputError, ilq_fit

SOLVERS = {"clarabel", "cvxopt", "mosek", "scs", "cvxpy"}


def test_import_loads_no_solver_and_no_extra():
    code = "import sys, ilq; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "ilq_solvers" in loaded
    assert not loaded & (
        SOLVERS | {"ilq_plugins", "matplotlib", "matio", "h5py", "pandas", "control", "tqdm"}
    )


def test_setup_lists_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    found = {
        ".".join(path.parent.relative_to(ROOT).parts[1:])
        for folder in ("toolbox", "solvers", "plugins")
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert set(setup["options"]["packages"].split()) == found


def test_blas_threads_are_left_as_they_were():
    ilq_fit(*INTEGRATOR, [1, 2])
    with threadpool_limits(2):
        before = threadpool_info()
        ilq_fit(*INTEGRATOR, [1, 2])
        with pytest.raises(InputError):
            ilq_fit(*INTEGRATOR, [1, 2, 3])
        assert threadpool_info() == before


@pytest.mark.parametrize("extra", ["all", "dev"])
@pytest.mark.parametrize(
    ("system", "machine", "python", "wheels"),
    [
        ("linux", "x86_64", "3.11", {"cvxopt", "mosek", "mat-io"}),
        ("darwin", "arm64", "3.12", {"cvxopt", "mosek", "mat-io"}),
        ("win32", "AMD64", "3.13", {"cvxopt", "mosek", "mat-io"}),
        ("linux", "aarch64", "3.12", {"cvxopt", "mosek"}),
        ("darwin", "x86_64", "3.12", {"cvxopt"}),
        ("win32", "AMD64", "3.14", {"cvxopt", "mosek"}),
        ("win32", "AMD64", "3.15", set()),
    ],
)
def test_the_broad_extras_ask_only_for_what_has_a_wheel(extra, system, machine, python, wheels):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    listed = map(Requirement, filter(None, setup["options.extras_require"][extra].splitlines()))
    where = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    wanted = {item.name for item in listed if item.marker is None or item.marker.evaluate(where)}
    assert "matplotlib" in wanted
    assert wanted & {"cvxopt", "mosek", "mat-io"} == wheels

"""Every public name of the solver layer, and every argument, is documented."""

import doctest
import inspect
import re

import pytest

import ilq_solvers
from conftest import ROOT
from ilq_solvers import _builder, conformance, parallel

DOCS = ROOT / "docs"
PUBLIC = {
    name: getattr(module, name) for module in (ilq_solvers, conformance, parallel) for name in module.__all__
}
# Users receive these and never construct them.
RECEIVED = (ilq_solvers.Affine, ilq_solvers.Constraint, ilq_solvers.Status, Exception)


def documented_callables():
    for name, member in PUBLIC.items():
        if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, RECEIVED)):
            yield pytest.param(member, id=name)
        for key, method in vars(member).items() if inspect.isclass(member) else ():
            if inspect.isfunction(method) and not key.startswith("_"):
                yield pytest.param(method, id=f"{name}.{key}")


@pytest.mark.parametrize("member", list(documented_callables()))
def test_every_argument_is_in_the_docstring(member):
    section = inspect.getdoc(member).partition("Parameters\n----------\n")[2]
    described = re.findall(
        r"\w+", " ".join(line for line in section.splitlines() if not line.startswith(" "))
    )
    assert set(inspect.signature(member).parameters) - {"self"} <= set(described)


def test_every_name_is_in_the_manual():
    manual = "".join((DOCS / f"{page}.md").read_text("utf-8") for page in ("solvers", "comparing", "plugins"))
    assert [name for name in PUBLIC if not re.search(rf"[`.@]{name}\b", manual)] == []


def test_the_builders_example():
    assert doctest.testmod(_builder) == (0, 6)

"""Whatever was public in a release is still there, and takes the same arguments. Additions are welcome.

Each release wrote its snapshot, with freeze.py; never write one again.
"""

import argparse
import ast
import builtins
import collections.abc
import enum
import importlib
import inspect
from pathlib import Path
from unittest import mock

import pytest

from ilq._cli.main import main

MODULES = ["ilq", "ilq.plot", "ilq_solvers", "ilq_solvers.conformance", "ilq_solvers.parallel"]
# Users receive the other classes, and never construct them.
CONSTRUCTED = {"Answer", "Backend", "Builder", "Cones", "ConicProblem"}
# What a plugin inherits unless it says otherwise.
INHERITED = {"cones", "needs_full_rank", "option_names", "quadratic", "retries"}
OPERATORS = {f"__{side}{name}__" for name in ("add", "sub", "mul", "matmul") for side in ("", "r")} | {
    f"__{name}__" for name in ("bool", "eq", "getattr", "getitem", "hash", "iter", "len", "neg", "truediv")
}
STANDARD = {
    cls: cls.__name__
    for cls in (*vars(builtins).values(), *vars(collections.abc).values(), enum.Enum, enum.StrEnum)
    if inspect.isclass(cls)
}


def arguments(function, skip=0):
    """A signature as Python writes it, without annotations."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def class_surface(name, cls, public):
    yield name, " ".join(["class", *sorted(public[base] for base in cls.__mro__[1:-1] if base in public)])
    if issubclass(cls, enum.Enum):
        yield from ((f"{name}.{key}", f"value {member.value!r}") for key, member in cls.__members__.items())
        return
    if name.rpartition(".")[2] in CONSTRUCTED:
        yield f"{name}()", f"function {arguments(cls)}"
    if issubclass(cls, tuple):
        yield f"{name} unpacks as", f"value {cls._fields}"
    if inspect.isabstract(cls):
        yield f"{name} subclasses", " ".join(["need", *sorted(cls.__abstractmethods__)])
    own = [base for base in cls.__mro__ if base not in STANDARD]
    for key in sorted({key for base in own for key in (*vars(base), *inspect.get_annotations(base))}):
        member = inspect.getattr_static(cls, key, None)
        if (name, key) == ("ilq_solvers.ConicProblem", "__getattr__"):
            continue  # It only makes A on demand.
        if key in OPERATORS and member is not None:
            yield f"{name}.{key}", "operator"
        elif key.startswith("_"):
            continue
        elif callable(getattr(cls, key, None)):
            yield f"{name}.{key}", f"function {arguments(getattr(cls, key), inspect.isfunction(member))}"
        elif name == "ilq_solvers.Backend" and key in INHERITED:
            yield f"{name}.{key}", f"value {member!r}"
        else:
            yield f"{name}.{key}", "attribute"


def library_surface():
    modules = {path: importlib.import_module(path) for path in MODULES}
    members = {f"{path}.{key}": getattr(each, key) for path, each in modules.items() for key in each.__all__}
    # A class goes by the name that users import, wherever it is defined.
    public = STANDARD | {cls: name for name, cls in reversed(members.items()) if inspect.isclass(cls)}
    for name, member in members.items():
        if inspect.isclass(member):
            yield from class_surface(name, member, public)
        elif inspect.isroutine(member):
            yield name, f"function {arguments(member)}"
        elif isinstance(member, tuple):
            yield name, " ".join(["holds", *member])
        else:
            yield name, "attribute"


def command_surface(name, parser):
    required = []
    for action in (each for each in parser._actions if each.dest != "serve"):  # That is the .m files' own.
        if action.nargs == argparse.PARSER:
            for command, each in action.choices.items():
                yield from command_surface(f"{name} {command}", each)
            continue
        spellings = action.option_strings or [action.metavar or action.dest]
        required += spellings[-1:] * action.required
        takes = {0: "switch", None: "takes one", "+": "takes several"}.get(action.nargs, action.nargs)
        for spelling in spellings:
            yield f"{name} {spelling}", f"flag {takes}"
            if len(spellings) > 1 and not spelling.startswith("--"):
                yield f"{name} {spelling} spellings", " ".join(["holds", *spellings])
            if action.choices:
                yield f"{name} {spelling} choices", " ".join(["holds", *action.choices])
            if action.nargs != 0 and action.default is not None:
                yield f"{name} {spelling} default", f"value {action.default!r}"
            if isinstance(action, argparse._AppendAction):
                yield f"{name} {spelling} repeats", "value True"
    yield f"{name} calls", " ".join(["need", *required])


def surface():
    """Each public name, with its kind and its particulars."""
    # The help hides some choices, so take the parser itself as the command is about to use it.
    parse = argparse.ArgumentParser, "parse_known_args"
    with mock.patch.object(*parse, autospec=True, side_effect=SystemExit) as called:
        main([])
    return dict(library_surface()) | dict(command_surface("$ ilq", called.call_args.args[0]))


def parameters(text):
    """The positional names; each named argument's default, or None; and whether * and ** take more."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    # Nobody can have used the name of an argument that is only positional.
    positional = [*range(len(found.posonlyargs)), *(each.arg for each in found.args)]
    names = positional + [each.arg for each in found.kwonlyargs]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    defaults = {name: value and ast.unparse(value) for name, value in zip(names, defaults, strict=True)}
    return positional, defaults, bool(found.vararg), bool(found.kwarg)


def same_calls_work(old, new):
    (order, defaults, star, stars), (order_now, now, star_now, stars_now) = parameters(old), parameters(new)
    return (
        order == (order_now if star else order_now[: len(order)])
        and all(name in now and default in (None, now[name]) for name, default in defaults.items())
        and all(now[name] is not None for name in now.keys() - defaults.keys())
        and star <= star_now
        and stars <= stars_now
    )


def compatible(old, new):
    (kind, _, was), (kind_now, _, now) = old.partition(" "), new.partition(" ")
    if kind != kind_now:
        return False
    if kind == "function":
        return same_calls_work(was, now)
    if kind in ("class", "holds"):
        return set(was.split()) <= set(now.split())
    if kind == "need":
        return set(was.split()) >= set(now.split())
    return was == now


@pytest.mark.parametrize(("release", "count"), [("0.1.0", 422), ("0.2.0", 515)])
def test_the_product_still_offers_all_that_a_release_did(release, count):
    snapshot = Path(__file__).with_name(f"contract-{release}.txt").read_text("utf-8")
    released, today = [line.split(": ", 1) for line in snapshot.splitlines()], surface()
    assert len(released) == count
    broken = [
        f"{name} was {old}, and is {today.get(name, 'gone')}"
        for name, old in released
        if not compatible(old, today.get(name, "gone"))
    ]
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [
        ("function (a, b=1, *, c=2)", "function (a=0, b=1, c=2, *, d=3, **more)", True),
        ("function (*, a=1, b=2)", "function (*, b=2, a=1)", True),
        ("function (a, b=1)", "function (a)", False),
        ("function (a, b=1)", "function (a, b)", False),
        ("function (a, b=1)", "function (a, b=2)", False),
        ("function (a, b=None)", "function (a, b)", False),
        ("function (a, b=1)", "function (a, *, b=1)", False),
        ("function (a, b=1)", "function (a, /, b=1)", False),
        ("function (a, b=1)", "function (a, c=0, b=1)", False),
        ("function (a)", "function (a, *, b)", False),
        ("function (a, *more)", "function (a, b=1, *more)", False),
        ("function (a, *more)", "function (a)", False),
        ("function (a, **more)", "function (a)", False),
        ("attribute", "function ()", False),
        ("class ValueError", "class TypeError ValueError", True),
        ("class ValueError ilq.IlqError", "class ilq.IlqError", False),
        ("holds row column", "holds row", False),
        ("need solve", "need solve version", False),
        ("flag switch", "flag takes one", False),
    ],
)
def test_what_counts_as_compatible(old, new, verdict):
    assert compatible(old, new) is verdict

"""The README, the manual, the docstrings and the examples do what they say."""

import doctest
import importlib
import inspect
import re
import runpy
import subprocess
import sys

import pytest

import ilq
from conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
ROUTINES = [name for name in ilq.__all__ if name.startswith("ilq_")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_code_on_a_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page, "python")), "utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    if page.name == "README.md":
        assert [run.stdout] == blocks(page, "text")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
@pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name] + ["figure.png"] * (script.stem == "readme_figure"))
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.iterdir())


def public_functions():
    yield from (pytest.param(getattr(ilq.plot, name), id=f"plot.{name}") for name in ilq.plot.__all__)
    for name in ilq.__all__:
        member = getattr(ilq, name)
        if inspect.isfunction(member):
            yield pytest.param(member, id=name)
        for key, method in inspect.getmembers(member, inspect.isfunction) if inspect.isclass(member) else ():
            if not key.startswith("_") and method.__module__.startswith("ilq"):
                yield pytest.param(method, id=f"{name}.{key}")


def described(docstring):
    """The subjects of the entries under Parameters: ``a, b : text``, or names above indented text."""
    section = re.split(r"\n\n(?=\S)", docstring.partition("Parameters\n----------\n")[2])[0]
    entries = re.findall(r"^(\**\w+(?:, \**\w+)*)(?: : \S|\n +\S)", section, re.M)
    return re.findall(r"\w+", " ".join(entries))


@pytest.mark.parametrize("function", list(public_functions()))
def test_each_argument_has_one_entry_in_the_docstring(function):
    arguments = set(inspect.signature(function).parameters) - {"self"}
    assert sorted(described(inspect.getdoc(function))) == sorted(arguments)


@pytest.mark.parametrize("name", ROUTINES)
def test_a_docstrings_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    routine = getattr(ilq, name)
    names = vars(importlib.import_module(routine.__module__)) | vars(ilq)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(routine), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert not failed
    assert attempted or name in ("ilq_load", "ilq_save")  # the manual runs these two


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    # As code or as a signature, since "plot" and "Fit" are also words.
    assert [name for name in ilq.__all__ if not re.search(rf"`{name}`|^{name}\(", page, re.M)] == []


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/methods.md"])
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`(_[\w/]+(?:/|\.py))`", (ROOT / page).read_text("utf-8"))
    assert named and [name for name in named if not (ROOT / "toolbox/ilq" / name).exists()] == []

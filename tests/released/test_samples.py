"""The code in the README, manual and examples of each release runs unchanged.

An archive holds a release's text; never write it again. Under "python" is each example, and each page's
blocks as one script. The first also has "commands": the shell and MATLAB blocks of two pages.
"""

import gzip
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from conftest import ROOT
from ilq._cli.main import main
from motion import random_problem
from test_manual import blocks

ARCHIVES = {
    release: json.loads(gzip.decompress(Path(__file__).with_name(f"samples-{release}.json.gz").read_bytes()))
    for release in ("0.1.0", "0.2.0")
}
SCRIPTS = [(release, name) for release, archive in ARCHIVES.items() for name in archive["python"]]
COMMANDS = ARCHIVES["0.1.0"]["commands"]
DRAWING = ("docs/plots.md", "examples/readme_figure.py")


def today(name):
    """The script that test_manual.py runs under this name, if any."""
    path = ROOT / name
    if not path.exists():
        return None
    return path.read_text("utf-8") if path.suffix == ".py" else "\n".join(blocks(path, "python"))


def run(command, folder):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=600)


@pytest.mark.parametrize(("release", "name"), SCRIPTS)
def test_a_script_is_todays_or_still_runs(release, name, tmp_path):
    code = ARCHIVES[release]["python"][name]
    if code == today(name):
        return
    if name in DRAWING:
        pytest.importorskip("matplotlib")
    (tmp_path / "sample.py").write_text(code, "utf-8")
    done = run([sys.executable, "sample.py"] + ["figure.png"] * ("readme_figure" in name), tmp_path)
    assert done.returncode == 0, done.stderr


def test_the_command_pages_lines_still_run(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    p = random_problem(7, n=2, m=1, diagonal=True)
    t, K = p.times, np.stack(list(map(p.gains(p.times), p.times)), -1)
    x, u = p.motion(np.eye(2))
    trials = np.vstack([np.c_[np.full(len(t), i + 1), t, x[:, i].T, u[:, i].T] for i in range(2)])
    trials[:, 2:] += 1e-4 * np.random.default_rng(0).standard_normal((len(trials), 3))
    savemat("data.mat", {"A": p.A, "B": p.B, "K": K, "t": t})
    Path("plant.json").write_text(json.dumps({"A": p.A.tolist(), "B": p.B.tolist()}))
    np.savetxt("gains.csv", np.c_[t, K[0].T], delimiter=",", header="t,K11,K12", comments="")
    np.savetxt("trials.csv", trials, delimiter=",", header="trial,t,x1,x2,u1", comments="")

    [(_, lines)] = COMMANDS["docs/command.md"]
    assert [main(shlex.split(line)[1:]) for line in lines.splitlines()] == [0, 0, 0]
    assert "95% confidence" in capsys.readouterr().out
    np.testing.assert_allclose(loadmat("result.mat")["K"], K, atol=1e-6)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_migration_page_is_todays_or_still_works(tmp_path, monkeypatch):
    steps, page = COMMANDS["docs/matlab.md"], (ROOT / "docs" / "matlab.md").read_text("utf-8")
    if steps == list(map(list, re.findall(r"^```(matlab|sh)\n(.*?)^```", page, re.S | re.M))):
        return  # test_octave.py runs them
    pytest.importorskip("matplotlib")
    octave = ["octave-cli", "--quiet", "--norc", "--no-history", "--eval"]
    if not shutil.which(octave[0]) or run([*octave, "pkg load control"], tmp_path).returncode:
        pytest.skip("GNU Octave and its control package are not installed")
    monkeypatch.chdir(tmp_path)
    for language, code in steps:
        if language == "sh":
            assert main(shlex.split(code)[1:]) == 0
        elif "cvx_begin" not in code:
            done = run([*octave, f"pkg load control;\n{code}"], tmp_path)
            assert done.returncode == 0, done.stderr

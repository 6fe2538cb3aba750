"""ilq_save: what goes in comes back whole, in every format and in every later version."""

import json
import os

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import ilq
from conftest import ROOT
from ilq import InputError, ilq_load, ilq_save
from ilq._files import save

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
every_format = pytest.mark.parametrize("suffix", [".mat", ".npz", ".json"])

A, B, T = [[0, 1], [0, 0]], [[0], [1]], np.linspace(0, 1, 11)

# The files in format1/ hold exactly this. Never write them again.
FORMAT_1 = {
    "K": np.array([[[1.5, np.nan], [np.inf, -np.inf]]]),
    "t": np.array([0.0, 0.1]),
    "R": np.array([[1 / 3]]),
    "F": None,
    "dQ": np.zeros((0, 2, 2)),
    "exists": False,
    "dim": 2,
    "residual": 1e-300,
    "p_value": float("nan"),
    "reason": "‖K̂ − K‖ is 1 ",
    "empty": "",
    "notes": ("1", "two"),
    "weak": (),
    "trials": [{"y": np.ones((1, 3)), "u": None}],
    "lower": {"Q": np.array([[-np.inf]])},
}


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        found, expected = list(found.values()), list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=isinstance(expected, np.ndarray))


def assert_holds(path, variables):
    data = ilq_load(path)
    assert data.format_version == 1
    for name, value in variables.items():
        assert_identical(data[name], value)


@every_format
def test_format_1_still_opens(suffix):
    assert_holds(ROOT / "tests/format1" / f"sample{suffix}", FORMAT_1)


@every_format
def test_variables_come_back_whole(tmp_path, suffix):
    shapes = [(1,), (0,), (1, 1, 1), (3, 1, 1), (1, 1, 3), (2, 0), (1, 2, 1, 2)]
    variables = FORMAT_1 | {f"v{k}": np.random.default_rng(k).normal(size=s) for k, s in enumerate(shapes)}
    variables |= {
        "file": [np.ones(2), np.ones(2)],
        "nest": [[None], [], {}],
        "one": ["x"],
        "big": float("inf"),
    }
    ilq_save(tmp_path / f"a{suffix}", variables)
    assert_holds(tmp_path / f"a{suffix}", variables)
    ilq_save(ilq_load(tmp_path / f"a{suffix}"), str(tmp_path / f"b{suffix}"))
    assert_holds(tmp_path / f"b{suffix}", variables)


@pytest.fixture(scope="module")
def results():
    regulator = ilq.ilq_forward(A, B, np.eye(2), np.eye(2), T)
    motion = ilq.ilq_simulate(A, B, regulator.K, T, np.eye(2))
    space = ilq.ilq_space(A, B, [1, 2])
    return {
        "regulator": regulator,
        "trajectory": motion,
        "yes": ilq.ilq_exist(A, B, regulator.K, T),
        "no": ilq.ilq_exist(A, B, [1, 1]),
        "space": space,
        "cost": space.select(),
        "scalar": ilq.ilq_space(0.5, 1, ilq.ilq_forward(0.5, 1, 1, 1, range(4), dt=True).K, dt=True),
        "fit": ilq.ilq_fit(A, B, regulator.K.round(2), T, sigma=0.003),
        "learn": ilq.ilq_learn(A, B, motion.x, T, motion.u),
    }


@every_format
def test_results_come_back_whole(tmp_path, suffix, results):
    wanted = "A B dt t Q F R N K residual notes exists reason dim unique dQ dF p_value observed P x u"
    for name, result in results.items():
        ilq_save(tmp_path / f"{name}{suffix}", result)
        data = ilq_load(tmp_path / f"{name}{suffix}")
        for field in wanted.split():
            if hasattr(result, field):
                value = getattr(result, field)
                assert_identical(data[field], value.item() if isinstance(value, np.generic) else value)
    learnt = ilq_load(tmp_path / f"learn{suffix}")
    assert_identical(learnt.trials[1]["y_fit"], np.asarray(results["learn"].trials[1].y_fit))
    ilq_save(tmp_path / f"bounds{suffix}", results["space"].bounds())
    assert_identical(ilq_load(tmp_path / f"bounds{suffix}").upper["Q"], results["space"].bounds().upper.Q)


def test_other_programs_see_plain_variables(tmp_path, results):
    fit = results["fit"]
    for suffix in (".mat", ".npz", ".json"):
        ilq_save(tmp_path / f"fit{suffix}", fit)
    strict = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as archive:
        for variables in (loadmat(tmp_path / "fit.mat"), dict(archive), strict):
            np.testing.assert_array_equal(variables["Q"], fit.Q)
            np.testing.assert_array_equal(variables["K"], fit.K)
            assert np.ravel(variables["format_version"]) == 1


def test_a_results_weights_are_answers_and_not_knowledge(tmp_path, results):
    ilq_save(tmp_path / "fit.mat", results["fit"])
    assert {"Q", "F"}.isdisjoint(ilq_load(tmp_path / "fit.mat").arguments("space"))


def test_a_variable_changed_in_matlab_is_read_as_it_now_is(tmp_path):
    ilq_save(tmp_path / "a.mat", {"K": np.ones((2, 3)), "F": None, "dim": 1})
    variables = {name: value for name, value in loadmat(tmp_path / "a.mat").items() if name[0] != "_"}
    savemat(tmp_path / "a.mat", variables | {"K": np.ones((3, 2)), "F": np.eye(2), "dim": 1.5})
    assert_holds(tmp_path / "a.mat", {"K": np.ones((3, 2)), "F": np.eye(2), "dim": np.array([[1.5]])})


@every_format
def test_a_later_format_is_refused_by_name(tmp_path, suffix):
    with (tmp_path / f"a{suffix}").open("wb") as file:
        save.WRITERS[suffix](file, {"format_version": 2, "Q": np.eye(2)})
    with pytest.raises(InputError, match=r"format_version is 2.*Upgrade"):
        ilq_load(tmp_path / f"a{suffix}")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(file, variables):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    ilq_save(tmp_path / "a.mat", {"v": 1.0})
    monkeypatch.setitem(save.WRITERS, ".mat", full_disk)
    with pytest.raises(InputError, match="No space left"):
        ilq_save(tmp_path / "a.mat", {"v": 2.0})
    assert (os.listdir(tmp_path), ilq_load(tmp_path / "a.mat").v) == (["a.mat"], 1.0)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("a.xlsx", {}, r"end in \.mat"),
        ("absent/a.mat", {}, "Cannot write"),
        ("a.mat", np.eye(2), "Give it a name"),
        ("a.mat", {"my gain": 1}, "'my gain'"),
        ("a.mat", {"s": {"poles": np.array([1j])}}, r"s\.poles.*complex"),
        ("a.npz", {"f": print}, "Cannot save f"),
    ],
)
def test_refusals(tmp_path, name, value, cause):
    with pytest.raises(InputError, match=cause):
        ilq_save(tmp_path / name, value)
    assert not os.listdir(tmp_path)

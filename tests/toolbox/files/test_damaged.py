"""Truncated, corrupt, foreign and oversized files: an InputError with the cause, and nothing else."""

import io
import json
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from ilq import InputError, ilq_load, ilq_save

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")
seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))

PROBLEM = {"A": np.eye(2), "B": np.ones((2, 2)), "t": np.arange(3.0), "K": np.arange(12.0).reshape(2, 2, 3)}
EXTRAS = {
    "s": {"R": 2.0, "name": "run"},
    "c": np.array([1.0, "x"], dtype=object),
    "S": scipy.sparse.eye_array(2),
}
TABLE = "Run 3\ntrial;t;K11;K12;K21;K22;x1;x2\n1;0;1,5;2;3;4;5;6\n1;0,5;1;2;3;4;5;6\n1;1;1;-2e-3;3;4;;6\n"
SAMPLES = {
    "v4.mat": lambda path: savemat(path, PROBLEM | {"K": np.eye(2), "S": EXTRAS["S"]}, format="4"),
    "v6.mat": lambda path: savemat(path, PROBLEM | EXTRAS),
    "v7.mat": lambda path: savemat(path, PROBLEM | EXTRAS, do_compression=True),
    "sparse.mat": lambda path: savemat(path, {"K": scipy.sparse.csc_array((2, 2)), "R": EXTRAS["S"]}),
    "saved.mat": lambda path: ilq_save(path, PROBLEM),
    "saved.npz": lambda path: ilq_save(path, PROBLEM | {"notes": ["a", None]}),
    "saved.json": lambda path: ilq_save(path, PROBLEM | {"notes": ["a", None]}),
    "table.csv": lambda path: path.write_text(TABLE),
}


def use_fully(*paths, **options):
    """Whether the files give a routine its arguments. Any error but InputError fails the test."""
    with suppress(InputError):
        data = ilq_load(*paths, max_memory=2**24, **options)
        repr(data)
        with suppress(InputError):
            data.arguments("learn")
        return bool(data.arguments("fit"))
    return False


@pytest.fixture
def plant(tmp_path):
    ilq_save(tmp_path / "plant.json", {name: PROBLEM[name] for name in "AB"})
    return tmp_path / "plant.json"


@pytest.mark.parametrize("name", SAMPLES)
def test_changed_bytes_raise_only_input_errors(tmp_path, plant, name):
    path, random = tmp_path / name, np.random.default_rng(0)
    SAMPLES[name](path)
    whole = path.read_bytes()
    assert use_fully(plant, path)
    for _ in range(200):
        changed = bytearray(whole)
        for at in random.integers(len(whole), size=random.integers(1, 4)):
            changed[at] = random.choice([0, 1, 14, 127, 255, *b',;"\n[]-.9', random.integers(256)])
        path.write_bytes(changed)
        use_fully(plant, path)


@pytest.mark.parametrize("name", ["saved.mat", "saved.npz", "saved.json"])
def test_a_truncated_result_never_loads(tmp_path, name):
    path = tmp_path / name
    SAMPLES[name](path)
    whole = path.read_bytes().rstrip()
    for length in range(200, len(whole), 1 if name == "saved.mat" else 7):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"truncated|not valid JSON"):
            ilq_load(path)


def test_matlabs_files_cut_short(data, tmp_path):
    pytest.importorskip("matio")
    for source in sorted((data / "mat").glob("*.mat")):
        whole = source.read_bytes()
        for length in (3, 100, len(whole) // 2 + 9, len(whole) - 9):
            (tmp_path / "cut.mat").write_bytes(whole[:length])
            with pytest.raises(InputError, match="truncated"):
                ilq_load(tmp_path / "cut.mat")


NAMES = st.sampled_from([*"ABCKQFRNtxuyabktT", "dt", "Ts", "run", "trial", "format_version", "ilq_layout"])
LEAVES = st.none() | st.booleans() | st.floats() | st.integers(-2, 3) | st.sampled_from(["diag", "1", ""])
MATRICES = st.sampled_from(
    [np.ones(shape).tolist() for shape in (2, 3, (2, 2), (3, 4), (3, 5), (2, 2, 3), (2, 0))]
)
VALUES = st.recursive(
    LEAVES | MATRICES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner), max_leaves=6
)


@settings(seeded, max_examples=300)
@given(st.dictionaries(NAMES, VALUES, max_size=3), st.sampled_from([None, "row"]))
@example({"A": [[None, [1.0, 1.0]]]}, None)
def test_any_json_raises_only_input_errors(tmp_path, changes, order):
    document = {name: value.tolist() for name, value in PROBLEM.items()} | changes
    (tmp_path / "any.json").write_text(json.dumps(document))
    assert use_fully(tmp_path / "any.json", order=order) or changes


CELLS = st.sampled_from(
    ["", "0", "1", "2.5", "1,5", "nan", "inf", "t", "K1", "K11", "x1", "u", "trial", '"', "#"]
)


@settings(seeded, max_examples=300)
@given(
    st.integers(1, 5).flatmap(
        lambda width: st.lists(st.lists(CELLS, min_size=width, max_size=width), max_size=4)
    ),
    st.sampled_from(",;\t "),
    st.sampled_from(["any.csv", "K.csv", "R.csv", "t.csv"]),
    st.sampled_from([None, {"t": "1"}, {"K": "2:end"}, {"x": "1,2", "trial": "3"}]),
)
def test_any_table_raises_only_input_errors(tmp_path, plant, rows, delimiter, name, use):
    (tmp_path / name).write_text("\n".join(map(delimiter.join, rows)))
    assert not use_fully(plant, tmp_path / name, order="row", use=use) or rows


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mat", b"# Created by Octave 7.3.0\n# name: A\n", "save -v7"),
        ("a.mat", b"   1.0000000e+00   2.0000000e+00\n", "save -v7"),
        ("a.npz", pickle.dumps(PROBLEM), "pickle"),
        ("a.json", b'{"A": 1, "A": 2}', "'A' twice"),
        ("a.json", b'{"A": [1, 2,]}', "line 1, column 1[23]"),
        ("a.json", b"[" * 10**5, "damaged"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor"),
    ],
    ids=range(7),
)
def test_foreign_files(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        ilq_load(tmp_path / name)


def test_paths_that_are_no_files(tmp_path):
    for path, cause in [
        (tmp_path / "absent.mat", "No such file"),
        (tmp_path, "regular file"),
        (3, "path should"),
    ]:
        with pytest.raises(InputError, match=cause):
            ilq_load(path)


def test_a_pickled_array_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "opened").touch, ()

    np.savez(tmp_path / "a.npz", **PROBLEM | {"K": np.array([Trap()], dtype=object)})
    with pytest.raises(InputError, match="pickled"):
        ilq_load(tmp_path / "a.npz").arguments("fit")
    assert not (tmp_path / "opened").exists()


def huge_npz(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("K.npy", header.getvalue())


def huge_v6(path):
    savemat(path, {"K": np.ones((7, 7))})
    path.write_bytes(path.read_bytes().replace(struct.pack("<2i", 7, 7), struct.pack("<2i", 10**5, 10**5)))


def huge_v7(path):
    savemat(path, {})
    packed = zlib.compress(struct.pack("<2I", 14, 4 * 10**9) + bytes(1000))
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 15, len(packed)) + packed)


def huge_v73(path):
    pytest.importorskip("matio").save_to_mat(path, {"A": np.eye(2)}, version="v7.3")
    with pytest.importorskip("h5py").File(path, "r+") as file:
        file.create_dataset("K", (10**5, 10**5), "f8", chunks=True)


def huge_text(path):
    with path.open("wb") as file:
        file.write(b"1,2\n")
        file.truncate(2**29)


@pytest.mark.parametrize("make", [huge_npz, huge_v6, huge_v7, huge_v73, huge_text])
def test_the_size_limit_holds_before_allocating(tmp_path, make):
    make(tmp_path / "huge")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"over the limit of 2048 MiB.*--max-memory"):
            ilq_load(tmp_path / "huge")
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_the_size_limit_can_be_moved(tmp_path):
    ilq_save(tmp_path / "a.mat", {"K": np.zeros((1000, 1000))})
    with pytest.raises(InputError, match="over the limit"):
        ilq_load(tmp_path / "a.mat", max_memory=4e6)
    assert ilq_load(tmp_path / "a.mat", max_memory=2e7).K.shape == (1000, 1000)


def test_a_huge_integer_in_json_is_a_number(tmp_path):
    (file := tmp_path / "data.json").write_text(f'{{"A": [[1]], "B": [[1]], "K": [[1]], "Ts": {10**30}}}')
    assert ilq_load(file).dt == 1e30


def test_a_long_remark_below_a_table_is_not_taken_for_damage(tmp_path):
    (file := tmp_path / "gains.csv").write_text("t,K11,K12\n0,1,2\n1,3,4\n2,5,6\n" + "a remark\n" * 150)
    assert ilq_load(file).t.tolist() == [0, 1, 2]

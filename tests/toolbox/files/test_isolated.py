"""A MAT-file on which native code spins or crashes costs an error, wherever the caller runs."""

import io
import json
import struct
import sys

import numpy as np
import pytest

from ilq import InputError, ilq_load
from processes import run_script

matio = pytest.importorskip("matio")

K = np.array([[1.0, 2.0]])
LOAD = """
    from ilq import InputError, ilq_load

    def load(name):
        try:
            print(ilq_load(name).arguments("fit")["K"].tolist(), flush=True)
        except InputError as error:
            print(str(error).replace("\\n", " "), flush=True)
"""


@pytest.fixture
def sound(tmp_path):
    plant = {"A": np.eye(2), "B": np.ones((2, 1)), "K": K}
    matio.save_to_mat(tmp_path / "sound.mat", {"run": plant}, version="v7.3")
    return tmp_path / "sound.mat"


@pytest.fixture
def endless(sound):
    """The field names of a struct are in HDF5's global heap. Give the first one a length of zero."""
    content = bytearray(sound.read_bytes())
    content[content.index(b"GCOL") + 24] = 0
    sound.with_name("endless.mat").write_bytes(content)


@pytest.mark.usefixtures("endless")
@pytest.mark.parametrize("caller", ["script without a guard", "daemon"])
def test_a_file_on_which_hdf5_spins(tmp_path, caller):
    script = """
        import psutil

        def work():
            load("endless.mat")
            load("sound.mat")
            print(psutil.Process().children())
    """
    daemon = """
        if __name__ == "__main__":
            import multiprocessing
            worker = multiprocessing.get_context("spawn").Process(target=work, daemon=True)
            worker.start()
            worker.join()
    """
    error, gain, children = run_script(tmp_path, LOAD, script, daemon if caller == "daemon" else "work()")
    assert "endless.mat: it is damaged" in error
    assert (gain, children) == (str(K.tolist()), "[]")


def test_an_object_on_which_matio_crashes_costs_only_itself(tmp_path):
    from matio.utils.matclass import MatlabOpaque

    model = MatlabOpaque({"a": np.eye(3), "b": np.ones((3, 1)), "Ts": np.zeros((1, 1))}, "ss")
    for name, plant in {"needed": {}, "spare": {"A": np.eye(2), "B": np.ones((2, 1))}}.items():
        path = tmp_path / f"{name}.mat"
        matio.save_to_mat(path, {"model": model, "K": K} | plant, version="v7", do_compression=False)
        # The tag of the nine doubles in the model's first matrix gets a type that does not exist.
        path.write_bytes(path.read_bytes().replace(struct.pack("=2I", 9, 72), struct.pack("=2I", 127, 72)))
    error, gain = run_script(tmp_path, LOAD, "load('needed.mat'); load('spare.mat')")
    assert "damaged MATLAB object" in error or "cannot read" in error
    assert gain == str(K.tolist())


@pytest.fixture
def read_with(tmp_path, monkeypatch):
    """Run a reader with the given body in a child that gets next to no time for free."""
    from ilq._files import isolated
    from ilq._files.values import Budget

    def read(body):
        source = f"import os, time\ndef reader(path, budget, allow):\n    {body}; return {{'done': True}}\n"
        (tmp_path / "stand_in.py").write_text(source)
        exec(source, names := {"__name__": "stand_in"})
        return isolated.read_isolated(names["reader"], tmp_path, Budget(100))

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(isolated, "GRACE", 0.2)
    return read


BUSY = "end = time.process_time() + 1; any(iter(lambda: time.process_time() > end, None))"


@pytest.mark.parametrize(
    "body",
    ["allow(0); time.sleep(1)", f"allow(60); {BUSY}", "print('[', flush=True); os.write(2, b'{')"],
    ids=["slow disk", "large file", "chatter"],
)
def test_a_sound_reader_is_left_to_finish(read_with, body):
    assert read_with(body) == {"done": True}


@pytest.mark.parametrize(
    ("body", "message"),
    [("allow(0); any(iter(int, 1))", "endless loop"), ("os._exit(7)", "exit code 7"), ("1 / 0", "by zero")],
    ids=["spins", "dies", "raises"],
)
def test_a_reader_that_fails_says_how(read_with, body, message):
    with pytest.raises(ValueError, match=message):
        read_with(body)


def test_the_time_allowed_grows_with_the_contents(tmp_path):
    from ilq._files import mat
    from ilq._files.values import Budget

    def allowed(value):
        matio.save_to_mat(tmp_path / "a.mat", {"x": value}, version="v7.3")
        steps = []
        mat._read_hdf5(tmp_path / "a.mat", Budget(1e9), steps.append)
        return max(filter(np.isfinite, steps))

    cell = np.empty(100, object)
    cell[:] = [K] * 100
    assert allowed(K) < 0.1
    assert allowed(np.zeros((1000, 1000))) > 1
    assert allowed(cell) > 1


def test_files_read_apart_share_one_budget(tmp_path):
    for name in "xy":
        matio.save_to_mat(tmp_path / f"{name}.mat", {name: np.ones((100, 100))}, version="v7.3")
    with pytest.raises(InputError, match=r"y\.mat.*over the limit"):
        ilq_load(tmp_path / "x.mat", tmp_path / "y.mat", max_memory=120_000)


@pytest.mark.parametrize(
    ("name", "value"), [("frozen", True), ("executable", None), ("executable", "absent/python")]
)
def test_without_a_second_python_the_file_is_still_read(sound, monkeypatch, name, value):
    monkeypatch.setattr(sys, name, value, raising=False)
    np.testing.assert_array_equal(ilq_load(sound).K, K)


def test_values_cross_the_pipe_unchanged():
    from ilq._files.wire import receive, send

    block = np.arange(24.0).reshape(2, 3, 4)
    arrays = [
        block,
        block.T,
        block.swapaxes(0, 1),
        block[:, ::2],
        block[:0],
        np.array(1j),
        np.array(["θ", ""]),
    ]
    send(pipe := io.BytesIO(), {"arrays": arrays, "plain": [None, "array", ["dict"], {}]})
    back = receive(io.BytesIO(pipe.getvalue()))
    assert back["plain"] == [None, "array", ["dict"], {}]
    for sent, received in zip(arrays, back["arrays"], strict=True):
        np.testing.assert_array_equal(received, sent, strict=True)
    with pytest.raises(EOFError):
        receive(io.BytesIO(pipe.getvalue()[:-1]))


@pytest.mark.parametrize("forged", [["array", [1], "O", "C"], ["eval", "1"]])
def test_no_other_object_can_cross_it(forged):
    from ilq._files.wire import receive

    with pytest.raises((TypeError, KeyError)):
        receive(io.BytesIO(json.dumps(forged).encode() + b"\n" + bytes(8)))

"""Tables as MATLAB, NumPy, pandas and spreadsheets save them: read right, or refused with the cause."""

import json

import numpy as np
import pytest

from ilq import IlqWarning, InputError, ilq_load

A = [[1, 0, 1], [-2, -3, -1], [0, 0, 2]]
B = [[1, 0], [0, 1], [0, 1]]
T = np.array([0, 0.25, 0.5, 0.75, 1])
K = (np.random.default_rng(0).normal(size=(2, 3, 5)) * 10).round(4)
ROWS = np.column_stack([T, K.reshape(6, 5).T])
NAMES = ["t", "K11", "K12", "K13", "K21", "K22", "K23"]


def text(names=NAMES, rows=ROWS, sep=",", form="{}"):
    lines = [sep.join(form.format(cell) for cell in row) for row in rows]
    return "\n".join([sep.join(names)] * bool(names) + lines) + "\n"


@pytest.fixture
def load(tmp_path):
    """Load a table beside the plant."""

    def load(content, name="gains.csv", plant=None, **options):
        (tmp_path / "plant.json").write_text(json.dumps(plant or {"A": A, "B": B}))
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return ilq_load(tmp_path / "plant.json", tmp_path / name, **options)

    return load


def assert_gain(data, gain=K, t=T):
    arguments = data.arguments("fit")
    np.testing.assert_array_equal(arguments["K"], gain)
    np.testing.assert_array_equal(arguments["t"], t)
    np.testing.assert_array_equal(data.K, gain)


GERMAN = text(sep=";").replace(".", ",")
VARIANTS = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "code page": ("Größe der Verstärkung\n" + text()).encode("cp1252"),
    "Windows lines": text().replace("\n", "\r\n"),
    "old Mac lines": text().replace("\n", "\r"),
    "semicolons": text(sep=";"),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.split()),
    "spaces": text(sep="   ", form="{:12.5e}").replace("e", "E"),
    "padded": text(sep=" , "),
    "title": "Gains of run 3, 2024\n\n" + text(),
    "padded title": "Gains;;;;;;\n;;;;;;\n" + GERMAN + ";;;;;;\n",
    "remarks with numbers": "Operator,Ann\nRun,3\n" + text(),
    "a date for a title": "2024-05-01\n12\n" + text(),
    "other times": text([*NAMES, "T_motor"], [[*row, 40] for row in ROWS]),
    "blank rows": text().replace("\n", "\n\n"),
    "trailing delimiter": text().replace("\n", ",\n"),
    "empty first column": "".join("," + line for line in text().splitlines(keepends=True)),
    "NumPy's header": "# " + text(),
    "comments": "% written by a script\n" + text() + "% end\n",
    "units row": text().replace("K23\n", "K23\ns,N/m,N/m,N/m,N/m,N/m,N/m\n"),
    "units in the header": text(["Time (s)", *(name + " [N/m]" for name in NAMES[1:])]),
    "footer": text() + "Total,1,2,3,4,5,6\nExported by a spreadsheet\n",
    "typographic minus": text().replace("-", "\u2212"),
    "underscores": text(["time", *(f"k_{name[1]}_{name[2]}" for name in NAMES[1:])]),
    "unquoted brackets": text(["t", *(f"K({name[1]},{name[2]})" for name in NAMES[1:])]),
    "from zero": text(["t", *(f"K[{i}][{j}]" for i in range(2) for j in range(3))]),
    "shuffled columns": text(NAMES[::-1], ROWS[:, ::-1]),
    "pandas index": text(["", *NAMES], np.column_stack([range(5), ROWS])),
    "unrelated columns": text([*NAMES, "k", "note"], [[*row, 7, "all is well"] for row in ROWS]),
    "durations": text(rows=[[f"{row[0]} sec", *row[1:]] for row in ROWS]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_give_the_same_gain(load, name):
    assert_gain(load(VARIANTS[name]))


@pytest.mark.parametrize(
    "names",
    [
        [],
        ["t", *(f"K_{k}" for k in range(1, 7))],
        [f"Var{k}" for k in range(1, 8)],
        list("0123456"),
    ],
)
def test_the_order_of_a_flat_gain_is_asked_for_and_never_guessed(load, names):
    t, gain = np.linspace(0, 1, 10), np.random.default_rng(1).normal(size=(2, 3, 10))
    for order, letter in (("row", "C"), ("column", "F")):
        content = text(names, np.column_stack([t, gain.reshape(6, 10, order=letter).T]))
        with pytest.raises(InputError, match="--order column"):
            load(content).arguments("fit")
        assert_gain(load(content, order=order), gain, t)


def test_a_header_outranks_the_order_flag(load):
    assert_gain(load(text(), order="column"))


def test_one_input_needs_no_order(load):
    assert_gain(load(text([], ROWS[:, :4]), plant={"A": A, "B": [0, 0, 1]}), K[:1])


def test_twelve_flat_entries_are_not_mistaken_for_row_and_column(load):
    gain = np.random.default_rng(2).normal(size=(1, 12, 5))
    plant = {"A": np.eye(12).tolist(), "B": [1] * 12}
    for form in ("K{}", "K1{}", "K_1_{}"):
        names = ["t", *(form.format(k) for k in range(1, 13))]
        assert_gain(load(text(names, np.column_stack([T, gain[0].T])), plant=plant), gain)


def test_columns_can_be_named_by_position(load):
    content = text([], np.roll(ROWS, -1, axis=1))
    with pytest.raises(InputError, match="does not look like time"):
        load(content, order="row").arguments("fit")
    assert_gain(load(content, order="row", use={"t": "end", "K": "1:6"}))


def test_one_matrix_to_a_file_as_writematrix_saves_them(tmp_path):
    for name, matrix in {"A": A, "B": B, "t": T[None], "K": K.reshape(2, 15, order="F")}.items():
        np.savetxt(tmp_path / f"{name}.csv", matrix, delimiter=",")
    with pytest.raises(InputError, match="side by side"):
        ilq_load(*tmp_path.iterdir()).arguments("fit")
    data = ilq_load(*tmp_path.iterdir(), order="column")
    assert_gain(data)
    np.testing.assert_array_equal(data.B, B)


def test_a_file_that_contributes_nothing_is_reported(load):
    with pytest.warns(IlqWarning, match=r"Nothing in .*gains\.csv was used"):
        load(text([]), plant={"A": A, "B": B, "K": K[..., 0].tolist()}).arguments("fit")


@pytest.mark.parametrize("names", [[], ["K_1", "K_2", "K_3"], ["pos", "vel", "acc"]])
def test_a_constant_gain(load, names):
    arguments = load(text(names, K[..., 0]), "K.csv").arguments("fit")
    np.testing.assert_array_equal(arguments["K"], K[..., 0])
    assert "t" not in arguments


def test_a_discrete_horizon_ends_a_step_after_its_last_row(load):
    plant = {"A": A, "B": B, "Ts": 0.25}
    with (
        pytest.warns(IlqWarning, match="taken as discrete"),
        pytest.warns(IlqWarning, match="ends at t = 1.25"),
    ):
        assert_gain(load(text(rows=ROWS[::-1]), plant=plant), K, [*T, 1.25])
    with pytest.warns(IlqWarning, match="taken as discrete"):
        assert_gain(load(text() + "1.25,,,,,,\n", plant=plant), K, [*T, 1.25])


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "#N/A"])
def test_a_gap_is_a_missing_sample(load, gap):
    expected = K.copy()
    expected[0, 0, 0] = np.nan
    assert_gain(load(text().replace(f",{K[0, 0, 0]},", f",{gap},")), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text().replace(str(K[0, 1, 2]), "1.2.3"), "line 4, column K12 holds '1.2.3'"),
        (text([]).replace(str(K[0, 1, 0]), "l.5"), "line 1, column 3 holds 'l.5'"),
        (text()[:-20], "line 6 has 5 cells where 7"),
        (text().replace(".", ","), "decimal marks"),
        (text().replace("\n0.5,", "\n,"), "line 4 has no finite time"),
        (text().replace("t,", "t (ms),"), "not in seconds"),
        (text().replace("t,", "time_ms,"), "not in seconds"),
        (text().replace("K23\n", "K23\nms,-,-,-,-,-,-\n"), "not in seconds"),
        (text().replace("K23", "K22"), "do not number each entry"),
        (text(["t", "K11", "K12", "K21", "K22", "K31", "K32"]), "should hold 2x3 gains"),
        (text([], ROWS[:, :6]), "looks like time"),
        (text() + text(), "line 7, column K11 holds 'K11'"),
        (GERMAN.replace("0,25", "0.25"), "mixes decimal marks"),
        (GERMAN.replace("0,25", "1.250"), "thousands separator"),
        (text().replace("0.25", '"0.25'), "line 3"),
        (text(list("tabcdef")), "Missing: the gain K.*t, a, b, c"),
        (",".join(NAMES), "no numbers"),
        ("", "empty"),
    ],
)
def test_a_refusal_names_its_cause(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content, order="row").arguments("fit")


def test_thousands_or_decimals_is_the_users_call(tmp_path):
    path = tmp_path / "M.csv"
    path.write_text("1,234;5\n7;2,500\n")
    with pytest.raises(InputError, match=r"'1,234' on line 1.*--decimal"):
        ilq_load(path)
    assert ilq_load(path, decimal=",").M.tolist() == [[1.234, 5], [7, 2.5]]
    assert ilq_load(path, decimal=".").M.tolist() == [[1234, 5], [7, 2500]]
    path.write_text("1.234,5;5\n7;2.500\n")
    assert ilq_load(path).M.tolist() == [[1234.5, 5], [7, 2500]]


def test_trials_keep_their_own_lengths_and_order(load):
    content = "trial,t,x2,x1,x3,u_1,u_2\nb,0,2,1,,4,5\nb,1,7,6,8,9,10\na,5,1,1,1,1,1\nb,2,0,0,0,0,0\n"
    arguments = load(content).arguments("learn")
    assert [t.tolist() for t in arguments["t"]] == [[0, 1, 2], [5]]
    np.testing.assert_array_equal(arguments["x"][0], [[1, 6, 0], [2, 7, 0], [np.nan, 8, 0]])
    assert arguments["u"][0].tolist() == [[4, 9, 0], [5, 10, 0]]


def test_recordings_from_outside(data):
    robot = ilq_load(
        data / "acrobot" / "acrobot_balance.csv", use={"x": "pos_filt1:vel_filt2", "u": "tau_con2"}
    )
    table = np.loadtxt(data / "acrobot" / "acrobot_balance.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(robot.x, table[:, 5:9].T)
    np.testing.assert_array_equal(robot.t, table[:, 0])
    reaches = ilq_load(data / "reaching" / "reaches.csv", use={"y": "x,y"})
    assert len(reaches.y) == len(reaches.t) == 30
    assert all(y.shape == (2, len(t)) for y, t in zip(reaches.y, reaches.t, strict=True))

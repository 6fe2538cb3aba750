"""Pages, discounts and holds as people pass them, store them and draw them."""

import json

import numpy as np
import pytest
from scipy.io import savemat

from cases import INTEGRATOR, relative
from ilq import (
    IlqWarning,
    InputError,
    ilq_exist,
    ilq_fit,
    ilq_forward,
    ilq_learn,
    ilq_load,
    ilq_save,
    ilq_simulate,
    plot,
)
from ilq._cli.main import main
from varying import pages, wavy

A, B = wavy(np.random.default_rng(0), 3, 1)
T, Q, F = np.linspace(0, 2, 41), np.diag([3.0, 1, 2]), np.eye(3)
PAGES = pages(A, T), pages(B, T)
K = ilq_forward(*PAGES, Q, F, T).K


def cell(X):
    cells = np.empty((1, X.shape[-1]), object)
    cells[0] = [X[..., k] for k in range(X.shape[-1])]
    return cells


@pytest.mark.parametrize(
    "layout",
    [
        lambda X: np.moveaxis(X, -1, 0),
        lambda X: list(np.moveaxis(X, -1, 0)),
        np.ndarray.tolist,
        np.squeeze,
        cell,
    ],
)
def test_layouts_agree(layout):
    before = [X.copy() for X in PAGES]
    assert np.array_equal(ilq_forward(*map(layout, PAGES), Q, F, T).K, K)
    assert all(map(np.array_equal, PAGES, before))


def test_falling_times_and_a_function_beside_pages():
    assert np.array_equal(ilq_forward(*(X[..., ::-1] for X in PAGES), Q, F, T[::-1]).K, K)
    assert relative(ilq_forward(A, PAGES[1], Q, F, T).K, K) < 1e-6


def test_one_state_may_be_flat():
    assert np.array_equal(
        ilq_forward(np.sin(T), 1 + T, 1, 1, T).K,
        ilq_forward(np.sin(T)[None, None], (1 + T)[None, None], 1, 1, T).K,
    )


def test_a_cube_has_time_last_unless_it_is_a_list():
    t = T[::20]
    a, b = pages(A, t), pages(B, t)
    expected, first = ilq_forward(a, b, Q, F, t).K, [np.moveaxis(X, -1, 0) for X in (a, b)]
    assert np.array_equal(ilq_forward(list(first[0]), b, Q, F, t).K, expected)
    assert np.array_equal(ilq_forward(first[0].tolist(), first[1].tolist(), Q, F, t).K, expected)
    with pytest.warns(IlqWarning, match=r"last axis"):
        assert np.array_equal(ilq_forward(a, first[1], Q, F, t).K, expected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((PAGES[0][..., 1:], B, K, T), {}, "A must have one page for each of the 41 times in t, but has 40"),
        ((A, PAGES[1][..., 3:], K), {"dt": 1}, "B must have one page for each of the 41 steps"),
        ((*PAGES, K[..., 0]), {}, "t must give the time of each page"),
        ((*PAGES, K[..., 1:]), {"horizon": "infinite"}, "a gain for each of the 41 operating points"),
        ((PAGES[0], PAGES[1][..., 1:], K), {"horizon": "infinite"}, "A has 41 and B has 40"),
        ((A, B, K), {"horizon": "infinite"}, "operating points at which to sample a callable A"),
        ((A(0), B(0), K, T), {"horizon": "infinite"}, "t must be left out"),
        ((A(0), B(0), K[..., 0]), {"horizon": "finite"}, "t must give the times"),
        ((*PAGES, K, T), {"horizon": "long"}, "horizon must be one of"),
        ((lambda s: np.ones((3, 2)), B, K, T), {}, r"A\(0\) must be square"),
        ((A, lambda s: np.ones(2), K, T), {}, r"B\(0\) must have shape \(3, inputs\)"),
        ((lambda s: A(s)[: 3 - (s > 1)], B, K, T), {}, r"A\(t\) must return the shape \(3, 3\).* t = 1.05"),
        ((lambda s: A(s) * (np.nan if 1 < s < 1.04 else 1), B, K, T), {}, r"A\(1\.0\d+\) must be finite"),
        ((np.ones((3, 2, 41)), B, K, T), {}, "A must be square"),
        ((A(0), B(0), K[..., 0]), {"hold": 0.1, "dt": 0.1}, "hold must come with a continuous plant"),
        ((A(0), B(0), K[..., 0]), {"hold": 0}, "hold must be a finite number above 0"),
        ((9 * np.eye(3), B(0), K[..., 0]), {"hold": 100}, "hold must be short enough"),
        *(
            ((A(0), B(0), K[..., 0]), {"discount": bad}, r"discount must lie in \(0, 1\]")
            for bad in (0, 1.1, -1, np.nan, "a", True)
        ),
    ],
)
def test_errors_name_the_cause(arguments, options, message):
    with pytest.raises(InputError, match=message):
        ilq_exist(*arguments, **options)


def test_a_function_that_is_all_noise_is_refused():
    random = np.random.default_rng(0)
    with pytest.raises(InputError, match="must be smooth"):
        ilq_forward(lambda s: random.normal(), 1, 1, 1, [0, 1])


def test_discrete_pages_with_no_times_must_say_which_they_are():
    with pytest.raises(InputError, match="horizon='infinite'"):
        ilq_forward(*PAGES, Q, dt=1)


def designs():
    steady = ilq_forward(*INTEGRATOR, np.diag([3, 1]), hold=0.5, discount=0.8).K
    points = [X[..., ::10] for X in PAGES]
    return {
        "varying": ((A, B, ilq_forward(A, B, Q, F, T).K, T), {}),
        "discrete": ((*PAGES, ilq_forward(*PAGES, Q, F, T, dt=0.05).K, T), {"dt": 0.05}),
        "schedule": ((*points, ilq_forward(*points, Q, horizon="infinite").K), {"horizon": "infinite"}),
        "held": ((*INTEGRATOR, steady), {"hold": 0.5, "discount": 0.8}),
    }


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".json"])
@pytest.mark.parametrize("kind", designs())
def test_a_saved_fit_states_its_own_problem(kind, suffix, tmp_path):
    arguments, options = designs()[kind]
    fit = ilq_fit(*arguments, **options, Q="diag")
    ilq_save(path := tmp_path / f"fit{suffix}", fit)
    data = ilq_load(path)
    assert np.array_equal(data.A, fit.A) and (data.discount, data.hold, data.horizon) == (
        fit.discount,
        fit.hold,
        fit.horizon,
    )
    with pytest.warns(IlqWarning, match="saved result"):
        again = (
            data.arguments(ilq_fit, Q="diag") if kind in ("varying", "discrete") else data.arguments(ilq_fit)
        )
    assert relative(ilq_fit(**again | {"Q": "diag"}).Q, fit.Q) < 1e-4


def command(capsys, *words):
    status = main([*map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("layout", [np.asarray, cell])
def test_the_command_reads_pages_and_draws_them(layout, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    savemat(path := tmp_path / "a.mat", {"A": layout(PAGES[0]), "B": layout(PAGES[1]), "K": K, "t": T})
    status, fit = command(capsys, "fit", path, "--Q", "diag", "--plot", tmp_path / "fit.png")
    assert status == 0 and relative(np.array(fit["Q"]), Q) < 1e-7 and (tmp_path / "fit.png").exists()
    motion = ilq_simulate(*PAGES, K, T, np.eye(3))
    savemat(path, {"A": layout(PAGES[0]), "B": layout(PAGES[1]), "x": motion.x, "t": T})
    assert relative(np.array(command(capsys, "learn", path, "--Q", "diag")[1]["Q"]), Q) < 1e-2


def test_the_command_takes_a_schedule_only_when_told(tmp_path, capsys):
    (a, b, gains), _ = designs()["schedule"]
    savemat(path := tmp_path / "a.mat", {"A": cell(a), "B": cell(b), "K": cell(gains)})
    status, refusal = command(capsys, "exist", path)
    assert status == 2 and "--horizon infinite" in refusal["error"]
    assert relative(np.array(command(capsys, "space", path, "--horizon", "infinite")[1]["Q"]), Q) < 1e-7


def test_the_workspace_of_lqrd(tmp_path, capsys):
    (a, b, gain), _ = designs()["held"]
    savemat(path := tmp_path / "a.mat", {"A": a, "B": b, "K": gain, "Ts": 0.5, "beta": 0.8})
    for flags in (("--hold", "Ts", "--discount", "beta"), ("--hold", 0.5, "--discount", 0.8)):
        assert np.allclose(command(capsys, "fit", path, "--Q", "diag", *flags)[1]["Q"], np.diag([3, 1]))
    assert command(capsys, "fit", path, "--hold", 0.5, "--dt", 0.5)[0] == 2
    savemat(path, {"A": a, "B": b, "K": gain, "hold": 0.5, "discount": 0.8, "horizon": 20})
    _, fit = command(capsys, "fit", path, "--Q", "diag")
    assert np.allclose(fit["Q"], np.diag([3, 1])) and sum("leftover" in note for note in fit["notes"]) == 2


@pytest.mark.parametrize("kind", designs())
def test_plots(kind):
    Figure = pytest.importorskip("matplotlib.figure").Figure
    arguments, options = designs()[kind]
    fit, (gains, residuals, states) = ilq_fit(*arguments, **options, Q="diag"), Figure().subplots(3)
    plot.gains(fit, ax=gains), plot.residuals(fit, ax=residuals)
    assert np.array_equal(gains.lines[1].get_ydata(), fit.K[0, 0] if fit.K.ndim > 2 else fit.K[0])
    if kind == "schedule":
        assert gains.get_xlabel() == residuals.get_xlabel() == "operating point"
        return
    line = plot.states(fit, np.ones(len(fit.Q)), ax=states).lines[1]
    motion = ilq_simulate(
        *arguments[:2], fit.K, line.get_xdata(), np.ones(len(fit.Q)), dt=fit.dt, hold=fit.hold
    )
    assert np.allclose(line.get_ydata(), motion.x[0], rtol=1e-6)


def test_a_simulated_trajectory_brings_the_pages_their_times():
    fit = ilq_learn(*PAGES, ilq_simulate(*PAGES, K, T, np.eye(3)), Q="diag", model="policy")
    assert relative(fit.Q, Q) < 1e-7


def test_pages_beside_a_skipped_step_could_lie_either_way():
    t = np.delete(np.arange(11), 4)
    with pytest.raises(InputError, match="also the one that t skips"):
        ilq_forward(pages(A, t), B, Q, F, t, dt=1)
    with pytest.raises(InputError, match="also the one that t skips"):
        ilq_learn(pages(A, t), B, np.ones((3, 10)), t, dt=1)
    assert np.array_equal(
        ilq_forward(pages(A, np.arange(11)), B, Q, F, t, dt=1).K, ilq_forward(A, B, Q, F, t, dt=1).K
    )


def test_other_readings_get_a_note_or_an_error():
    with pytest.warns(IlqWarning, match="last axis"):
        ilq_forward(pages(A, T[:3]).tolist(), B(0), Q, horizon="infinite")
    with pytest.warns(IlqWarning, match="41 inputs"):
        ilq_forward(-1, 1 + T, 1, 1, T)
    with pytest.raises(InputError, match="plant's own unit of time"):
        ilq_forward(A, B, Q, F, np.arange(5), hold=0.25)


def test_pages_in_one_file_must_lie_at_the_times_of_another(tmp_path, capsys):
    savemat(plant := tmp_path / "plant.mat", {"A": PAGES[0], "B": PAGES[1], "t": T})
    for order, status in ((1, 0), (-1, 2)):
        table = np.column_stack([T, K[0].T])[::order]
        np.savetxt(gains := tmp_path / "gains.csv", table, delimiter=",", header="t,K11,K12,K13", comments="")
        assert command(capsys, "exist", plant, gains)[0] == status

"""In discrete time t is held against dt, and numbers that go with K are read as K is."""

import numpy as np
import pytest

from cases import A, B, F, Q, reference_gain, relative
from ilq import IlqWarning, InputError, ilq_exist, ilq_fit, ilq_forward, ilq_learn, ilq_simulate, ilq_space

pytestmark = pytest.mark.filterwarnings("error::ilq.IlqWarning")

DT, STEPS = 0.05, np.arange(21)
PLANT = np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]])
WEIGHTS = np.diag([4.0, 1]), np.diag([30.0, 2])
K = reference_gain(*PLANT, *WEIGHTS, STEPS, dt=DT)
DIAGONAL = {"Q": "diag", "F": "diag"}
KEPT = [STEPS[::2], STEPS[::5], np.array([0, 1, 2, 7, 8, 15, 19, 20])]


@pytest.mark.parametrize("routine", [ilq_exist, ilq_space, ilq_fit])
@pytest.mark.parametrize("kept", KEPT)
@pytest.mark.parametrize("dt", [DT, 1])
def test_skipped_steps_are_missing_samples(routine, kept, dt):
    t, gains = 3 + dt * kept, K[..., kept[:-1]]
    for given in [(gains, t), (gains[..., ::-1], t[::-1]), (lambda s: K[..., round((s - 3) / dt)], t)]:
        found = routine(*PLANT, *given, dt=dt, **DIAGONAL)
        assert relative(found.Q, WEIGHTS[0]) < 1e-7
        assert relative(found.K, K) < 1e-9
        assert found.t == pytest.approx(3 + dt * STEPS)


def test_sigma_follows_its_samples_over_skipped_steps():
    kept, gains = STEPS[::2], K[..., ::2].copy()
    gains[..., 3] += 1
    sigma = np.where(np.arange(10) == 3, 1e3, 1e-3)
    fit = ilq_fit(*PLANT, gains, DT * kept, dt=DT, sigma=sigma, **DIAGONAL)
    assert relative(fit.Q, WEIGHTS[0]) < 1e-6
    assert np.isnan(fit.observed[..., 1::2]).all()


@pytest.mark.parametrize("kept", KEPT)
def test_the_forward_routines_step_through_what_t_skips(kept):
    t, x = DT * kept, [np.array([1.0, -1])]
    for gain in np.moveaxis(K, -1, 0):
        x.append((PLANT[0] - PLANT[1] @ gain) @ x[-1])
    x = np.array(x).T
    assert relative(ilq_forward(*PLANT, *WEIGHTS, t, dt=DT).K, K[..., kept[:-1]]) < 1e-12
    for run in (
        ilq_fit(*PLANT, K, dt=DT, **DIAGONAL).predict(x[:, 0], t),
        ilq_learn(*PLANT, x, DT * STEPS, dt=DT, **DIAGONAL).predict(x[:, 0], t),
        ilq_fit(*PLANT, K, DT * STEPS, dt=True, **DIAGONAL).predict(x[:, 0], t),
        ilq_simulate(*PLANT, lambda s: K[..., round(s / DT)], t, x[:, 0], dt=DT),
    ):
        assert run.t == pytest.approx(t)
        assert relative(run.x, x[:, kept]) < 1e-6
        assert relative(run.u, -np.einsum("ijk,jk->ik", K, x[:, :-1])[:, kept[:-1]]) < 1e-6
    closed = np.linalg.matrix_power(PLANT[0] - PLANT[1] @ K[..., 0], 20)
    assert ilq_simulate(*PLANT, K[..., 0], t, x[:, 0], dt=DT).x[:, -1] == pytest.approx(closed @ x[:, 0])
    with pytest.raises(InputError, match=r"^t must list every step"):
        ilq_simulate(*PLANT, K[..., kept[:-1]], t, x[:, 0], dt=DT)


@pytest.mark.parametrize(("t", "dt"), [(STEPS, DT), (DT * STEPS, True), (DT * STEPS, 1), (STEPS, True)])
def test_times_that_count_steps_or_give_the_sample_time(t, dt):
    assert relative(ilq_fit(*PLANT, K, t, dt=dt, **DIAGONAL).Q, WEIGHTS[0]) < 1e-8


@pytest.mark.parametrize(
    ("t", "dt", "words"),
    [
        (1.0 * STEPS, DT, "count steps"),
        (50 * STEPS, True, "dt=1"),
        (50 * STEPS, DT, "milliseconds"),
        (1.1 * DT * STEPS, DT, "spans 22"),
    ],
)
def test_times_that_can_be_read_two_ways_say_which_was_taken(t, dt, words):
    with pytest.warns(IlqWarning, match=words):
        assert relative(ilq_fit(*PLANT, K, t, dt=dt, **DIAGONAL).Q, WEIGHTS[0]) < 1e-8
    assert words in ilq_exist(*PLANT, K, t, dt=dt).notes[0]


@pytest.mark.parametrize("spacing", [0.5, 1.5, 1e-5])
def test_times_between_the_steps_are_refused(spacing):
    with pytest.raises(InputError, match=r"^t must advance by whole steps of dt = 0.05"):
        ilq_fit(*PLANT, K, spacing * DT * STEPS, dt=DT)


def test_sigma_as_pages_where_all_axes_have_one_length():
    random, plant = np.random.default_rng(0), (A / 3, np.c_[B, [1, 0, 1]])
    sigma = 10 ** random.uniform(-4, -1, (3, 3, 3))
    noisy = reference_gain(*plant, Q, F, range(4), dt=1) + sigma * random.normal(size=sigma.shape)
    pages, levels = (list(np.moveaxis(X, -1, 0)) for X in (noisy, sigma))
    expected = ilq_fit(*plant, noisy, dt=1, sigma=sigma)
    for gain, given in [(pages, levels), (noisy, levels), (pages, sigma)]:
        fit = ilq_fit(*plant, gain, dt=1, sigma=given)
        assert np.array_equal(fit.sigma, sigma)
        assert relative(fit.K, expected.K) < 1e-9


def test_whole_numbers_that_skip_say_how_they_were_read():
    with pytest.warns(IlqWarning, match=r"spans 400 steps.*pass t \* dt"):
        ilq_forward(*PLANT, *WEIGHTS, STEPS[::2], dt=DT)

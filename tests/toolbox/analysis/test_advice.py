"""A reason offers only remedies that work on these data, and a fit says when it means nothing."""

import re

import numpy as np
import pytest

from cases import INTEGRATOR, A, B, F, Q, T, definite, random_plant, reference_gain
from ilq import IlqWarning, InputError, SolverError, ilq_exist, ilq_fit, ilq_forward, ilq_learn

K = reference_gain(A, B, Q, F, T)
SAMPLED = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
R = np.array([[2.0, 1], [1, 3]])


@pytest.mark.parametrize(
    ("arguments", "known", "offered"),
    [
        ((*INTEGRATOR, [1, 1]), {}, ["N"]),
        ((*INTEGRATOR, [-1, 1]), {}, []),
        ((*INTEGRATOR, [1, 2]), {"Q": 1}, ["Q", "N"]),
        ((A, B, reference_gain(A, B, Q, F, T, R), T), {}, ["R"]),
        ((A, B, K, T), {"F": 0}, ["F"]),
        ((A, B, K, T), {"Q": 1, "F": 0}, ["Q", "F", "R", "N"]),
        ((A, B, K * (1 + 0.2 * np.sin(9 * T)), T), {"Q": "diag"}, []),
        ((A, B, K + 0.05 * np.random.default_rng(0).normal(size=K.shape), T), {}, []),
    ],
)
def test_weights_are_offered_only_if_freeing_them_makes_the_gain_optimal(arguments, known, offered):
    found = ilq_exist(*arguments, **known)
    assert found.exists is False
    assert re.findall(r'(\w)="free"', found.reason) == offered
    assert not offered or ilq_exist(*arguments, **known | dict.fromkeys(offered, "free")).exists is True
    assert "ilq_fit" in found.reason


def test_no_fit_is_offered_where_it_would_raise():
    arguments = np.eye(2), [0, 1], [0, 3]
    with pytest.raises(SolverError):
        ilq_fit(*arguments)
    assert "Try" not in ilq_exist(*arguments).reason
    with pytest.raises(InputError, match="cannot reach") as caught:
        ilq_forward(*arguments[:2], 1)
    assert "weigh every state" not in str(caught.value)


def test_the_other_time_base_is_suggested_where_the_gain_stabilises_there():
    gain = reference_gain(*SAMPLED, np.eye(2), None, None, dt=1)
    assert "pass dt" in ilq_exist(*SAMPLED, gain).reason
    assert "leave dt out" in ilq_exist(*INTEGRATOR, [4, 5], dt=0.1).reason
    assert "dt" not in ilq_exist(*SAMPLED, [-1, 1]).reason
    with pytest.warns(IlqWarning) as caught:
        ilq_fit(*SAMPLED, gain)
    assert any("pass dt" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("arguments", [(A, B, -K, T), (*SAMPLED, [0.9, 1.6])])
def test_a_fit_that_explains_nothing_says_so(arguments):
    with pytest.warns(IlqWarning) as caught:
        fit = ilq_fit(*arguments)
    assert fit.residual > 0.99
    assert any("explains nothing" in str(warning.message) for warning in caught)
    assert "explains nothing" in str(fit).splitlines()[0]
    assert "explains" not in str(ilq_fit(A, B, K + 0.3 * np.random.default_rng(0).normal(size=K.shape), T))


def test_a_convex_fit_to_motion_that_explains_little_says_so():
    noise = np.random.default_rng(0).normal(size=(3, 4, len(T)))
    with pytest.warns(IlqWarning) as caught:
        ilq_learn(A, B, noise, T, method="convex")
    assert any("The fit explains" in str(warning.message) for warning in caught)


def test_a_large_convex_fit_says_whether_it_converged():
    random = np.random.default_rng(0)
    plant = random_plant(random, 11, 3)
    gain = ilq_forward(*plant, definite(random, 11, 2), definite(random, 11, 2), T).K
    gain += 0.02 * gain.std() * random.normal(size=gain.shape)
    assert ilq_fit(*plant, gain, T, method="convex").converged
    with pytest.warns(IlqWarning, match="before it converged"):
        assert not ilq_fit(*plant, gain, T, method="convex", solver_options={"max_iterations": 2}).converged


def test_a_reason_quotes_only_the_users_tolerance():
    t, b = np.linspace(0, 5, 101), B[:, 1:]
    bent = ilq_forward(A, b, Q, 300 * np.eye(3), t).K * (1 + 0.05 * np.sin(3 * t))
    reason = ilq_exist(A, b, bent, t, tol=2e-4).reason
    assert "Already the samples" in reason
    assert re.findall(r"tol = ([\d.e-]*\d)", reason) == ["0.0002"]

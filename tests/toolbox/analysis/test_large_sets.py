"""The free directions of large plants with few unknown weights, whose answers are known by construction."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_continuous_are

from cases import relative
from ilq import ilq_fit, ilq_space

pytestmark = pytest.mark.filterwarnings("error::ilq.IlqWarning")


def designed(A, B):
    Q = np.diag(np.random.default_rng(1).uniform(0.5, 2, len(A)))
    return Q, B.T @ solve_continuous_are(A, B, Q, np.eye(B.shape[1]))


def plant(n, m):
    random = np.random.default_rng(n)
    return random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(n, m))


def test_a_constant_gain_of_a_hundred_states_fits_in_little_memory():
    A, B = plant(100, 20)
    Q, K = designed(A, B)
    fit = ilq_fit(A, B, K, Q="diag", max_memory=1e8)
    assert relative(fit.Q, Q) < 1e-8 and fit.space.unique


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_each_mode_that_no_input_reaches_is_a_direction(unit):
    A, B = plant(32, 6)
    A, B = block_diag(A, -np.diag([1.0, 2, 3, 4])), np.pad(B, ((0, 4), (0, 0)))
    (Q, K), d = designed(A, B), unit ** np.linspace(-1, 1, 36)
    space = ilq_space(A * d / d[:, None], B / d[:, None], K * d, Q="diag")
    assert (space.dim, space.unique) == (4, False)
    assert relative((space.Q / d**2)[:32], Q[:32]) < 1e-7


def test_separate_loops_each_have_a_scale():
    A, B = np.kron(np.eye(18), [[0, 1], [0, 0]]), np.kron(np.eye(18), [[0], [1]])
    Q, K = designed(A, B)
    space, scales = ilq_space(A, B, K, Q="diag", R="diag"), np.arange(1.0, 19)
    assert space.dim == 17 and space.contains(Q * scales.repeat(2), R=np.diag(scales))

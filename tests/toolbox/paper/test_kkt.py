"""``method="kkt"`` against the paper's Problem 3, set up here without the toolbox's own operator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ilq import IlqWarning, InputError, SolverError, ilq_fit, ilq_forward
from ilq._lq.mesh import interpolate
from ilq._paper import kkt
from ilq_solvers import Builder, Status, solve

pytestmark = pytest.mark.filterwarnings("ignore::ilq.IlqWarning")

A = np.array([[1.0, 0, 1], [-2, -3, -1], [0, 0, 2]])
B = np.array([[1.0, 0], [0, 1], [0, 1]])
Q = np.array([[4.0, -1, 2], [-1, 2, -2], [2, -2, 3]])
F = np.array([[3.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


class Problem3:
    """‖B'P − K‖ / ‖K‖ in the trapezoidal rule's norm, with P from an ODE solver."""

    def __init__(self, A, B, K, t, sigma=1.0):
        n = len(A)
        self.upper = np.triu_indices(n)
        count = len(self.upper[0])
        self.basis = np.zeros((count, n, n))
        self.basis[(np.arange(count), *self.upper)] = self.basis[(np.arange(count), *self.upper[::-1])] = 1
        seen = ~np.isnan(K)
        filled = [[np.interp(t, t[~np.isnan(k)], k[~np.isnan(k)]) for k in row] for row in K]
        # Samples fix the problem only once K between them is agreed: a cubic on each interval.
        nodes = np.linspace(0, 1, 4)
        values = interpolate(t, np.moveaxis(filled, 2, 0), t[:-1, None] + np.diff(t)[:, None] * nodes)
        cubics = np.einsum("pq,kqij->kijp", np.linalg.inv(np.vander(nodes)), values)
        zeros = 0 * self.basis

        def slope(time, flat, k):
            P, gain = (
                flat.reshape(-1, n, n),
                cubics[k] @ ((time - t[k]) / (t[k + 1] - t[k])) ** np.arange(3, -1, -1),
            )
            source = np.concatenate([self.basis, zeros, [-gain.T @ gain]])
            return -(A.T @ P + P @ A + source).ravel()

        states = [np.concatenate([zeros, self.basis, zeros[:1]]).ravel()]
        for k in reversed(range(len(t) - 1)):
            path = solve_ivp(slope, t[[k + 1, k]], states[-1], "DOP853", args=(k,), rtol=1e-11, atol=1e-13)
            states.append(path.y[:, -1])
        BP = (B.T @ np.reshape(states[::-1], (len(t), -1, n, n))).transpose(1, 2, 3, 0)
        weight = np.sqrt(np.trapezoid(np.eye(len(t)), t)) / sigma * seen
        weight /= np.linalg.norm(weight * np.nan_to_num(K))
        self.matrix = (BP[:-1] * weight).reshape(2 * count, -1).T
        self.target = ((np.nan_to_num(K) - BP[-1]) * weight).ravel()

    def at(self, cost):
        x = np.concatenate([cost.Q[self.upper], cost.F[self.upper]])
        return np.linalg.norm(self.matrix @ x - self.target)

    def minimum(self):
        builder, count = Builder("Problem 3"), len(self.basis)
        x, bound = builder.variable(2 * count), builder.variable()
        factor = np.linalg.qr(np.column_stack([self.matrix, self.target]), mode="r")
        builder.norm_le(factor[:, :-1] @ x - factor[:, -1], bound)
        builder.psd(x[:count].combine(self.basis))
        builder.psd(x[count:].combine(self.basis))
        builder.minimize(bound)
        solution = solve(builder.build(), "clarabel")
        assert solution.status in (Status.OPTIMAL, Status.INACCURATE)
        return solution.objective


def noisy(K, level, random):
    return K + level * np.sqrt(np.mean(K**2)) * random.standard_normal(K.shape)


def assert_minimal(fit, problem):
    """Admissible, and no worse than the direct solve, which itself stops a little short on stiff plants."""
    assert fit.converged
    assert 0.99 * problem.minimum() - 2e-6 <= problem.at(fit) <= (1 + 1e-5) * problem.minimum() + 2e-6
    assert min(np.linalg.eigvalsh(fit.Q)[0], np.linalg.eigvalsh(fit.F)[0]) > -1e-10


@pytest.mark.parametrize("level", [0, 0.1])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (2, 2), (3, 1), (4, 2), (5, 3)])
def test_random_plants(solver, n, m, level):
    random = np.random.default_rng([n, m])
    A, B = random.standard_normal((n, n)), random.standard_normal((n, m))
    L, M = random.standard_normal((n, n if m > 1 else 1)), random.standard_normal((n, n))
    t = np.linspace(0, 1, 61)
    t[1:-1] += (n % 2) * random.uniform(-0.005, 0.005, 59)
    K = noisy(ilq_forward(A, B, L @ L.T / n, (n > 2) * M @ M.T / n, t).K, level, random)
    assert_minimal(ilq_fit(A, B, K, t, method="kkt", solver=solver), Problem3(A, B, K, t))


def test_gaps_and_sigma_weigh_the_residual(solver):
    random, t = np.random.default_rng(1), 2 + np.linspace(0, 1, 81) ** 0.7
    sigma = 0.02 * 10 ** random.uniform(0, 1, (2, 3, 81))
    K = ilq_forward(A, B, Q, F, t).K + sigma * random.standard_normal(sigma.shape)
    K[random.random(K.shape) < 0.1] = K[..., 30:33] = np.nan
    kept = K.copy()
    fit, problem = ilq_fit(A, B, K, t, method="kkt", sigma=sigma, solver=solver), Problem3(A, B, K, t, sigma)
    assert_minimal(fit, problem)
    assert problem.at(ilq_fit(A, B, K, t, method="kkt", solver=solver)) > 1.01 * problem.at(fit)
    np.testing.assert_array_equal(K, kept)


@pytest.mark.parametrize(
    ("A", "B", "sign"),
    [
        (A, B, -1),
        (np.diag([-1.0, 0.5]), np.array([[1.0], [0]]), 1),
        (A, B[:, [0, 0]], 1),
        (np.array([[-200.0, 1], [0, -1]]), np.array([[0.0], [1]]), 1),
    ],
    ids=["wrong sign", "uncontrollable", "equal inputs", "stiff"],
)
def test_awkward_problems(solver, A, B, sign):
    t = np.linspace(0, 1, 61)
    K = noisy(sign * ilq_forward(A, B, 1 + np.eye(len(A)), 1, t).K, 0.02, np.random.default_rng(2))
    assert_minimal(ilq_fit(A, B, K, t, method="kkt", solver=solver), Problem3(A, B, K, t))


def test_zero_gain(solver):
    fit = ilq_fit(A, B, np.zeros((2, 3, 21)), np.linspace(0, 1, 21), method="kkt", solver=solver)
    assert fit.converged and np.abs(fit.K).max() < 1e-7


@pytest.mark.parametrize("T", [1, 3])
def test_the_emitted_qp_finds_the_minimum_by_itself(solver, T, monkeypatch):
    monkeypatch.setattr(kkt, "_polish", lambda params, quadratic, theta, session: theta)
    t = np.linspace(0, T, 61)
    K = noisy(ilq_forward(A, B, Q, F, t).K, 0.1, np.random.default_rng(3))
    fit, direct = ilq_fit(A, B, K, t, method="kkt", solver=solver), Problem3(A, B, K, t)
    problem, solution = fit.solves[0]
    assert problem.P is not None and problem.cones.psd == (3, 3, 3, 3) and not problem.cones.soc
    assert abs(solution.objective) < 1e-6
    assert direct.at(fit) == pytest.approx(direct.minimum(), rel=1e-5)


def test_a_point_that_is_not_the_minimum_is_flagged(monkeypatch):
    monkeypatch.setattr(kkt, "_polish", lambda params, quadratic, theta, session: 1.02 * theta)
    t = np.linspace(0, 1, 61)
    K = noisy(ilq_forward(A, B, Q, F, t).K, 0.1, np.random.default_rng(3))
    with pytest.warns(IlqWarning, match="converged"):
        assert not ilq_fit(A, B, K, t, method="kkt").converged


def test_a_transient_that_the_samples_miss_is_flagged(solver):
    t = np.linspace(0, 1, 21)
    K = ilq_forward(-1, 1, 1e4, 1e4, t).K
    with pytest.warns(IlqWarning, match="converged"):
        fit = ilq_fit(-1, 1, K, t, method="kkt", solver=solver)
    assert not fit.converged and fit.residual > 0.2


@pytest.mark.parametrize("T", [4, 5, 6, 7, 8])
def test_a_longer_horizon_is_right_or_says_that_it_is_not(solver, T):
    t = np.linspace(0, T, 201)
    try:
        fit = ilq_fit(A, B, ilq_forward(A, B, Q, F, t).K, t, method="kkt", solver=solver)
    except SolverError as error:
        assert T > 5 and "method='ml'" in str(error)
    else:
        assert fit.residual < 1e-5 if fit.converged else T > 5


@pytest.mark.parametrize("T", [10, 400])
def test_a_long_horizon_is_refused(T):
    t = np.linspace(0, T, 101)
    with pytest.raises(SolverError, match=r"round-off.*method='ml'"):
        ilq_fit(A, B, ilq_forward(A, B, Q, F, t).K, t, method="kkt")


def test_a_failed_solve_is_an_error(solver):
    t = np.linspace(0, 1, 41)
    K = ilq_forward(A, B, Q, F, t).K
    with pytest.raises(SolverError, match="static QP"):
        ilq_fit(A, B, K, t, method="kkt", solver=solver, solver_options={"max_iterations": 1})


def test_what_the_paper_does_not_cover_is_refused():
    t = np.linspace(0, 1, 41)
    with pytest.raises(InputError, match=r"^R must be I for method='kkt'.*method='ml'"):
        ilq_fit(A, B, ilq_forward(A, B, Q, F, t).K, t, method="kkt", R="free")

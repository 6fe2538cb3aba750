"""The cost-to-go for all entries at once, against the plain recursion for one weight."""

import numpy as np
import pytest

from ilq._lq import products


@pytest.mark.parametrize("held, run", [(1, 1), (7, 10**4), (10, 1), (10**6, 10**6)])
@pytest.mark.parametrize("diagonal", [False, True])
def test_runs_agree_with_the_recursion_however_they_are_cut(monkeypatch, held, run, diagonal):
    monkeypatch.setattr(products, "WINDOW_NODES", held)
    monkeypatch.setattr(products, "RUN_ENTRIES", run)
    random, n, height, steps = np.random.default_rng(0), 4, 6, 13
    Phi, Z = random.normal(size=(steps, n, n)) / 2, random.normal(size=(steps, 3, height, n))
    Z[4, 1:], Z[7] = 0, 0
    a, b = np.diag_indices(height) if diagonal else np.triu_indices(height)
    values, L, W = random.normal(size=len(a)), random.normal(size=(n, 2)), np.zeros((height, height))
    W[a, b] = W[b, a] = values
    P, Psi, expected = np.zeros((n, n)), np.eye(n), {steps: (np.zeros((2, n)), np.eye(n))}
    for k in reversed(range(steps)):
        P, Psi = Phi[k].T @ P @ Phi[k] + (Z[k].mT @ W @ Z[k]).sum(0), Psi @ Phi[k]
        expected[k] = L.T @ P, Psi
    for found in products.runs(Phi, Z, np.eye(n), a, b):
        out = np.empty((len(a), len(found.rows), 2, n))
        found.between(found.rows @ L, found.rows, (a, b), height, out)
        for k in np.flatnonzero(found.times >= 0):
            LP, Psi = expected.pop(found.times[k])
            np.testing.assert_allclose(np.tensordot(values, out[:, k], 1), LP, atol=1e-10)
            np.testing.assert_allclose(found.rows[k, :n], Psi, atol=1e-12)
    assert not expected

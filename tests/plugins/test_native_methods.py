"""The native back end's short cuts, each against the long way or a closed form."""

from dataclasses import replace

import numpy as np
import pytest

from ilq import ilq_fit, ilq_forward, ilq_space
from ilq_plugins.native import _newton, _reflections, _search
from ilq_plugins.native._supports import supports
from ilq_solvers import ConicProblem, smat, solve, svec
from ilq_solvers._least_squares import Block, Ellipsoid, LeastSquares


def squares(rows, damping, definite, seed=0):
    """Two whole matrices of different orders, fitted to a few exact or inconsistent rows."""
    random, blocks, truth, dampings, start = np.random.default_rng(seed), [], [], [], 0
    for order in (6, 4):
        size, S = order * (order + 1) // 2, np.exp(random.normal(size=order) * (not definite))
        blocks.append(Block(np.eye(order), smat(np.eye(size)), slice(start, start := start + size)))
        G = random.normal(size=(order, order))
        truth.append(svec(G @ G.T + (0.5 if definite else -4) * np.eye(order) - np.eye(order)))
        dampings.append(damping * svec(np.outer(S, S)) / svec(np.ones((order, order))))
    R = random.normal(size=(rows, start))
    return LeastSquares(
        R,
        R @ np.concatenate(truth),
        np.concatenate(dampings),
        np.zeros(start),
        blocks,
        interior=np.zeros(start),
    )


@pytest.mark.parametrize("damping", [1e-6, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_solving_for_the_rows_gives_what_clarabel_does(monkeypatch, damping, seed):
    monkeypatch.setattr(_newton, "MANY_VARIABLES", 0)
    posed = squares(17, damping, False, seed)
    assert isinstance(_newton.newton_for(posed), _newton.NewtonByRows)
    ours, theirs = (solve(ConicProblem._holding(posed, "rows"), name) for name in ("native", "clarabel"))
    assert ours.status == "optimal" and ours.objective == pytest.approx(theirs.objective, rel=1e-6, abs=1e-7)


def test_reflections_find_an_interior_minimum_with_no_iteration(monkeypatch):
    monkeypatch.setattr(_reflections, "VARIABLES_EACH", 1)
    posed = squares(20, 1e-6, True, seed=3)
    free = np.linalg.lstsq(posed.R, posed.c)[0]
    assert min(np.linalg.eigvalsh(block.at(free))[0] for block in posed.blocks) < 0
    found = _search.descend(posed, posed.interior, _search.Limits(absolute_gap=1e-9))
    assert found.iterations == 0 and np.linalg.norm(posed.c - posed.R @ found.x) < 1e-9
    assert min(np.linalg.eigvalsh(block.at(found.x))[0] for block in posed.blocks) > 0


def test_faint_rows_still_count_in_the_answer(monkeypatch):
    monkeypatch.setattr(_newton, "MANY_VARIABLES", 0)
    posed = squares(17, 0.3, False)
    strength = np.where(np.arange(17) < 8, 1.0, 1e-6)
    posed = replace(posed, R=posed.R * strength[:, None], c=posed.c / strength**0.5)
    assert _newton.newton_for(posed).felt.sum() == 8
    ours = _search.descend(posed, posed.interior, _search.Limits(absolute_gap=1e-12))
    monkeypatch.setattr(_newton, "MANY_VARIABLES", 1000)
    whole = _search.descend(posed, posed.interior, _search.Limits(absolute_gap=1e-12))
    np.testing.assert_allclose(ours.x, whole.x, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_semidefinite_matrix_takes_a_few_semismooth_steps(seed):
    target = np.random.default_rng(seed).normal(size=21) + svec(np.eye(6))
    block = Block(np.eye(6), smat(np.eye(21)), slice(None))
    posed = LeastSquares(np.eye(21), target - svec(np.eye(6)), np.zeros(21), np.zeros(21), [block])
    found = _search.descend(posed, np.zeros(21), _search.Limits(absolute_gap=1e-12))
    values, vectors = np.linalg.eigh(smat(target))
    assert values[0] < 0 and found.iterations <= 6 and np.linalg.eigvalsh(block.at(found.x))[0] > 0
    np.testing.assert_allclose(block.at(found.x), vectors * values.clip(0) @ vectors.T, atol=1e-10)
    np.testing.assert_allclose(found.duals[0], vectors * (-values).clip(0) @ vectors.T, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_short_cut_and_the_path_reach_one_minimum(monkeypatch, seed):
    posed, limits = squares(60, 0.3, False, seed), _search.Limits(absolute_gap=1e-10)
    either = _search.descend(posed, posed.interior, limits)
    monkeypatch.setattr(_search, "towards_the_edge", lambda *_: ())
    np.testing.assert_allclose(either.x, _search.descend(posed, posed.interior, limits).x, atol=1e-5)


@pytest.mark.parametrize("scale", [1.0, 1e-3])
def test_supports_of_the_matrices_between_zero_and_the_identity(scale):
    stack, directions = smat(np.eye(10)), np.random.default_rng(0).normal(size=(40, 10))
    blocks = [Block(np.zeros((4, 4)), stack, slice(None)), Block(scale * np.eye(4), -stack, slice(None))]
    values = (supports(blocks, None, directions, 1e-8) * directions).sum(1)
    exact = scale * np.linalg.eigvalsh(smat(directions)).clip(0).sum(1)
    np.testing.assert_allclose(values, exact, atol=1e-6 * scale)


def test_supports_of_half_a_disc_and_of_a_set_with_no_end():
    half, directions = (
        [Block(np.zeros((1, 1)), np.eye(2, 1)[..., None], slice(None))],
        np.array([[3.0, 4], [-3, 4]]),
    )
    found = supports(half, Ellipsoid(np.full(2, 5.0), np.zeros(2)), directions, 1e-8)
    np.testing.assert_allclose(found, [[3, 4], [0, 5]], atol=1e-3)
    assert np.isnan(supports(half, None, directions, 1e-8)).all()


def test_ends_that_are_found_together_are_those_of_a_named_solver():
    random, t = np.random.default_rng(0), np.linspace(0, 2, 61)
    A, B = random.normal(size=(4, 4)) / 2, random.normal(size=(4, 2))
    K = ilq_forward(A, B, np.eye(4), np.eye(4), t).K
    noisy = K + 0.05 * random.normal(size=K.shape)
    for work in (
        lambda **solver: ilq_space(A, B, K, t, **solver).bounds(),
        lambda **solver: ilq_fit(A, B, noisy, t, **solver).confidence(),
    ):
        ours, theirs = work(), work(solver="clarabel")
        for side in ("lower", "upper"):
            for name in "QF":
                np.testing.assert_allclose(
                    *(getattr(getattr(ends, side), name) for ends in (ours, theirs)), atol=2e-3
                )

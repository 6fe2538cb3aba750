"""A short run of benchmarks/efficiency.py."""

import runpy

import numpy as np
import pytest

from conftest import ROOT

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "efficiency.py"))
measure, cramer_rao = BENCHMARK["measure"], BENCHMARK["cramer_rao"]


@pytest.mark.parametrize("T", [1, 10])
def test_the_bound_counts_the_weights_that_the_gain_determines(T):
    assert cramer_rao(np.linspace(0, T, 101)) == pytest.approx(12 - 1)


@pytest.mark.parametrize(("T", "samples", "decibels"), BENCHMARK["CASES"])
def test_ml_is_near_the_bound(T, samples, decibels):
    found = measure("ml", T, samples, decibels, trials=24)
    assert 0.7 < found.ratio <= 1.15
    assert found.error < 0.07 and not found.refused and not found.unconverged


@pytest.mark.parametrize("method", ["convex", "kkt"])
def test_noise_biases_the_one_solve_fits(method):
    assert measure(method, 1, 1001, 10, trials=4).ratio > 1.5


def test_refusals_are_counted_and_give_no_ratio():
    assert str(measure("kkt", 10, 101, 20, trials=2)) == "2 refused"

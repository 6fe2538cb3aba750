"""What is necessary for a gain to be optimal, and can be tested without a fit."""

import numpy as np

from ilq._analysis.problem import Problem
from ilq._arrays import ROUND_OFF, Array, norm, symmetric
from ilq._lq.marginal import Loop, shown_pole

NOISY = " K jitters from one sample to the next, as measurement noise does."
ALL_BUT_MARGINAL = " The loop is all but marginal."
ANTICORRELATED = -0.45  # White noise has second differences with a correlation of −2/3.
FEWEST_BENDS = 8  # Fewer of those can show that by chance.
SMOOTH = 1e-9  # Under this fraction of the samples, they are round-off.


def instability(problem: Problem) -> str:
    """Why a constant gain that is neither stable nor an admissible limit cannot be optimal."""
    plant = problem.plant
    loop = Loop.of(plant, problem.gains.K[0])
    if (pole := loop.unstable_pole) is not None:
        edge = f"of modulus {abs(pole):.4g}, not below 1" if plant.discrete else "not in the left half-plane"
        narrowly = plant.growth(np.array(pole)) <= np.abs(plant.growth(loop.poles)).min()
        nearly = ALL_BUT_MARGINAL * bool(narrowly and loop.nearly_marginal)
        return f"K does not stabilise the plant: A - BK has the pole {shown_pole(pole)}, {edge}.{nearly}"
    why = (
        "no input reaches that mode"
        if loop.stuck
        else "the known weights do not let the cost ignore that mode"
    )
    edge = "unit circle" if plant.discrete else "imaginary axis"
    return f"K does not stabilise the plant: the loop is marginal, with a pole on the {edge}, and {why}."


def broken_condition(problem: Problem) -> tuple[str, float] | None:
    """A condition on KB that no change within the tolerance can mend, and the least residual that can."""
    plant, known, t, tolerance = problem.plant, problem.known, problem.gains.t, problem.tolerance
    whole = ~np.isnan(problem.gains.K).any(axis=(1, 2))
    K = problem.gains.K[whole]
    if not len(K):
        return None
    R, N = known["R"].values, known["N"].values
    if plant.discrete or not known["N"].fixed or not (known["R"].fixed or not N.any()):
        return None
    # Each test bounds from below the change of K, per sample, that would pass it.
    reach = np.linalg.norm(plant.B, 2) or 1.0
    if known["R"].fixed:
        name = "KB" if np.array_equal(R, np.eye(plant.m)) and not N.any() else "(RK - N')B"
        product, reach = (R @ K - N.T) @ plant.B, reach * np.linalg.norm(R, 2)
        negative = np.minimum(np.linalg.eigvalsh(symmetric(product)), 0)
        tests = {
            f"{name} must be positive semidefinite, but has a negative eigenvalue": negative,
            f"{name} must be symmetric, but has a skew part": (product - product.mT).reshape(len(K), -1) / 2,
        }
    else:
        trace, reach = np.trace(K @ plant.B, axis1=1, axis2=2)[:, None], reach * np.sqrt(plant.m)
        tests = {"KB must have no negative eigenvalue, but has a negative trace": np.minimum(trace, 0)}
    text, excess = max(tests.items(), key=lambda test: norm(test[1]))
    distance = norm(excess) / reach / tolerance.size
    if distance <= max(tolerance.tol, ROUND_OFF):
        return None
    worst = int(np.abs(excess).max(axis=1).argmax())
    where = "" if t is None else f" at t = {t[whole][worst]:.4g}"
    reason = (
        f"{text} of size {np.abs(excess[worst]).max():.3g}{where}; mending that takes a relative change in K "
        f"of at least {distance:.3g}, beyond {tolerance.words}."
    )
    return reason + NOISY * jitters(np.nan_to_num(problem.gains.K)), distance


def jitters(samples: Array) -> bool:
    """Whether the samples' second differences are those of white noise, which are anticorrelated."""
    # A missing sample is zero here, and no sign of noise.
    bends = np.diff(samples[samples.any(axis=(1, 2))], 2, axis=0)
    if len(bends) < FEWEST_BENDS or norm(bends) < SMOOTH * norm(samples):
        return False
    return float(np.vdot(bends[1:], bends[:-1])) < ANTICORRELATED * norm(bends) ** 2

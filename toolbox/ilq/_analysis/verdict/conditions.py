"""What is necessary for a gain to be optimal, and can be tested without a fit."""

import numpy as np

from ilq._analysis.problem import Problem
from ilq._analysis.space.generators import unreached
from ilq._arrays import ROUND_OFF, Array, complement, norm, symmetric
from ilq._lq.marginal import Loop, loops, shown_pole

NOISY = " K jitters from one sample to the next, as measurement noise does."
ALL_BUT_MARGINAL = " The loop is all but marginal."
ANTICORRELATED = -0.45  # White noise has second differences with a correlation of −2/3.
FEWEST_BENDS = 8  # Fewer of those can show that by chance.
SMOOTH = 1e-9  # Under this fraction of the samples, they are round-off.


def instability(problem: Problem) -> str:
    """Why constant gains that are neither stable nor an admissible limit cannot be optimal."""
    closed = loops(problem.plant, problem.gains.K)
    faults = [(loop.unstable_pole is not None, loop.stuck, not loop.clearly_stable) for loop in closed]
    loop = closed[worst := faults.index(max(faults))]
    plant, pole = loop.plant, loop.unstable_pole
    opening = f"K does not stabilise the plant{f' {place(problem, worst)}' * problem.plant.paged}"
    if pole is not None:
        edge = f"of modulus {abs(pole):.4g}, not below 1" if plant.discrete else "not in the left half-plane"
        narrowly = plant.growth(np.array(pole)) <= np.abs(plant.growth(loop.poles)).min()
        nearly = ALL_BUT_MARGINAL * bool(narrowly and loop.nearly_marginal)
        name = (
            "the discounted loop"
            if plant.discount < 1
            else "A - BK"
            if plant.hold is None
            else "the sampled loop"
        )
        return f"{opening}: {name} has the pole {shown_pole(pole)}, {edge}.{nearly}{_discount_advice(loop)}"
    why = (
        "no input reaches that mode"
        if loop.stuck
        else "the known weights do not let the cost ignore that mode"
    )
    edge = "unit circle" if plant.discrete else "imaginary axis"
    return f"{opening}: the loop is marginal, with a pole on the {edge}, and {why}.{_discount_advice(loop)}"


def _discount_advice(loop: Loop) -> str:
    """The advice to discount, if the modes that do not decay are all beyond the input's reach."""
    plant = loop.plant.in_units(loop.units)
    reached = complement(hidden := unreached(plant))
    poles = np.linalg.eigvals(reached.T @ loop.closed @ reached)
    if plant.discount < 1 or not (loop.stuck or hidden.size) or (plant.growth(poles) >= 0).any() > loop.stuck:
        return ""
    return (
        " No gain can make such a mode decay, be it a constant state or a trend, but a discounted cost need "
        "not; if the design had a discount factor, pass it as discount=."
    )


def place(problem: Problem, sample: int) -> str:
    """Where a sample of the gain lies, for a message; nothing for the one constant gain."""
    if (t := problem.gains.t) is not None:
        return f"at t = {t[sample]:.4g}"
    return f"at point {sample} (counted from 0)" * problem.plant.paged


def broken_condition(problem: Problem) -> tuple[str, float] | None:
    """A condition on KB that no change within the tolerance can mend, and the least residual that can."""
    known, tolerance = problem.known, problem.tolerance
    whole = np.flatnonzero(~np.isnan(problem.gains.K).any(axis=(1, 2)))
    K, plant = problem.gains.K[whole], problem.plant.along(problem.gains.t).page(whole)
    if not len(K):
        return None
    R, N = known["R"].values, known["N"].values
    if plant.discrete or not known["N"].fixed or not (known["R"].fixed or not N.any()):
        return None
    # Each test bounds from below the change of K, per sample, that would pass it.
    reach = np.linalg.norm(plant.B, 2, axis=(-2, -1)).max() or 1.0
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
    where = f" {place(problem, whole[worst])}".rstrip()
    reason = (
        f"{text} of size {np.abs(excess[worst]).max():.3g}{where}; mending that takes a relative change in K "
        f"of at least {distance:.3g}, beyond {tolerance.words}."
    )
    return reason + NOISY * (
        problem.gains.t is not None and jitters(np.nan_to_num(problem.gains.K))
    ), distance


def jitters(samples: Array) -> bool:
    """Whether the samples' second differences are those of white noise, which are anticorrelated."""
    # A missing sample is zero here, and no sign of noise.
    bends = np.diff(samples[samples.any(axis=(1, 2))], 2, axis=0)
    if len(bends) < FEWEST_BENDS or norm(bends) < SMOOTH * norm(samples):
        return False
    return float(np.vdot(bends[1:], bends[:-1])) < ANTICORRELATED * norm(bends) ** 2

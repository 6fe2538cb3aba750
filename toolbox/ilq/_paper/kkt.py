"""The paper's Problem 3, through the static QP of its optimality conditions.

Problem 3 minimises f = ½∫‖B'P − K‖² dt over Q, F ⪰ 0, where −Ṗ = A'P + PA + Q − K'K and P(T) = F. The
paper's −Ω(T) and −Λ(T) are the gradient of f in Q and F, so its QP minimises ⟨x, ∇f(x)⟩ with x = (Q, F) and
∇f(x) both semidefinite. The optimum is 0, and is reached exactly at the minimisers of f.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import solve_triangular

from ilq._analysis.problem import Problem
from ilq._arrays import BREAKDOWN, EPS, Array, norm
from ilq._errors import SolverError
from ilq._lq.mesh import WEIGHTS, collocate, graded, interpolate, stage_times, subdivide
from ilq._lq.operator import Operator
from ilq._models.gain import GainModel
from ilq._optim.convex import Convex, descend
from ilq._optim.lmi import Lmi, Spectrahedron
from ilq._optim.quadratic import Quadratic, compress
from ilq._optim.session import Session, usable
from ilq._paper.scope import require_paper_problem
from ilq_solvers import Builder
from ilq_solvers._least_squares import triangular

# The minimum is attained if the residual is within the first fraction of it, or the second of the gain.
RELATIVE = 1e-4
ABSOLUTE = 1e-6
# Round-off of this fraction of the gain leaves nothing worth returning.
HOPELESS = 1e-2
# On coarse samples, a gain that misses by more than this is blamed on the interpolation.
ASTRAY = 0.2
# The QP's ridge, relative to the gain; a firmer one is the next try.
RIDGES = (1e-5, 1e-3, 1e-1)
FINE_STEPS, MOST_PIECES = 2000, 4  # Growth magnifies any error in ∫K'K, so a short grid's steps are cut up.
EQUILIBRATIONS, LEAST_SIZE = 6, 1e-8  # Rounds of scaling an LMI, none of which lifts a smaller fraction.
POLISH_ROUNDS, DAMPING = 4, 1e-4  # Each is damped by this fraction of its residual.
LEAST_RESIDUAL, ACCURACY = 1e-11, 1e-9  # Both lie far below what the test of a minimum asks.
DUAL_ROUNDS, DUAL_ACCURACY = 3, 1e-2  # Any multiplier gives a bound, so a rough one will do.
DUAL_RIDGE = 1e-3  # As a fraction of the residual; its square is what the bound gives away.


def static_qp(problem: Problem, model: GainModel) -> Convex:
    """The parameters that minimise Problem 3, and whether that has been verified.

    Raises ``SolverError`` if the back end gives no usable point, or round-off swamps the residual.
    """
    require_paper_problem(problem, "kkt", "ml")
    params, session, blur = model.params, problem.session, np.inf
    with np.errstate(all="ignore"), suppress(*BREAKDOWN):
        quadratic = _open_loop_residual(model)
        blur = _round_off(quadratic, params.centre)
    if not blur < HOPELESS:
        raise SolverError(
            "method='kkt' integrates the open-loop plant, which grows so much over this horizon that "
            "round-off swamps K. Use method='ml', which follows the closed loop."
        )
    theta = _polish(params, quadratic, _solve_qp(params, quadratic, session), session)
    misfit = norm(quadratic.c - quadratic.R @ theta)
    least = np.sqrt(max(misfit**2 - _excess(params, quadratic, theta, session), 0.0))
    minimal = misfit - least + _round_off(quadratic, theta) <= max(RELATIVE * misfit, ABSOLUTE)
    return Convex(theta, bool(minimal) and not _misled(model, theta))


def _misled(model: GainModel, theta: Array) -> bool:
    """Whether the samples are too coarse to fix the integral of K'K, and the weights' own gain shows it."""
    if model.resolved == len(model.K):
        return False
    point = model.evaluate(theta)
    return point is None or point.size > ASTRAY * model.scale


def _open_loop_residual(model: GainModel) -> Quadratic:
    """2f as ‖c − Rθ‖², relative to ∫‖K‖² dt; both integrals take the trapezoidal rule on the samples."""
    params, plant, t = model.params, model.params.plant, model.params.t
    assert t is not None
    mesh = graded(t, np.linalg.eigvals(plant.A).astype(complex), fineness=2)
    mesh = subdivide(mesh, np.full(len(mesh) - 1, np.clip(FINE_STEPS // len(mesh), 1, MOST_PIECES)))
    between = interpolate(t, model.K, stage_times(mesh))
    Phi, stages = collocate(plant, mesh, np.zeros_like(between))
    stages *= np.sqrt(np.diff(mesh)[:, None] * WEIGHTS)[..., None, None]
    Z = np.concatenate([stages, -between @ stages], -2)
    # With no gain of its own the operator gives B'P alone, and W = diag(Q, −R) makes P the one above.
    left = np.linalg.inv(params.cost(params.centre).R)
    operator = Operator(plant, np.zeros_like(model.K), Phi, Z, np.searchsorted(mesh, t), left)
    weight = model.weight * np.sqrt(np.convolve(np.diff(t), [0.5, 0.5]))[:, None, None]
    weight /= norm(model.K * weight) or norm(weight)

    def blocks() -> Iterator[tuple[Array, Array]]:
        for part, block in operator.blocks(params.columns):
            rows = (block * weight[part]).reshape(len(block), -1)
            yield rows, (model.K[part] * weight[part]).ravel() + params.offset[params.active] @ rows

    return compress(blocks(), params.active_basis, True)


def _round_off(quadratic: Quadratic, theta: Array) -> float:
    """The error of the relative residual, which is the difference of two terms that grow with the plant."""
    return EPS * (norm(np.abs(quadratic.R) @ np.abs(theta)) + norm(quadratic.c))


def _with_ridge(quadratic: Quadratic, ridge: float) -> tuple[Array, Array]:
    """The square factor and right-hand side of ‖c − Rθ‖² + ‖ridge · θ‖²."""
    size = quadratic.R.shape[1]
    factor = triangular(np.block([[quadratic.R, quadratic.c[:, None]], [ridge * np.eye(size, size + 1)]]))
    return factor[:size, :size], factor[:size, size]


def _solve_qp(params: Spectrahedron, quadratic: Quadratic, session: Session) -> Array:
    """Emit the static QP.

    The gradient is orthogonal to every direction that leaves K unchanged, and nearly so to the weak ones,
    which squeezes the feasible set flat. A slight ridge in f restores an interior. The variable is the
    residual z = Rθ − c, so that θ and ∇f = R'z each carry R's condition number, not its square.
    """
    for ridge in RIDGES:
        R, c = _with_ridge(quadratic, ridge)
        inverse = solve_triangular(R, np.eye(len(R)))
        builder = Builder("static QP")
        z = builder.variable(params.size)
        for lmi in params.lmis:
            builder.psd(lmi.along(inverse @ c, inverse).expression(z))
            builder.psd(_equilibrated(lmi.along(0 * c, R.T)).expression(z))
        builder.minimize(c @ z, quadratic=(z, 2 * np.eye(len(R))))
        if usable(solution := session.solve(builder.build())):
            return params.admitted(inverse @ (z.value(solution) + c))
    raise SolverError(
        f"{session.failure()} The QP grows ill-conditioned with the horizon if the plant is unstable; "
        "method='ml' does not."
    )


def _equilibrated(lmi: Lmi) -> Lmi:
    """A congruent LMI whose directions weigh alike; an unstable mode would otherwise dwarf the others."""
    for _ in range(EQUILIBRATIONS):
        vectors, sizes, _ = np.linalg.svd(np.hstack(list(lmi.stack)), full_matrices=False)
        lmi = lmi.framed(vectors / np.sqrt(np.maximum(sizes, LEAST_SIZE * sizes[0])))
    return lmi


def _polish(params: Spectrahedron, quadratic: Quadratic, theta: Array, session: Session) -> Array:
    """Take the ridge out, and regain the digits that a quadratic cost loses."""
    for _ in range(POLISH_ROUNDS):
        local = Quadratic.of(quadratic.R, quadratic.c - quadratic.R @ theta)
        damping = max(DAMPING * norm(local.c), LEAST_RESIDUAL) / params.magnitudes(theta)
        limits = {"accuracy": ACCURACY, "floor": LEAST_RESIDUAL**2}
        step = descend(local, params, theta, session, "Problem 3", damping=damping, **limits).step
        gain = local.decrease((trial := params.admitted(theta + step)) - theta)
        theta = trial if gain > 0 else theta
        if not gain > ACCURACY * local.total:
            break
    return theta


def _excess(params: Spectrahedron, quadratic: Quadratic, theta: Array, session: Session) -> float:
    """By weak duality, the most that ‖c − Rθ‖² can fall among admissible weights of this size.

    Any semidefinite multiplier Z gives a bound, so it holds however well the search for the best one goes.
    """
    residual = quadratic.R @ theta - quadratic.c
    # The ridge charges a step as long as θ itself this much, which the bound gives back.
    charge = max(DUAL_RIDGE * norm(residual), ABSOLUTE / 10)
    R, whitened = _with_ridge(Quadratic.of(quadratic.R, residual), charge / max(norm(theta), 1.0))
    whiten = solve_triangular(R, np.eye(len(R))).T

    def bound(Z: Array) -> float:
        return 2 * float(Z @ theta) + norm(whitened - whiten @ Z) ** 2

    Z: Array = np.zeros(params.size)
    best = bound(Z)
    duals = Spectrahedron(params.lmis, params.centre * (norm(residual @ quadratic.R) + charge**2))
    for _ in range(DUAL_ROUNDS):
        if best <= charge**2:
            break
        dual = Quadratic(whiten, whitened - whiten @ Z - R @ theta, bound(Z))
        step = descend(
            dual, duals, Z, session, "dual of Problem 3", accuracy=DUAL_ACCURACY, floor=charge**2 / 10
        ).step
        Z = duals.admitted(Z + step)
        best = min(best, bound(Z))
    return best + charge**2

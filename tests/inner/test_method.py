"""The solver is Newton's method on G, inside a bisection on M."""

import jax
import jax.numpy as jnp
import numpy as np
from support import close

import objpen_jax as op
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout
from objpen_jax._src.inner.penalty import Iterate, Level, Penalty
from objpen_jax._src.problem.problem import Scales


def f(x):
    return jnp.exp(x[0]) + (x[1] - 2) ** 2 + x[2] ** 2 * x[1]


def g(x):
    return jnp.array([x[0] ** 2 + x[1] ** 2 - 2])


def h(x):
    return jnp.array([x[2] + x[0] * x[1] / 4 - 0.5])


def test_near_a_solution_the_steps_gradient_and_matrix_are_those_of_g():
    barrier, smoothing, strength, lower, target = 1e-2, 1e-3, 400.0, -0.9, -1e3
    solved = op.minimize(f, [0.0, 1.0, 0.5], ineq=g, eq=h, bounds=(lower, None), relaxation=barrier)
    x, slack = solved.x, -g(solved.x)
    multipliers = jnp.concatenate([solved.multipliers.ineq, solved.multipliers.eq]) * 1.01
    multipliers = multipliers.at[0].set(barrier / slack[0])
    width = (f(x) - target) / 3
    weight = (f(x) - target) / width

    # Each row's weight r and shift give its term the slope σ·y and the curvature σ·strength/ε.
    sizes = weight * (jnp.abs(multipliers) + strength / 2)
    shifts = (
        -jnp.sign(multipliers) * smoothing / 2 * jnp.log1p(-weight * jnp.abs(multipliers) / sizes)
    )

    def penalty(point):
        x, slack = point[:3], point[3:]
        rows = jnp.concatenate([g(x) + slack, h(x)]) + shifts
        costs = op.smooth_plus(rows, smoothing) + op.smooth_plus(-rows, smoothing)
        walls = jnp.sum(jnp.log(x - lower)) + jnp.sum(jnp.log(slack))
        return (f(x) - target) ** 2 / (2 * width) + sizes @ costs - weight * barrier * walls

    # The solver's slack is eliminated, so G's is too.
    point = jnp.concatenate([x, slack])
    gradient, hessian = (
        jax.jit(order(penalty))(point) / weight for order in (jax.grad, jax.hessian)
    )
    coupling = hessian[:3, 3] / hessian[3, 3]
    gradient, hessian = (
        gradient[:3] - coupling * gradient[3],
        hessian[:3, :3] - jnp.outer(coupling, hessian[3, :3]),
    )

    functions, parameters, _ = read_functions(f, g, h, Layout.of(x), ())
    problem = functions.bind(parameters, jnp.array([[lower] * 3, [np.inf] * 3]))
    derivatives, ones = (
        op.Newton().linearise(problem, x),
        Scales(jnp.ones(3), jnp.ones(()), jnp.ones(2)),
    )
    distance = problem.box.distance(x)
    forces = jnp.where(problem.box.present, barrier / distance, 0)
    iterate = Iterate(x, distance, jnp.append(slack, 0), forces, multipliers)
    level = Level(
        *map(jnp.asarray, (barrier, smoothing, strength, False)),
        jnp.ones(2),
        jnp.zeros(2),
        jnp.ones(()),
    )
    diagonal, softness, (top, bottom) = Penalty(derivatives, ones, level, iterate).equations()
    system = derivatives.system(jnp.ones(()), multipliers, ones)
    matrix = (
        system.hessian
        + jnp.diag(diagonal)
        + system.jacobian.T @ (system.jacobian / softness[:, None])
    )

    assert np.abs(gradient).max() > 1e-3
    close(-top - system.backward(bottom / softness), gradient, 1e-5)
    # The step leaves out the square's own curvature, ∇f·∇fᵀ/(f - M), which is slight.
    slight = jnp.outer(jax.grad(f)(x), jax.grad(f)(x)) / (f(x) - target)
    close(matrix, hessian, 1e-3)
    close(jnp.linalg.eigvalsh(matrix + slight), jnp.linalg.eigvalsh(hessian), 1e-5)


def test_m_rises_from_a_level_that_is_too_low():
    """From the unconstrained minimum, every step toward the constraint costs f."""
    result = op.minimize(
        lambda x: jnp.sum(x**2),
        [0.1, 0.1],
        eq=lambda x: x[0] * x[1] - 4,
        bracket=(-2e6, 9),
        history=True,
    )
    rows = jax.tree.map(lambda column: np.asarray(column)[: result.levels], result.history)
    assert result.success
    close(result.x, [2, 2])
    first = (-2e6 + 9) / 2
    # Each rise goes halfway to f, which is small beside M.
    halvings = np.log2(first / rows.M.max())
    assert round(halvings) >= 1
    close(halvings, np.round(halvings), 1e-2)

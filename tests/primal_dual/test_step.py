"""The primal-dual method's step is Newton's."""

import jax
import jax.numpy as jnp
import numpy as np
from support import OPTIONS, barrier_problem, close

import objpen_jax as op
from objpen_jax._src.primal_dual.method import PrimalDual


def test_the_step_is_newtons_on_the_perturbed_kkt_conditions():
    def f(x):
        return jnp.exp(x[0]) + (x[1] - 2) ** 2 + x[2] ** 2 * x[1]

    def g(x):
        return jnp.array([x[0] ** 2 + x[1] ** 2 - 2])

    def h(x):
        return jnp.array([x[2] + x[0] * x[1] / 4 - 0.5])

    mu, lower = 0.05, -0.9

    def conditions(point):
        x, slack, y, z = jnp.split(point, [3, 4, 6])
        gradient = jax.grad(lambda x: f(x) + y @ jnp.r_[g(x), h(x)])(x) - z
        return jnp.r_[gradient, g(x) + slack, h(x), slack * y[:1] - mu, (x - lower) * z - mu]

    x, slack, y, z = [-0.3, 1.1, 0.6], [0.4], [0.7, -0.2], [0.5, 0.1, 0.2]
    point = jnp.array(x + slack + y + z)
    newton = -np.linalg.solve(jax.jit(jax.jacobian(conditions))(point), conditions(point))

    @jax.jit
    def ours():
        barrier = barrier_problem(
            f, x, g=g, h=h, lower=lower, mu=mu, slack=[*slack, 0], multipliers=y, z=z
        )
        evaluation = barrier.evaluation
        step = PrimalDual().step(evaluation, op.Newton(), OPTIONS, barrier.state).direction.step
        return jnp.r_[step.x, step.slack[:1], step.multipliers, step.bound_multipliers[0]]

    close(ours(), newton, 1e-5)


def test_the_rows_prevail_when_every_step_toward_them_costs_f():
    result = op.minimize(lambda x: jnp.sum(x**2), [0.1, 0.1], eq=lambda x: x[0] * x[1] - 4)
    assert result.success and result.bracket == (-np.inf, result.fun)
    close(result.x, [2, 2])

"""Two ways to turn a differential equation into constraints, and a way to run an example."""

import jax
import jax.numpy as jnp

import objpen_jax as op


def runge_kutta(rate, state, control, step):
    """The state after one step of the classical fourth-order method."""
    first = rate(state, control)
    second = rate(state + step / 2 * first, control)
    third = rate(state + step / 2 * second, control)
    fourth = rate(state + step * third, control)
    return state + step / 6 * (first + 2 * second + 2 * third + fourth)


def shooting_gaps(rate, states, controls, step):
    """Multiple shooting: how far each state is from where the one before it leads."""
    ahead = jax.vmap(lambda state, control: runge_kutta(rate, state, control, step))
    return states[1:] - ahead(states[:-1], controls)


def trapezoid_gaps(states, rates, step):
    """Collocation: the same, by the trapezoidal rule."""
    return jnp.diff(states, axis=0) - step / 2 * (rates[1:] + rates[:-1])


def run(problem, size):
    jax.config.update("jax_enable_x64", True)
    result = op.minimize(**problem(size))
    print(f"{result.message}\nf = {result.fun:.8g} after {result.steps} steps")

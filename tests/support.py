"""Independent truth for the tests: known optima, KKT conditions and differences."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import objpen_jax as op

f11, g11 = op.paper.example11.f, op.paper.example11.g
X11 = np.array([0.1695600877, 0.8355309060, 2.0086343375, -0.9648761248])
F11 = -44.2338366712
MULTIPLIERS11 = np.array([0.7474173384, 1.9857191303, 0.0])
INNERS = {
    "newton": op.Newton(),
    "lbfgs": op.LBFGS(),
    "cg": op.NewtonCG(),
    "sparse": op.SparseNewton(),
}


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def kkt_error(result, f, g=None, h=None, bounds=(-np.inf, np.inf)):
    """The worst KKT residual of a flat problem, recomputed from x and the multipliers."""
    x, (ineq, eq, lower, upper) = result.x, result.multipliers
    g, h = (part or (lambda x: x[:0]) for part in (g, h))
    gradient = jax.grad(lambda x: f(x) + ineq @ g(x) + eq @ h(x))(x) - lower + upper
    below, above = bounds[0] - x, x - bounds[1]
    slack = jnp.concatenate([g(x), below, above])
    signed = jnp.concatenate([ineq, lower, upper])
    products = jnp.where(signed == 0, 0, signed * slack)
    return jnp.max(jnp.concatenate([abs(gradient), slack, abs(h(x)), -signed, abs(products)]))


def central_difference(function, point, step=1e-4):
    """The Jacobian of a function of a vector, to fourth order."""

    def along(unit):
        one, two = (
            function(point + k * step * unit) - function(point - k * step * unit) for k in (1, 2)
        )
        return (8 * one - two) / (12 * step)

    return np.stack([along(unit) for unit in np.eye(len(point))], axis=-1)


@contextlib.contextmanager
def counted_compilations():
    events = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def run_python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout

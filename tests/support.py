"""Independent truth for the tests: known optima, KKT conditions and differences."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import objpen_jax as op
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout, read_bounds
from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem
from objpen_jax._src.primal_dual.method import PrimalDual
from objpen_jax._src.primal_dual.state import Iterate, Parameters
from objpen_jax._src.problem.problem import Options, Scales
from objpen_jax._src.solve.evaluation import evaluate
from objpen_jax._src.solve.state import first_state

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


# Flax imports JAX's private names, so it can lag a release. On earlier ones it must work.
needs_flax = pytest.mark.xfail(
    jax.__version_info__ >= (0, 12, 2), reason="Flax 0.12.12 fails to import.", raises=ImportError
)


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


def flat_problem(f, size, g=None, h=None, bounds=None):
    layout = Layout.of(np.zeros(size))
    functions, parameters, _ = read_functions(f, g, h, layout, ())
    return functions.bind(parameters, jnp.asarray(read_bounds(bounds, layout)))


OPTIONS = Options(jnp.asarray(1e-8), jnp.int32(999), (-jnp.inf, jnp.inf), None)


def evaluated(problem, x, method=None):
    """The evaluation at x, and a method's first state there."""
    state = first_state(problem, jnp.asarray(x, float), OPTIONS)
    state = (method or PrimalDual()).init(problem, op.Newton(), state)
    return evaluate(problem, op.Newton(), OPTIONS, state), state


def barrier_problem(f, x, g=None, h=None, lower=None, mu=0.0, penalty_parameter=1e12, **given):
    """With unit scales. `slack`, `multipliers` and the lower bounds' `z` may be given."""
    problem = flat_problem(f, len(x), g, h, None if lower is None else (lower, None))
    x, rows = jnp.array(x), jnp.ones(problem.is_equality.shape)
    evaluation, state = evaluated(problem, x)
    iterate = Iterate(
        x=x,
        distance=problem.box.distance(x),
        slack=jnp.array(given.get("slack", jnp.where(problem.is_equality, 0, rows))),
        bound_multipliers=jnp.where(problem.box.present, jnp.array([given.get("z", 1 + 0 * x)]), 0),
        multipliers=jnp.array(given.get("multipliers", rows)),
    )
    parameters = Parameters(*jnp.array([mu, 0, penalty_parameter]))
    evaluation = evaluation._replace(scales=Scales(jnp.ones_like(x), jnp.ones(()), rows))
    return BarrierProblem(evaluation, state._replace(iterate=iterate, parameters=parameters))


@contextlib.contextmanager
def counted_compilations():
    events = []

    def listen(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(details["fun_name"])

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

"""Whatever JAX can differentiate once is solved, and its solution differentiated."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from support import INNERS, close

import objpen_jax as op
from objpen_jax._src.capture.functions import read_functions
from objpen_jax._src.capture.inputs import Layout


@jax.custom_vjp
def by_reverse_rule(x):
    return jnp.sin(x)


by_reverse_rule.defvjp(lambda x: (by_reverse_rule(x), x), lambda x, pull: (jnp.cos(x) * pull,))
SEEN = []


def on_host(function, *inputs):
    def call(*inputs):
        SEEN.append(float(inputs[0]))
        return function(*map(np.asarray, inputs))

    return jax.pure_callback(call, jax.ShapeDtypeStruct((), inputs[0].dtype), *inputs)


@jax.custom_vjp
def by_reverse_callback(x):
    return on_host(np.sin, x)


by_reverse_callback.defvjp(
    lambda x: (by_reverse_callback(x), x),
    lambda x, pull: (on_host(lambda x, pull: np.cos(x) * pull, x, pull),),
)
by_forward_callback = jax.custom_jvp(lambda x: on_host(np.sin, x))
by_forward_callback.defjvps(lambda push, _, x: on_host(lambda x, push: np.cos(x) * push, x, push))


def by_series(x):
    def add(carry):
        order, term, total = carry
        return order + 2, -term * x**2 / ((order + 1) * (order + 2)), total + term

    return jax.lax.while_loop(lambda carry: carry[0] < 25, add, (1.0, x, 0 * x))[2]


def by_eigenvalue(x):
    matrix = jnp.array([[jnp.sin(x) - 1, 2], [2, -4 + jnp.sin(x)]])
    return jnp.linalg.eigvals(matrix).real.max()


SINES = [by_reverse_rule, by_reverse_callback, by_forward_callback, by_series, by_eigenvalue]


@pytest.mark.parametrize("sine", SINES, ids="rule reverse forward while eigvals".split())  # noqa: SIM905
@pytest.mark.slow
def test_as_a_constraint_and_as_f_with_derivatives(sine):
    def solve(p):
        result = op.minimize(
            lambda x: (sine(x[0]) - p) ** 2 - x[1],
            [0.1, 0.1],
            ineq=lambda x: sine(p * x[1]) ** 2 - 0.25,
            bounds=(0, 1.5),
        )
        return result.x, result.x

    SEEN.clear()
    # One direction at a time, because these callbacks cannot be vectorised.
    x, pullback, _ = jax.vjp(solve, 0.5, has_aux=True)
    close(x, [np.pi / 6, np.pi / 3])
    close(pullback(jnp.array([1.0, 0.0]))[0], 1 / np.cos(np.pi / 6), 1e-5)
    close(pullback(jnp.array([0.0, 1.0]))[0], -np.pi / 6 / 0.5**2, 1e-5)
    assert bool(SEEN) == (sine in (by_reverse_callback, by_forward_callback))
    assert all(0 <= point <= 1.5 for point in SEEN)


@pytest.mark.parametrize("inner", INNERS)
def test_each_function_keeps_its_own_mode(inner):
    result = op.minimize(
        lambda x: -jnp.sum(x),
        [0.1, 0.1],
        ineq=lambda x: by_series(x[0]) - 0.5,
        eq=lambda x: by_reverse_callback(x[1]) - 0.5,
        bounds=(0, 1.5),
        inner=INNERS[inner],
    )
    assert result.success
    close(result.x, np.pi / 6)


@pytest.mark.slow
def test_a_fit_through_odeint_follows_its_data():
    times = jnp.linspace(0, 2, 5)

    def fit(rate):
        def misfit(k):
            return jnp.sum((odeint(lambda y, _: -k * y, 1.0, times) - jnp.exp(-rate * times)) ** 2)

        return op.minimize(misfit, 0.1, bounds=(0, None)).x

    close(jax.jvp(fit, (0.7,), (1.0,)), [0.7, 1], 1e-5)


@pytest.mark.slow
def test_a_row_through_diffrax():
    def final(k):
        term = diffrax.ODETerm(lambda t, y, args: -k * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, 1.0).ys[0]

    def solve(cap):
        return op.minimize(lambda k, cap: k**2, 0.1, ineq=lambda k, cap: final(k) - cap, args=cap).x

    close(jax.jit(jax.value_and_grad(solve))(0.25), [np.log(2), -2])


@pytest.mark.slow
def test_diffrax_with_saved_times_keeps_its_derivative_once_it_is_fingerprinted():
    def path(k):
        term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=np.arange(3.0))
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 2, 0.5, 1.0, k, saveat=saved).ys

    layout = Layout.of(np.ones(()))
    functions, parameters, _ = read_functions(lambda k: path(k)[-1], None, None, layout, ())
    slope = jax.jit(jax.grad(functions.differentiated(0, parameters).function))(jnp.ones(1))
    close(slope, [-2 * 0.5**3])


def test_args_are_not_differentiated_unasked():
    def f(x, p):
        return jax.nn.softplus(x - on_host(np.sqrt, p)) - x / 2

    close(op.minimize(f, 0.0, args=jnp.asarray(4.0)).x, 2)
    close(jax.jit(lambda p: op.minimize(f, 0.0, args=p).x)(9.0), 3)


def test_a_function_without_a_derivative_is_named():
    with pytest.raises(TypeError, match="eq has no derivative.*pure_callback.*custom_jvp"):
        op.minimize(lambda x: x**2, 1.0, eq=lambda x: on_host(np.sin, x))
    with pytest.raises(TypeError, match="f has no derivative.*while_loop.*lax.scan"):
        op.minimize(lambda x: by_series(by_reverse_rule(x)), 1.0)


def test_a_long_python_loop_warns_once_before_anything_compiles():
    def chain(x):
        return sum((x[stage + 1] - jnp.sin(x[stage])) ** 2 for stage in range(399))

    def trace():
        return read_functions(chain, None, None, Layout.of(np.zeros(400)), ())

    with pytest.warns(UserWarning, match="f has [0-9,]+ operations.*jax.vmap or lax.scan"):
        trace()
    # The suite turns a second warning into an error.
    assert trace()[0].row_counts == (0, 0)

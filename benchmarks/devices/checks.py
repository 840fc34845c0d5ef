"""Small solves of every kind, each with its known answer, to run on a GPU."""

import jax
import jax.numpy as jnp
import optax

import objpen_jax as op

INNERS = op.Newton(), op.SparseNewton(), op.NewtonCG(), op.LBFGS()


def projection(method="primal-dual", inner=None, target=(3.0, 4, 1, -2)):
    return op.minimize(
        lambda x: jnp.sum((x - jnp.asarray(target)) ** 2),
        jnp.full(4, 0.5),
        ineq=lambda x: jnp.sum(x[:2] ** 2) - 1,
        eq=lambda x: x[2] - 2,
        bounds=(0, 9),
        method=method,
        inner=inner,
    )


def solved(result):
    return jnp.where(result.success, result.x, jnp.nan)


def kinked():
    cost = lambda x: jnp.sum((x - jnp.array([3, 0.5])) ** 2) / 2 + jnp.abs(x).sum()  # noqa: E731
    return solved(op.minimize(cost, jnp.ones(2))), [2, 0]


def fit():
    times = jnp.linspace(0, 4, 20)
    data = 3 * jnp.exp(-1.3 * times)
    result = op.least_squares(lambda p: p[0] * jnp.exp(-p[1] * times) - data, [1, 1])
    return solved(result), [3, 1.3]


def derivative():
    slope = jax.grad(lambda target: projection(target=target).x[0])
    return jax.jit(slope)(jnp.array([3.0, 4, 1, -2])), [0.128, -0.096, 0, 0]


def ripples(x):
    return jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def search():
    return solved(op.minimize_global(ripples, jnp.full(3, 3.0), bounds=(-5, 5))), [0, 0, 0]


def integers():
    def nearest(target):
        cost, cap = (lambda x: jnp.sum((x - target) ** 2)), (lambda x: x.sum() - 4.5)
        return solved(op.minimize_integer(cost, jnp.zeros(2), integrality=True, ineq=cap))

    return jax.vmap(nearest)(jnp.array([[2.6, 1.7], [0.2, 7.0]])), [[2, 2], [-1, 5]]


def training():
    """Its answer is only as good as the batches' noise allows, so it is given in tenths."""
    loss = op.constrained_loss(
        lambda w, x: jnp.mean((x @ w - x.sum(1)) ** 2), ineq=lambda w, x: w @ w - 1
    )
    adam, batches = (
        optax.adam(optax.cosine_decay_schedule(0.02, 2000)),
        jax.random.normal(jax.random.key(0), (2000, 64, 4)),
    )

    def step(carry, batch):
        slopes, state = jax.grad(loss, has_aux=True)(carry[0], carry[2], batch)
        updates, moments = adam.update(slopes, carry[1])
        return (carry[0] + updates, moments, state), None

    w = jnp.zeros(4)
    (w, *_), _ = jax.lax.scan(step, (w, adam.init(w), loss.init(w, batches[0])), batches)
    return jnp.round(10 * w), [5] * 4


CHECKS = {
    **{
        f"{method}, {inner}": lambda how=(method, inner): (
            solved(projection(*how)),
            [0.6, 0.8, 2, 0],
        )
        for method in ("primal-dual", "penalty")
        for inner in INNERS
    },
    **{check.__name__: check for check in (kinked, fit, derivative, search, integers, training)},
}

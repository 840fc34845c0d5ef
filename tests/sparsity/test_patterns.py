"""Patterns and coloured derivatives, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from support import close

import objpen_jax as op
from objpen_jax._src.sparsity.colouring import colour

SIZE = 12
RANDOM = np.random.default_rng(0)
INDEX, SEGMENTS = RANDOM.integers(-SIZE, SIZE, SIZE), RANDOM.integers(0, SIZE, SIZE)
MATRIX = sparse.BCOO.fromdense(
    np.eye(SIZE, dtype=np.float32)[RANDOM.permutation(SIZE)] + np.eye(SIZE), nse=30
)
BLOCK = RANDOM.normal(size=(3, 3)) + 3 * np.eye(3)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(jnp.roll(x, 1))


reverse_only.defvjp(
    lambda x: (reverse_only(x), x), lambda x, pull: (jnp.cos(x) * jnp.roll(pull, -1),)
)


def delayed(x):
    return lax.scan(lambda last, entry: (entry, jnp.sin(last) * entry), 1.0, x, reverse=True)[1]


def by_counter(x):
    return lax.fori_loop(1, SIZE, lambda i, y: y.at[i].set(x[i] * x[i - 1]), jnp.zeros(SIZE))


# Each maps 12 numbers to 12, and has exactly the pattern that is found.
TIGHT = {
    "slices": lambda x: jnp.concatenate([x[1::2] * x[::2], x[::-2]]),
    "gather": lambda x: x[INDEX] * x,
    "gather_rows": lambda x: x.reshape(4, 3)[np.array([3, 3, 0, 1])].ravel(),
    "gather_filled": lambda x: jnp.take(x, INDEX + 5, mode="fill", fill_value=0.5),
    "scatter_add": lambda x: x.at[INDEX].add(x**2),
    "scatter_set": lambda x: x.at[np.array([4, 0, 7])].set(x[:3] ** 2, unique_indices=True),
    "scatter_dropped": lambda x: x.at[INDEX + 5].add(x**2, mode="drop"),
    "segment_sum": lambda x: jax.ops.segment_sum(jnp.sin(x), SEGMENTS, SIZE),
    "pad": lambda x: (
        jnp.pad(x[2:], 1, constant_values=1) * lax.pad(x[:7], 2.0, [(-1, 0, 1)])
        + lax.pad(x[:9], x[3], [(2, 1, 0)])
    ),
    "transpose": lambda x: x.reshape(2, 3, 2).transpose(1, 2, 0).ravel() * x,
    "vmap": lambda x: jax.vmap(lambda row: jnp.tanh(BLOCK @ row))(x.reshape(4, 3)).ravel(),
    "einsum": lambda x: jnp.einsum("bi,bj->jbi", x[:4].reshape(2, 2), x[6:].reshape(2, 3)).ravel(),
    "sum": lambda x: jnp.repeat(x.reshape(4, 3).sum(1), 3) * x,
    "scan": delayed,
    "fori_loop": by_counter,
    "cumsum": lambda x: lax.cumsum(x.reshape(3, 4), 1, reverse=True).ravel(),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x**2, lambda: jnp.roll(x, 2)),
    "where": lambda x: jnp.where(x > 0, x[::-1], jnp.sin(x)),
    "jit": jax.jit(lambda x: jax.checkpoint(jax.jit(jnp.diff))(jnp.append(x, 1) ** 2)),
    "custom_jvp": lambda x: jax.nn.softplus(x * jnp.roll(x, 1)),
    "custom_vjp": reverse_only,
    "bcoo": lambda x: MATRIX @ jnp.sin(x),
    "convolution": lambda x: jnp.convolve(x**2, np.array([1.0, -2, 1]), "same"),
    "window": lambda x: lax.reduce_window(x**2, 0.0, lax.add, (2,), (1,), "SAME"),
    "dynamic": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (11,), (3,)) ** 2, (2,)),
    "solve": lambda x: jax.vmap(lambda b: jnp.linalg.solve(BLOCK + b[0] / 9, b))(
        x.reshape(4, 3)
    ).ravel(),
}
# What these pick depends on x, or they have no rule.
LOOSE = {
    "traced_gather": lambda x: x[jnp.argsort(x)] * x,
    "traced_scatter": lambda x: x.at[jnp.argmax(x[:5])[None] + np.arange(2)].set(x[:2] ** 2),
    "traced_slice": lambda x: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x, (jnp.argmin(x),), (2,)), (jnp.argmax(x),)
    ),
    "scatter_repeated": lambda x: x.at[INDEX].set(x**2),
    "fft": lambda x: jnp.fft.fft(x**2).real,
}
EVERY = TIGHT | LOOSE


def check(function, points):
    """The patterns cover the derivatives at each point. Returns the entries that were ever seen."""
    found = op.structure(lambda x: 0.0, np.zeros(SIZE), eq=function)
    weights = np.linspace(1, 2, SIZE)

    @jax.jit
    def both(x):
        return jax.jacrev(function)(x), jax.jacrev(jax.grad(lambda x: weights @ function(x)))(x)

    seen = np.any([np.asarray(both(point)) != 0 for point in points], axis=0)
    assert not (seen & ~np.stack([found.jacobian.toarray(), found.hessian.toarray()])).any()
    return found, seen


@pytest.mark.parametrize("name", EVERY)
def test_each_operation(name):
    found, seen = check(EVERY[name], np.random.default_rng(1).normal(size=(20, SIZE)))
    if name in TIGHT:
        np.testing.assert_array_equal(found.jacobian.toarray(), seen[0])


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed):
    random = np.random.default_rng(seed)
    first, second, third = (EVERY[name] for name in random.choice(list(EVERY), 3))
    check(lambda x: third(jnp.tanh(first(x))) * second(x), random.normal(size=(5, SIZE)))


def test_a_zero_in_the_data_is_no_zero_in_the_pattern():
    weights = np.zeros(SIZE)
    found = op.structure(
        lambda x, p: p * x @ x, np.zeros(SIZE), eq=lambda x, p: weights * x, args=0.0
    )
    assert found.jacobian.nnz == found.hessian.nnz == SIZE


@pytest.mark.parametrize("stages", [30, 3000])
def test_dense_rows_and_columns_keep_the_colours_few(stages):
    def rows(x):
        time, path = x[0], x[1:]
        return jnp.append(jnp.diff(path) - time * jnp.sin(path[1:]), jnp.sum(path**2))

    x = np.linspace(1, 2, stages)
    found = op.structure(lambda x: x[0], x, eq=rows)
    assert (found.jacobian_colours, found.hessian_colours) == (4, 3)
    assert found.dense_rows == {stages - 2: "reduce_sum"} and found.fill < 15 * stages
    assert "made dense by reduce_sum" in repr(found)
    if stages < 100:
        pullback = jax.vjp(rows, x)[1]
        forward = jax.linearize(rows, x)[1]
        entries, _ = colour(found.jacobian).entries(forward, lambda w: pullback(w)[0], x, True)
        close(entries, jax.jacobian(rows)(x)[found.jacobian.toarray()], 1e-12)

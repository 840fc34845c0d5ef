"""`op.constrained_loss`, on noisy problems whose answers and multipliers are known."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close, needs_flax, run_python

import objpen_jax as op

STEPS = 3000
TARGET = np.array([3.0, 4.0, 0.0], np.float32)


def train(loss, params, *args, steps=STEPS, rate=2e-2):
    """The functions get a batch of noise, the step's number, and then `args`."""
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01))

    def step(carry, number):
        params, moments, state = carry
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), number), (3,), jnp.float32)
        grads, state = jax.grad(loss, has_aux=True)(params, state, noise / 10, number, *args)
        updates, moments = adam.update(grads, moments, params)
        return (optax.apply_updates(params, updates), moments, state), None

    state = loss.init(params, jnp.zeros(3, jnp.float32), 0, *args)
    params, _, state = jax.lax.scan(step, (params, adam.init(params), state), jnp.arange(steps))[0]
    return params, state


def distance(x, noise, *_):
    return jnp.sum((x - TARGET - noise) ** 2) / 2


def test_it_finds_the_answer_and_the_multipliers_in_any_units():
    def solve(of_f, of_rows):
        loss = op.constrained_loss(
            lambda *inputs: of_f * distance(*inputs),
            ineq={
                "disc": lambda x, noise, _: of_rows * (x[:2] @ x[:2] - 1 + noise[0]),
                "idle": lambda x, *_: of_rows * (x[0] - 9),
            },
            eq=lambda x, noise, _: of_rows * (x[2] - 1 + noise[1]),
        )
        # The disc's gradient vanishes here.
        return train(loss, jnp.zeros(3, jnp.float32))

    of_f, of_rows = np.float32([[1, 1e3, 1e-3], [1, 1e-3, 1e3]])
    x, state = jax.jit(jax.vmap(solve))(of_f, of_rows)
    close(x, np.tile([0.6, 0.8, 1], (3, 1)), 2e-2)
    (ineq, eq), unit = state.multipliers, of_f / of_rows
    close(np.c_[ineq["disc"], ineq["idle"], eq] / unit[:, None], np.tile([2, 0, -1], (3, 1)), 5e-2)
    assert np.all(state.violation / of_rows < 3e-2)


def test_between_under_vmap_over_limits_with_a_far_multiplier():
    def solve(lo, hi, pull):
        loss = op.constrained_loss(
            # The pull is not there at first, so the first guess is that much too low.
            lambda x, noise, number: jnp.where(number > 0, pull, 1) * distance(x, noise),
            ineq=op.between(lo, lambda x, *_: x[0], hi),
        )
        return train(loss, jnp.ones(3, jnp.float32))

    lo, hi, pull = np.float32([[0, 5, 0, 0], [2, 6, 9, 2], [1, 1, 1, 1e3]])
    x, state = jax.jit(jax.vmap(solve))(lo, hi, pull)
    close(x[:, 0], [2, 5, 3, 2], 1e-2)
    close(state.multipliers.ineq / pull, [1, -2, 0, 1], 0.1)


def test_a_row_that_becomes_active_late():
    loss = op.constrained_loss(distance, ineq=lambda x, _, k: x[0] - jnp.where(k < 1500, 9, 2))
    close(train(loss, jnp.ones(3, jnp.float32))[0][0], 2, 1e-2)


@pytest.mark.parametrize("first", [1e-3, 1e-6])
def test_an_idle_row_loses_its_weight_after_tiny_first_weights(first):
    loss = op.constrained_loss(distance, ineq=lambda x, *_: (x @ x) ** 2 - 5000)
    x, state = train(loss, jnp.full(3, first, jnp.float32))
    assert state.multipliers.ineq == 0
    close(x, TARGET, 2e-2)


def test_no_weight_winds_up_while_a_slow_optimiser_is_on_its_way():
    loss = op.constrained_loss(distance, ineq=lambda x, *_: x @ x - 1)
    x, state = train(loss, jnp.float32([2, -1, 1]), steps=12_000, rate=1e-3)
    close([*x, state.multipliers.ineq], [0.6, 0.8, 0, 2], 5e-2)


def test_a_rare_cost_counts_at_its_mean():
    def cost(x, noise, _):
        # The noise passes 0.2 in 2.275% of the batches.
        return x[0] * (noise[2] > 0.2) / 0.02275 - 1

    x, state = train(op.constrained_loss(distance, ineq=cost), jnp.zeros(3), steps=40_000)
    close([x[0], state.multipliers.ineq], [1, 2], 0.15)


def test_a_group_with_no_member_spoils_nothing():
    def mean_of_group(x, noise, number):
        members = jnp.asarray(number % 3 > 0, x.dtype)
        return members * x[0] / members - 2

    x, state = train(op.constrained_loss(distance, ineq=mean_of_group), jnp.ones(3, jnp.float32))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    close(x, [2, 4, 0], 2e-2)


def test_a_row_that_cannot_be_met_shows_in_the_violation():
    loss = op.constrained_loss(distance, ineq=lambda x, *_: x[0] ** 2 + 1)
    x, state = train(loss, jnp.ones(3, jnp.float32))
    assert np.isfinite(x).all() and np.isfinite(state.multipliers.ineq)
    close(state.violation, 1, 1e-2)


def test_thousands_of_rows_in_bfloat16_with_aux_and_one_pass():
    calls = []

    def rows(x):
        calls.append(1)
        return x**2 - 1

    loss = op.constrained_loss(
        lambda x: (jnp.sum(x), {"mean": x.mean()}), ineq=op.between(None, rows, 0), has_aux=True
    )
    x = jnp.full(5000, 2, jnp.bfloat16)
    state = pickle.loads(pickle.dumps(jax.jit(loss.init)(x)))
    calls.clear()
    grads, (after, aux) = jax.jit(jax.grad(loss, has_aux=True))(x, state)
    assert len(calls) == 1 and grads.dtype == jnp.bfloat16 and aux["mean"] == 2
    assert {leaf.dtype for leaf in jax.tree.leaves(after)} == {np.dtype(np.float32)}
    assert jax.tree.structure(after) == jax.tree.structure(state) and after.violation == 3
    assert sum(leaf.size for leaf in jax.tree.leaves(after)) < 10 * x.size


INPUTS = np.linspace(-1, 1, 32, dtype=np.float32)[:, None]


# A line whose mean is held at 0.5, where the data's is 1.
CAPPED = op.constrained_loss(
    lambda model, x: jnp.mean((jax.vmap(model)(x) - x - 1) ** 2),
    ineq=lambda model, x: jnp.mean(jax.vmap(model)(x)) - 0.5,
)


def check_training(model, step):
    state = CAPPED.init(model, INPUTS)
    for _ in range(1000):
        model, state = step(model, state)
    close([jax.vmap(model)(INPUTS).mean(), state.multipliers.ineq], [0.5, 1], 2e-2)


def test_an_equinox_model():
    @eqx.filter_jit
    def step(model, state):
        grads, state = eqx.filter_grad(CAPPED, has_aux=True)(model, state, INPUTS)
        return eqx.apply_updates(model, jax.tree.map(lambda leaf: -0.05 * leaf, grads)), state

    check_training(eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0), dtype=jnp.float32), step)


@needs_flax
def test_an_nnx_model():
    from flax import nnx

    @nnx.jit
    def step(model, state):
        grads, state = nnx.grad(CAPPED, has_aux=True)(model, state, INPUTS)
        moved = jax.tree.map(lambda old, slope: old - 0.05 * slope, nnx.state(model), grads)
        nnx.update(model, moved)
        return model, state

    check_training(nnx.Linear(1, 1, rngs=nnx.Rngs(0)), step)


def test_the_state_of_a_sharded_batch_is_that_of_the_whole():
    script = """
import jax, numpy as np, objpen_jax as op
jax.config.update("jax_num_cpu_devices", 2)
loss = op.constrained_loss(lambda w, x: ((x @ w) ** 2).mean(), eq=lambda w, x: (x @ w).mean() - 1)
w, x = np.ones(3, "f"), np.arange(24, dtype="f").reshape(8, 3)
step = jax.jit(lambda x: jax.grad(loss, has_aux=True)(w, loss.init(w, x), x))
split = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("d",)), jax.P("d"))
found = step(jax.device_put(x, split))
jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, 1e-5), found, step(x))
print(found[1].violation)
"""
    close(float(run_python("-c", script)), 33.5)


def test_bad_input():
    loss = op.constrained_loss(jnp.sum, ineq=lambda x: x)
    with pytest.raises(TypeError, match="state must come from loss.init"):
        loss(np.ones(2), np.ones(2))
    with pytest.raises(ValueError, match="Call loss.init with arguments of the same shapes"):
        loss(np.ones(3), loss.init(np.ones(2)))
    with pytest.raises(ValueError, match="f must return a scalar"):
        op.constrained_loss(lambda x: x).init(np.ones(2))

"""A program with its reductions merged must be the same program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from support import close

import objpen_jax as op
from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.base.rewriting import rewritten
from objpen_jax._src.xla import marking, reductions
from objpen_jax._src.xla.kernels import any_of, inf_norm, total

SIZE = 50
marks = pytest.mark.skipif(not marking.is_wanted(), reason="Later versions need no mark.")


def merged(function, inputs):
    return rewritten(jax.jit(function), inputs, reductions.merged)


def count_of(name, function, inputs):
    traced = jax.make_jaxpr(function)(inputs)
    return sum(each.primitive.name == name for each in equations(traced.jaxpr))


def test_independent_reductions_share_a_pass_and_a_dependent_one_gets_another():
    def statistics(x):
        spread = total((x - total(x) / SIZE) ** 2)
        return spread, inf_norm(x), any_of(x > 9), any_of(x > 0), total(x[1:])

    x = np.random.default_rng(0).normal(size=SIZE)
    function = merged(statistics, x)
    close(function(x), [SIZE * x.var(), np.abs(x).max(), 0, 1, x[1:].sum()], 1e-12)
    assert (count_of("reduce", statistics, x), count_of("reduce", function, x)) == (6, 3)


def test_a_nan_stays_in_its_own_reduction_and_precisions_do_not_mix():
    def norms(pair):
        return inf_norm(pair[0]), inf_norm(pair[1]), total(pair[1].astype(np.float32))

    for place in (0, 17, SIZE - 1):
        pair = np.ones(SIZE), np.full(SIZE, -2.0)
        pair[0][place] = np.nan
        np.testing.assert_array_equal(merged(norms, pair)(pair), [np.nan, 2, -2 * SIZE])


def test_effects_keep_their_order():
    seen = []

    def tell(x):
        late = total(x - total(x))
        for value in late, total(x), 7.0:
            io_callback(lambda value: seen.append(float(value)), None, value, ordered=True)
        return late

    merged(tell, np.ones(SIZE))(np.ones(SIZE))
    jax.effects_barrier()
    assert seen == [SIZE * (1 - SIZE), SIZE, 7]


def random_program(seed):
    """Arithmetic, reductions, loops and library calls, each on the results of earlier ones."""
    matrix = np.random.default_rng(seed).normal(size=(SIZE, SIZE)) / SIZE
    operations = [
        lambda a, b: jnp.tanh(a) * b + 1,
        lambda a, b: jnp.where(a > b, a, b / 2) / (2 + jnp.abs(a)),
        lambda a, b: a / (1 + inf_norm(b)) + total(a * b) / SIZE**2,
        lambda a, b: lax.fori_loop(0, 2, lambda _, c: c / (1 + inf_norm(c, b)), a),
        lambda a, b: lax.cond(any_of(a > 1), lambda: jnp.sort(b), lambda: a - total(b) / SIZE),
        jax.jit(lambda a, b: jnp.tanh(a.at[jnp.arange(SIZE) // 3].add(b))),
        lambda a, b: matrix @ a + b,
    ]

    def program(inputs):
        random, values = np.random.default_rng(seed), [*inputs, jnp.ones(SIZE)]
        for choice in random.choice(len(operations), 25, p=[0.25, 0.25, 0.2, 0.05, 0.05, 0.1, 0.1]):
            first, second = random.integers(len(values), size=2)
            values.append(operations[choice](values[first], values[second]))
        return values[0], *values[-6:]

    return program


@pytest.mark.parametrize("seed", range(6))
def test_a_random_program_keeps_its_values(seed):
    program, inputs = random_program(seed), list(np.random.default_rng(0).normal(size=(2, SIZE)))
    close(jnp.stack(merged(program, inputs)(inputs)), jnp.stack(jax.jit(program)(inputs)), 1e-11)


@marks
def test_a_marked_call_survives_inputs_that_are_unread_constant_repeated_or_empty():
    def work(inputs):
        x, same, unread, constant, empty = inputs
        return x + same + constant + empty.sum(), x

    def call(x):
        return marking.call(work, (x, x, 2 * x, jnp.arange(3.0), x[:0]))

    executable = jax.jit(call).lower(np.ones(3)).compile()
    close(jnp.stack(executable(np.ones(3))), [[2, 3, 4], [1, 1, 1]])
    assert "xla_cpu_small_call" in executable.as_text()


def test_a_solve_with_merged_reductions_runs_with_jit_disabled():
    with jax.disable_jit():
        result = op.minimize(lambda x: (x - 2) @ (x - 2), np.zeros(40), bounds=(-1, 1), max_steps=0)
    close(result.fun, 160)

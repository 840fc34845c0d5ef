"""Each rule of the evaluator gives what XLA does, on edge values too."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.evaluator import rules
from objpen_jax._src.evaluator.interpreter import Interpreter

FLOATS = np.array([np.nan, np.inf, -np.inf, 0, -0.0, 0.5, -0.5, 1, -1, 2.5, -1.5, 40, -7e9, 3e30])
WHOLE = np.array([0, 1, -1, 2, -7, 31, 32, 33, 2**31 - 1, -(2**31)])
TABLE = np.random.default_rng(0).normal(size=(4, 5, 3))
INDICES = np.array([[0, 3, -1], [9, -9, 3]])


def pairs(values):
    return tuple(each.ravel() for each in np.meshgrid(values, values))


def each_of(names):
    functions = [getattr(lax, name) for name in names.split() if hasattr(lax, name)]
    return lambda *operands: [function(*operands) for function in functions]


def powers(x):
    return [lax.integer_pow(x, n) for n in (0, 1, 2, 3, 6, -1, -2)], lax.pow(x, np.int32(3))


def conversions(x):
    kinds = bool, np.int32, np.uint32, np.int64, np.float32, np.float64
    return [x.astype(kind) for kind in kinds]


def bits(x):
    halves = lax.bitcast_convert_type(x, np.uint32)
    same = lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return halves, same, lax.bitcast_convert_type(halves, x.dtype)


def choices(a, b):
    which = (a > b).astype(np.int32) + (a > 0)
    return (
        lax.clamp(a, b, a + 1),
        lax.select(a > b, a, b),
        lax.select_n(which, a, b, -a),
        lax.select_n(which[5], a, b, -a),
        jnp.copy(lax.stop_gradient(lax.optimization_barrier((a, b))[0])),
        jax.vjp(lambda a: a * b + a, a)[1](a),
    )


def reductions(x):
    plain = [jnp.sum, jnp.prod, jnp.cumsum, functools.partial(lax.cumsum, reverse=True)]
    plain += [lambda x, axis, f=f: f(x, (axis,)) for f in (lax.reduce_max, lax.reduce_min)]
    ordered = [jnp.argmax, jnp.argmin] if x.size else []
    general = lax.reduce(x, x.dtype.type(0), lambda a, b: lax.add(a, b), [1])
    return [f(x, axis=axis) for f in plain + ordered for axis in (0, 1)], general


def movements(x):
    return (
        x[1:3, ::2, ::-1],
        lax.slice(x, (0, 1, 0), (4, 5, 0), (2, 3, 1)),
        lax.reshape(x, (5, 12), (1, 0, 2)),
        jnp.broadcast_to(x[:, :1], (2, 4, 7, 3)),
        jnp.broadcast_to(x[0, 0, 0], (50, 50)),
        jnp.concatenate([x, x[:, :0], x], 1),
        jnp.stack([x, -x], 2).transpose(2, 0, 3, 1),
        lax.split(x, [2, 0, 3], 1),
        jnp.unstack(x, axis=2),
        jnp.tile(x, (2, 1, 3)),
        jnp.squeeze(x[:1], 0),
        lax.broadcasted_iota(x.dtype, (3, 4), 0),
    )


def paddings(x):
    widths = itertools.product((-4, -1, 0, 2), (-3, 0, 1), (0, 2))
    fit = [each for each in widths if each[0] + each[1] + 5 + 4 * each[2] >= 0]
    padded = [lax.pad(x, x.dtype.type(7), [(1, 0, 0), each]) for each in fit]
    return padded, lax.pad(x[:0], x.dtype.type(7), [(1, 2, 3), (0, 0, 0)])


def windows(x, at):
    return [
        (
            lax.dynamic_slice(x, own, (2, 2, 3), allow_negative_indices=False),
            lax.dynamic_update_slice(x, -x[:2, :2], own, allow_negative_indices=False),
        )
        for own in map(tuple, at)
    ]


def gathers(x, at):
    places = [at, (slice(None), at), (at[0], slice(1, 3), at[1]), (..., at[:0]), (at[0, 0], 2)]
    batched = jax.vmap(lambda row, own: row[own], (1, 0))(x[:, :2], at)
    sliding = jax.vmap(lambda own: lax.dynamic_slice(x, (own, 1, own), (2, 2, 1)))(at[1])
    found = [x.at[place].get(mode=mode) for place in places for mode in ("clip", "fill", None)]
    return found, batched, sliding, jnp.take_along_axis(x[:2, :, 0], at, 1)


def scatters(x, at):
    """XLA does not say which of two settings of one place wins, so those set the same."""
    places = [at, (slice(None), at), (at[0], slice(1, 3), at[1]), (..., at[:0]), (at[1, 0], 2)]
    found = [
        (x.at[place].add(x[place] ** 2, mode=mode), x.at[place].set(7, mode=mode))
        for place in places
        for mode in ("clip", "drop")
    ]
    return found, jax.grad(lambda x: sum(jnp.sum(each**2) for each in gathers(x, at)[1:3]))(x)


def products(x):
    long = jnp.tile(x.reshape(20, 3), (4, 30))
    return (
        jnp.einsum("bij,bkj->bik", x, x),
        jnp.einsum("ibj,kbj->kb", x, x[:2]),
        jnp.einsum("ijk,ijk", x, x),
        x[0, :, :0] @ x[0, :0],
        [long @ long.T, long.T @ long, long @ long[0], long[:, 0] @ long, long[::2] @ long.T],
    )


def factors(x):
    matrices = x[:, :3].mT @ x[:, :3] + jnp.array([1, 2, -9, np.nan], x.dtype)[:, None, None]
    solves = [
        lax.linalg.triangular_solve(
            x[:, :3], x[:, 2:], left_side=a, lower=b, transpose_a=c, unit_diagonal=d
        )
        for a, b, c, d in itertools.product((False, True), repeat=4)
    ]
    return lax.linalg.cholesky(matrices), solves


ONE = """
    abs acos acosh asin asinh atan atanh cbrt ceil cos cosh exp exp2 expm1 floor is_finite log log1p
    log2 logistic neg round rsqrt sign sin sinh sqrt square tan tanh
"""
TWO = "add sub mul div rem max min eq ne lt le gt ge"
LOGIC = "bitwise_and bitwise_or bitwise_xor"
REAL = {
    "one operand": (each_of(ONE), FLOATS[:-2]),
    "to even": (jnp.round, FLOATS),
    "two operands": (each_of(f"{TWO} pow atan2"), *pairs(FLOATS[:-2])),
    "powers": (powers, FLOATS[:-2]),
    "conversions": (conversions, FLOATS),
    "bits": (bits, FLOATS),
    "choices": (choices, *pairs(FLOATS[:-1])),
    "reductions": (reductions, FLOATS[:-2].reshape(4, 3)),
    "empty reductions": (reductions, np.zeros((0, 3))),
    "movements": (movements, TABLE),
    "paddings": (paddings, TABLE[..., 0]),
    "windows": (windows, TABLE, INDICES),
    "gathers": (gathers, TABLE, INDICES),
    "scatters": (scatters, TABLE, INDICES),
    "products": (products, TABLE),
    "factors": (factors, TABLE),
}
SHIFTS = "shift_left shift_right_logical"
WHOLE_NUMBERS = {
    "one operand": (each_of("bitwise_not"), WHOLE),
    "two operands": (each_of(f"{TWO} {LOGIC} {SHIFTS}"), *pairs(WHOLE)),
    "conversions": (conversions, WHOLE),
    "reductions": (reductions, WHOLE.reshape(2, 5)),
}
TRUTHS = {
    "logic": (each_of(f"{LOGIC} eq ne max min"), *pairs([0, 1])),
    "reductions": (lambda x: (~x, x.any(0), x.all(1), x[:0].any(), x[:0].all()), np.eye(3)),
}
CASES = {
    f"{name}, {kind}": (function, first.astype(kind), *rest)
    for cases, kinds in [
        (REAL, ("float32", "float64")),
        (WHOLE_NUMBERS, ("int32", "uint32", "int64")),
        (TRUTHS, ("bool",)),
    ]
    for kind in kinds
    for name, (function, first, *others) in cases.items()
    for rest in [[each if each is INDICES else each.astype(kind) for each in others]]
}


def agree(function, *operands):
    traced = jax.make_jaxpr(function)(*operands)
    expected = jax.tree.leaves(jax.jit(function)(*operands))
    for number, (own, theirs) in enumerate(
        zip(Interpreter()(traced, operands), expected, strict=True)
    ):
        assert (own.shape, own.dtype) == (theirs.shape, theirs.dtype), number
        if own.dtype.kind in "biu":
            np.testing.assert_array_equal(own, theirs, f"output {number}")
        else:
            share = 300 * jnp.finfo(own.dtype).eps
            np.testing.assert_allclose(own, theirs, share, share, err_msg=f"output {number}")


@pytest.mark.parametrize("name", CASES)
def test_the_rules_agree_with_xla(name):
    agree(*CASES[name])


@pytest.mark.parametrize("kind", ["float32", "int32"])
def test_so_they_do_on_single_numbers_which_take_other_paths(kind):
    values = (FLOATS if kind == "float32" else WHOLE).astype(kind)
    function = each_of(TWO)
    agree(lambda *both: lax.map(lambda pair: function(*pair), both), *pairs(values[:7]))


def test_every_rule_is_tested():
    traced = (jax.make_jaxpr(function)(*operands) for function, *operands in CASES.values())
    met = {e.primitive.name for each in traced for e in equations(each.jaxpr) if rules.knows(e)}
    assert set(rules.RULES) - met <= (set() if hasattr(lax, "log2") else {"log2"})


def test_what_has_no_rule_is_left_to_jax():
    def function(x):
        key = lax.scan(lambda key, _: (jax.random.split(key)[0],) * 2, jax.random.key(0), length=2)
        other = lax.reduce(x, 0.0, lambda a, b: jnp.hypot(a, b), [0])
        narrow = (x.astype(jnp.bfloat16) ** 2).astype(float)
        return jnp.sort(x), jax.random.normal(key[1][1]), other, narrow, jnp.abs(x + 1j)

    agree(function, TABLE[0, :, 0])


def test_loops_and_branches():
    def function(x):
        def turn(carry, row):
            chosen = lax.switch((3 * row[0]).astype(int), [jnp.sin, jnp.cos, jnp.negative], row)
            return carry / 2 + chosen, carry @ row

        doubled = lax.while_loop(lambda y: y < 50 * jnp.abs(x).sum(), lambda y: 2 * y, 1.0)
        scans = [lax.scan(turn, x[0], rows, reverse=True) for rows in (x, x[:0])]
        return doubled, scans, jax.checkpoint(jax.nn.relu)(x)

    agree(function, TABLE[0])

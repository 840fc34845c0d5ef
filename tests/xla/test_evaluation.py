"""The faster form in which a user's functions run must be the same function."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import objpen_jax as op
from objpen_jax._src.base.rewriting import rewritten
from objpen_jax._src.xla import evaluation, loops

RANDOM = np.random.default_rng(0)
MATRIX, BLOCK = RANDOM.normal(size=(3, 6)), RANDOM.normal(size=(3, 4, 2))


def picks_from_a_matrix(x):
    square = x.reshape(2, 3)
    return square[0, 1] * square[1, 2] ** 2 + square[1, 0] * square[-1, -2] * x[0]


def a_slice_is_picked_and_kept(x):
    kept = x[2:3]
    return jnp.squeeze(kept) * jnp.sum(kept**2) + x[0] * x[1] * x[5]


def picks_from_keys(x):
    first, second = jax.random.split(jax.random.key(0))
    return jax.random.normal(first) * x[0] * x[1] + jax.random.normal(second) * x[2] ** 2


FUNCTIONS = {
    "keys": picks_from_keys,
    "entries": lambda x: x[0] * x[1] ** 2 + jnp.sin(x[-1] * x[3]) * x[0],
    "matrix entries": picks_from_a_matrix,
    "kept slice": a_slice_is_picked_and_kept,
    "nested jit": jax.jit(lambda x: jax.jit(lambda y: y[0] * y[1] * (MATRIX[0] @ y))(x**2)),
    "products": lambda x: (MATRIX @ x) @ (MATRIX @ x**2),
    "batched product": lambda x: jnp.prod(jnp.einsum("ikb,bi->kb", BLOCK, x.reshape(2, 3))),
    "many short products": lambda x: jnp.sum(jnp.tanh(np.tile(MATRIX, (99, 1)) @ x) ** 2),
    "loop": lambda x: jax.lax.scan(lambda y, row: (y * (row @ y), None), x, MATRIX / 3)[0][0],
    "outer product": lambda x: jnp.tensordot(x[:2], x[2:] ** 2, 0)[1, 2],
    "scalar product": lambda x: jnp.sum(jnp.dot(2.0, x) ** 3),
    "trigonometry": jax.jit(lambda x: jnp.sum(jnp.sin(x * jnp.tan(x[::-1])) * jnp.cos(x) ** 2)),
    "custom rule": lambda x: jax.nn.softplus(x[0] * x[1]) + jax.nn.relu(x[2]) * x[3],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_those_of_the_function(name):
    function, x = FUNCTIONS[name], np.linspace(0.3, 1.4, 6)
    closed = jax.make_jaxpr(function)(x)

    def ours(x):
        return evaluation.run(closed.jaxpr, [*closed.consts, x], x.size)[0]

    def orders(function):
        return jax.jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))(x)

    for actual, expected in zip(orders(ours), orders(function), strict=True):
        close(actual, expected, 1e-12)


def test_a_small_solve_holds_no_matrix_product():
    def solve(x0):
        return op.minimize(lambda x: x @ x, x0, ineq=lambda x: 1 - x[0] * x[1] - x[2] * x[0]).x

    text = jax.jit(solve).lower(np.ones(3)).as_text()
    assert "stablehlo.while" in text
    assert "dot_general" not in text


def rewritten_solves(function, *inputs):
    closed = jax.make_jaxpr(function)(*inputs)
    plain = jax.jit(lambda *inputs: evaluation.run(closed.jaxpr, [*closed.consts, *inputs], 1)[0])
    # A larger matrix keeps LAPACK until it is in a kernel.
    assert inputs[0].shape[-1] > 3 or "lapack" not in plain.lower(*inputs).as_text()
    return plain


def in_a_kernel(function, *inputs):
    """As a single kernel runs it."""
    plain = rewritten(jax.jit(lambda inputs: function(*inputs)), inputs, loops.as_loops)
    text = plain.lower(inputs).as_text()
    assert not any(name in text for name in ("lapack", "dot_general", ".sort", "reduce_window"))
    return plain(inputs)


@pytest.mark.parametrize(
    ("left", "right"),
    [((1, 1), (1,)), ((2, 2), (2, 5)), ((8, 8), (8,)), ((2, 1, 4, 4), (1, 3, 4, 3))],
)
def test_a_small_solve_keeps_its_pivoting(left, right):
    matrix, sides = RANDOM.normal(size=left), RANDOM.normal(size=right)
    matrix[..., 0, 0] = 1e-30 if left[-1] > 1 else 2
    plain = rewritten_solves(jnp.linalg.solve, matrix, sides)
    close(in_a_kernel(plain, matrix, sides), np.linalg.solve(matrix, sides), 1e-10)
    moves = RANDOM.normal(size=left), RANDOM.normal(size=right)
    ours = in_a_kernel(lambda *inputs: jax.jvp(plain, inputs, moves), matrix, sides)
    close(ours[1], jax.jvp(jnp.linalg.solve, (matrix, sides), moves)[1], 1e-9)


@pytest.mark.parametrize(
    ("axes", "left"), [((0, 0), (3, 3, 3)), ((2, 1), (3, 3, 3)), ((None, 0), (3, 3))]
)
def test_a_mapped_solve_is_right_to_second_order(axes, left):
    """The right side could be taken for one matrix."""
    inputs = RANDOM.normal(size=left), RANDOM.normal(size=(3, 3))

    def cubed(*inputs):
        return jnp.sum(jax.vmap(jnp.linalg.solve, axes)(*inputs) ** 3 * MATRIX[:, :3])

    ours, theirs = (
        jax.jit(jax.hessian(each)) for each in (rewritten_solves(cubed, *inputs), cubed)
    )
    close(ours(*inputs), theirs(*inputs), 1e-8)


@pytest.mark.parametrize("size", [3, 6])
def test_small_inverses_factors_and_substitutions_are_right(size):
    def ours(function, *inputs):
        return in_a_kernel(rewritten_solves(function, *inputs), *inputs)

    root = RANDOM.normal(size=(2, size, size))
    definite = root @ root.mT + np.eye(size)
    close(ours(jnp.linalg.inv, root), np.linalg.inv(root), 1e-10)
    for part in range(3):
        pivoted = lambda matrix, part=part: jax.lax.linalg.lu(matrix)[part]  # noqa: E731
        close(ours(pivoted, root), pivoted(root), 1e-10)
    close(ours(jnp.linalg.cholesky, definite), np.linalg.cholesky(definite), 1e-10)
    indefinite = definite - 99 * np.diag(np.arange(size) == 1)
    assert np.isnan(ours(jnp.linalg.cholesky, indefinite)[:, 0, 0]).all()
    for flags in itertools.product([False, True], repeat=4):
        how = dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), flags, strict=True))
        solve = functools.partial(jax.lax.linalg.triangular_solve, **how)
        close(ours(solve, definite, root), solve(definite, root), 1e-9)


def test_a_determinant_is_right_to_second_order_in_a_kernel():
    matrix = RANDOM.normal(size=(5, 5))
    inverse, volume = np.linalg.inv(matrix), np.linalg.det(matrix)
    close(in_a_kernel(jax.grad(jnp.linalg.det), matrix), volume * inverse.T, 1e-10)
    curvature = in_a_kernel(jax.hessian(lambda matrix: jnp.linalg.slogdet(matrix)[1]), matrix)
    close(curvature, -np.einsum("li,jk->ijkl", inverse, inverse), 1e-9)


def test_random_products_and_reductions_as_loops_agree_with_numpy():
    random = np.random.default_rng(2)
    for _ in range(12):
        sizes = dict(
            zip("abcd", random.permutation([2, 3, 9, random.choice([5, 90, 600])]), strict=True)
        )
        first, second, wanted = (
            "".join(random.permutation(list(each))) for each in ("abd", "acd", "abc")
        )
        left, right = (random.normal(size=[sizes[at] for at in each]) for each in (first, second))
        spelled = f"{first},{second}->{wanted}"
        found = in_a_kernel(functools.partial(jnp.einsum, spelled), left, right)
        close(found, np.einsum(spelled, left, right), 1e-10)
    values = 1 + RANDOM.normal(size=(7, 300, 3)) / 100
    for name, axes in itertools.product(["sum", "prod", "max", "min"], [None, 1, (0, 2)]):
        found = in_a_kernel(functools.partial(getattr(jnp, name), axis=axes), values)
        close(found, getattr(np, name)(values, axes), 1e-10)
    for name, limit in itertools.product(["any", "all"], [0, 1, 2]):
        flags = values > limit
        assert in_a_kernel(getattr(jnp, name), flags) == getattr(np, name)(flags)
    close(in_a_kernel(lambda values: jnp.cumprod(values, 1), values), np.cumprod(values, 1), 1e-10)
    backward = in_a_kernel(lambda values: jax.lax.cumsum(values, 0, reverse=True), values)
    close(backward, np.cumsum(values[::-1], 0)[::-1], 1e-10)


@pytest.mark.slow
def test_a_solve_is_one_kernel_with_library_calls_inside_its_custom_rules():
    """The best design puts equal weights on five orthogonal experiments."""
    basis = np.linalg.qr(RANDOM.normal(size=(5, 5)))[0]

    def cost(weights):
        information = (basis * weights[None]) @ basis.T
        return jnp.trace(jnp.linalg.inv(information)) - jnp.log(jnp.linalg.det(information))

    def solve(start):
        return op.minimize(cost, start, eq=lambda x: jnp.cumsum(x)[-1] - 1, bounds=(0, None)).x

    start = np.arange(1.0, 6)
    compiled = jax.jit(solve).lower(start).compile()
    assert "lapack" not in compiled.as_text()
    close(compiled(start), np.full(5, 0.2))


def test_scatters_as_loops_agree_on_random_indices():
    random = np.random.default_rng(1)
    updates = [
        lambda a, at, mode: a.at[at[0]].set(a[1] ** 2, mode=mode),
        lambda a, at, mode: a.at[:, at].add(a[:, :3], mode=mode),
        lambda a, at, mode: a.at[at, at[::-1]].add(1.5, mode=mode),
        lambda a, at, mode: a.at[1:3, 2:].set(a[:2, :3], mode=mode),
        lambda a, at, mode: jax.vmap(lambda row, i: row.at[i].set(7.0, mode=mode))(a[:3], at),
        lambda a, at, mode: jax.grad(lambda a: jnp.sum(a[at] ** 3))(a),
    ]
    for update, mode in itertools.product(updates, ["drop", "clip"]):
        whole = jax.jit(lambda inputs, update=update, mode=mode: update(*inputs, mode))
        cases = [(random.normal(size=(4, 5)), random.integers(-7, 7, 3)) for _ in range(8)]
        looped = rewritten(whole, cases[0], loops.as_loops)
        assert "stablehlo.scatter" not in looped.lower(cases[0]).as_text()
        for case in cases:
            close(looped(case), whole(case), 1e-12)

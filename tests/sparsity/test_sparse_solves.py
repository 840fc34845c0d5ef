"""`op.SparseNewton`, and how the default is chosen."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import central_difference, close, kkt_error

import objpen_jax as op
from objpen_jax._src.base.jaxprs import equations
from objpen_jax._src.capture import structure as capture
from objpen_jax._src.problem import structure
from objpen_jax._src.sparsity.pattern import Pattern
from objpen_jax._src.sparsity.reach import Reach
from objpen_jax._src.xla import single_kernel


def pendulum(stages, goal=np.pi, **options):
    """Swing up in the least time and effort: a free final time, and a budget over all stages."""

    def dynamics(x):
        angle, speed, torque, time = x["angle"], x["speed"], x["torque"], x["time"]
        step = time / stages
        return (
            jnp.diff(angle) - step * speed[1:],
            jnp.diff(speed) - step * (torque - jnp.sin(angle[:-1])),
            [angle[0], speed[0], angle[-1] - goal, speed[-1]],
        )

    start = {
        "angle": np.linspace(0, 3, stages + 1),
        "speed": np.ones(stages + 1),
        "torque": np.zeros(stages),
        "time": 3.0,
    }
    return op.minimize(
        lambda x: x["time"] + 0.1 * jnp.mean(x["torque"] ** 2),
        start,
        ineq=lambda x: jnp.mean(x["torque"] ** 2) - 2,
        eq=dynamics,
        bounds=(
            {"angle": None, "speed": None, "torque": -2, "time": 0.1},
            {"angle": None, "speed": None, "torque": 2, "time": 9},
        ),
        **options,
    )


@pytest.mark.slow
def test_a_trajectory_agrees_with_the_dense_solver_and_with_differences_under_vmap():
    @jax.jit
    def outputs(goal):
        result = pendulum(30, goal[0], inner=op.SparseNewton())
        return jnp.array(
            [result.x["time"], result.x["speed"][9], result.fun, result.multipliers.ineq]
        )

    dense, goals = pendulum(30, inner=op.Newton()), np.array([[np.pi], [2.5]])
    close(
        outputs(goals[0]), [dense.x["time"], dense.x["speed"][9], dense.fun, dense.multipliers.ineq]
    )
    slopes = jax.jit(jax.vmap(jax.jacrev(outputs)))(goals)
    close(slopes, [central_difference(outputs, goal) for goal in goals], 1e-5)


@pytest.mark.slow
def test_the_program_hardly_grows_with_the_stages_and_lowers_for_cuda(monkeypatch):
    def size(stages):
        """A sum counts once, whether it is a `reduce_sum` or the addition inside a `reduce`."""
        traced = jax.make_jaxpr(lambda goal: pendulum(stages, goal).fun)(3.0)
        return sum(each.primitive.name != "reduce" for each in equations(traced.jaxpr))

    # Before it is cut into kernels. Each adds operations at its edge, and their number varies.
    with monkeypatch.context() as patch:
        patch.setattr(single_kernel, "call", lambda jitted, inputs, in_turn: jitted(inputs))
        # An accelerator's factorisation has a few more levels.
        assert size(3000) <= 1.15 * size(300)
    solve = jax.jit(jax.vmap(jax.grad(lambda goal: pendulum(300, goal).x["time"])))
    text = jax.export.export(solve, platforms=["cuda"])(jnp.ones(2)).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)


def paired(index, **options):
    """x[i] is tied to x[index[i]], in the second half, so each pair meets at its mean."""
    return op.minimize(
        lambda x, _: jnp.sum((x - np.arange(60)) ** 2),
        np.zeros(60),
        eq=lambda x, index: x[:30] - x[index],
        args=index,
        **options,
    )


def test_a_changed_index_array_gets_its_own_pattern():
    index = np.arange(30, 60)
    close(paired(index, inner=op.SparseNewton()).x[:30], (np.arange(30) + index) / 2)
    index[:] = index[::-1].copy()
    close(paired(index, inner=op.SparseNewton()).x[:30], (np.arange(30) + index) / 2)


def test_indices_that_vary_in_a_batch_count_as_dense():
    indices = np.stack([np.arange(30, 60), np.arange(59, 29, -1)])
    result = op.minimize_batch(
        lambda x, _: jnp.sum((x - np.arange(60)) ** 2),
        np.zeros((1, 60)),
        eq=lambda x, index: x[:30] - x[index],
        args=indices,
        args_axes=0,
        inner=op.SparseNewton(),
    )
    close(result.x[:, :30], (np.arange(30)[None] + indices) / 2)


def test_a_wrong_pattern_gives_no_false_success(monkeypatch):
    real = capture.pattern_of

    def diagonal_only(*inputs):
        matrix = real(*inputs).matrix
        return Pattern(Reach(matrix.multiply(np.eye(*matrix.shape, dtype=bool)).toarray()), {})

    def f(x):
        return jnp.sum((x - 3) ** 2)

    def h(x):
        return x[:-1] + 0.1 * x[1:] ** 2 - 1

    def solve():
        return op.minimize(f, np.zeros(4), eq=h, inner=op.SparseNewton(), max_steps=60)

    right = solve()
    assert right.success and kkt_error(right, f, h=h) < 1e-6
    monkeypatch.setattr(capture, "pattern_of", diagonal_only)
    monkeypatch.setattr(capture, "_found", collections.OrderedDict())
    wrong = solve()
    assert wrong.steps > right.steps and (not wrong.success or kkt_error(wrong, f, h=h) < 1e-6)


def test_the_default_follows_the_structure():
    def chosen(f, size, **options):
        return op.structure(f, np.zeros(size), **options).inner

    def smooth(x):
        return jnp.sum(jnp.diff(x) ** 2)

    assert chosen(smooth, 8) == op.Newton()
    assert chosen(smooth, 60, ineq=jnp.diff) == chosen(smooth, 5000) == op.SparseNewton()
    assert chosen(lambda x: jnp.sum(x) ** 2, 300) == op.Newton()
    huge = op.structure(lambda x: jnp.sum(x) ** 2, np.zeros(100_000))
    assert huge.inner == op.NewtonCG() and huge.too_dense_at and huge.too_dense_at in repr(huge)


def test_too_much_fill_falls_back_or_is_refused(monkeypatch):
    monkeypatch.setattr(structure, "MOST_BYTES", 1e6)
    partners = np.random.default_rng(0).integers(0, 2000, (3, 2000))

    def f(x):
        return jnp.sum((x[None] - x[partners]) ** 2)

    found = op.structure(f, np.zeros(2000))
    assert found.fill is None and found.inner == op.NewtonCG()
    with pytest.raises(ValueError, match="SparseNewton.*fills in.*NewtonCG"):
        op.minimize(f, np.zeros(2000), inner=op.SparseNewton())


INDICES = {
    "cast": lambda t: (t / 0.05).astype(int),
    "floor": lambda t: jnp.floor(t / 0.05).astype(int),
    "floor_divide": lambda t: (t // 0.05).astype(int),
    "searchsorted": lambda t: jnp.searchsorted(jnp.arange(20) * 0.05, t, side="right") - 1,
}


@pytest.mark.parametrize("name", INDICES)
def test_the_pattern_holds_an_index_from_floats_on_either_side_of_a_tie(name):
    def rows(z):
        return z[INDICES[name](jnp.arange(100) * 0.01)]

    pattern = op.structure(jnp.sum, np.zeros(21), eq=rows).jacobian.toarray()
    exact, ties = np.arange(100) // 5, np.arange(5, 100, 5)
    assert pattern[np.arange(100), exact].all() and pattern[ties, exact[ties] - 1].all()
    assert pattern.sum() <= 120


@pytest.mark.slow
def test_a_hessian_that_misses_entries_gives_no_derivative(monkeypatch, minimize):
    real = capture.pattern_of

    def without_a_corner(*inputs):
        matrix = real(*inputs).matrix.toarray()
        matrix[:1, -1:] = matrix[-1:, :1] = False
        return Pattern(Reach(matrix), {})

    monkeypatch.setattr(capture, "pattern_of", without_a_corner)
    monkeypatch.setattr(capture, "_found", collections.OrderedDict())

    def solve(centre):
        f = lambda x: jnp.sum((x - centre) ** 2) + x[0] * x[-1] / 100  # noqa: E731
        return minimize(f, np.zeros(5), inner=op.SparseNewton()).x

    # The steps still converge, but the derivative would be wrong.
    x, slope = jax.jvp(solve, (1.0,), (1.0,))
    close(x, [1 / 1.005, 1, 1, 1, 1 / 1.005])
    assert np.isnan(slope).all()


def test_an_iterative_solve_has_a_dense_pattern():
    def state(x):
        return jax.scipy.sparse.linalg.cg(lambda v: 3 * v - jnp.roll(v, 1) - jnp.roll(v, -1), x)[0]

    found = op.structure(lambda x: jnp.sum((state(x) - 1) ** 2), np.zeros(40))
    assert found.hessian.toarray().all()

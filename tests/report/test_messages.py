"""Names, the constraints' values, the table, and the culprit of each failure."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close, member, run_python

import objpen_jax as op


def place(function):
    return f"{__file__}:{function.__code__.co_firstlineno}"


def project(target, **options):
    def ramp(x, target):
        return jnp.diff(x) - 1

    ineq = [ramp, op.between(None, lambda x, target: x[0] * target[0], 50.0)]
    return op.minimize(
        lambda x, target: jnp.sum((x - target) ** 2),
        jnp.zeros(3),
        ineq=ineq,
        args=(target,),
        **options,
    )


TARGET = jnp.array([1.0, 4.0, 3.0])


def test_the_table_shows_what_is_active():
    result = project(TARGET, bounds=(None, [9, 9, 2.5]))
    close(result.constraints.ineq[0], [0, -1.5])
    close(result.constraints.ineq[1], 2)
    heading, _, _, header, *rows = str(result).splitlines()
    assert heading.startswith("SUCCESS after") and heading.endswith("f = 2.25")
    assert header.split() == ["constraint", "state", "value", "multiplier"]
    assert [row.split("  ")[0] for row in rows] == ["ramp[0]", "upper bound of x[2]"]
    close([float(row.split()[-1]) for row in rows], [2, 1])
    assert result.conflict == ()


def test_a_large_table_is_short_and_html_is_escaped():
    result = op.minimize(jnp.sum, np.zeros((30, 2)), ineq=lambda x: {"<b>": 1 - x})
    lines = str(result).splitlines()
    assert len(lines) < 30 and lines[-1].startswith("44 more")
    assert "&lt;b&gt;[" in result._repr_html_() and "<b>" not in result._repr_html_()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_the_constraints_are_differentiable(mode):
    # x = ((t₀ + t₁ - 1)/2, (t₀ + t₁ + 1)/2, t₂).
    ramp, product = mode(lambda target: project(target).constraints.ineq)(TARGET)
    close(ramp, [[0, 0, 0], [-0.5, -0.5, 1]])
    close(product, [2.5, 0.5, 0])


def test_a_constraint_with_only_forward_mode_has_a_gradient():
    def cube(x, p):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, p))[1] - 99

    def value(p):
        return op.minimize(lambda x, p: (x - p) ** 2, 0.0, ineq=cube, args=(p,)).constraints.ineq

    close(jax.grad(value)(2.0), 4 * 2.0**3)


def test_a_batch_is_summarised_and_names_its_first_failure():
    result = op.minimize_batch(
        lambda x, p: x**2,
        jnp.ones(1),
        ineq=lambda x, p: {"floor": p - x, "cap": x - 2},
        args=(np.array([1, 1.5, 3, np.nan]),),
        args_axes=0,
    )
    assert [line.split()[:2] for line in str(result).splitlines()[-3:]] == [
        ["SUCCESS", "2"],
        ["INFEASIBLE", "1"],
        ["NONFINITE", "1"],
    ]
    assert "member [2]" in str(result) and "args[0] holds NaN" in result.message
    assert member(result, 2).conflict == ("cap", "floor")
    with pytest.raises(TypeError, match="one finished solve"):
        _ = result.conflict


def nonfinite(function, **options):
    def ineq(x, *args):
        return {"fine": x - 9, "odd": function(x, *args)}

    result = op.minimize(lambda x, *_: x @ x, [1.0, 2.0], ineq=ineq, **options)
    assert result.status == op.Status.NONFINITE
    return result


def test_nan_is_traced_to_its_operation_and_line(tmp_path):
    logarithm = lambda x: 2 * jnp.where(x > 50, 0, jnp.log(1.5 - x))  # noqa: E731
    result = nonfinite(logarithm)
    assert "(odd[1])" in result.message and f"log at {place(logarithm)}" in result.message
    (tmp_path / "result").write_bytes(pickle.dumps(result))
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).message)"
    assert run_python("-c", script, tmp_path / "result").strip() == result.message

    same = lambda x: 2 * jnp.where(x > 50, 0, jnp.log(1.5 - x))  # noqa: E731
    assert place(same) in nonfinite(same).message
    turn = lambda level, _: (jnp.sqrt(level - 0.9), None)  # noqa: E731
    looped = nonfinite(lambda x: lax.scan(turn, x, length=9)[0])
    assert f"sqrt at {place(turn)}" in looped.message
    masked = lambda x: jnp.where(x > 50, jnp.sqrt(x - 50), -1.0)  # noqa: E731
    assert f"the derivative at {place(masked)}" in nonfinite(masked).message


def test_every_entry_point_traces_nan():
    root = lambda x: jnp.sqrt(x - 9)  # noqa: E731
    results = [
        op.minimax(root, [1.0, 2.0]),
        op.least_squares(root, [1.0, 2.0], loss="huber"),
        op.paper.algorithm7(jnp.sum, root, [1.0, 2.0], a=0, b=9),
    ]
    assert all(f"sqrt at {place(root)}" in result.message for result in results)


def test_nan_in_the_data_is_named():
    data = {"limit": 3.0, "price": np.array([1, np.nan])}
    result = nonfinite(lambda x, data: data["price"] * x - data["limit"], args=(data,))
    assert "args[0]['price'][1] holds NaN" in result.message


def test_the_variables_that_ran_away_are_named(minimize):
    result = minimize(lambda x: (x["kept"] - 3) ** 2 - x["sold"], {"kept": 0.0, "sold": 0.0})
    assert result.status == op.Status.UNBOUNDED
    assert "sold = " in result.message and "kept = " not in result.message


def test_a_solve_that_is_cut_short_names_what_is_worst():
    result = op.minimize(
        lambda x: x @ x, [1.0, 1.0], eq=lambda x: {"far": x - jnp.array([2, 9])}, max_steps=0
    )
    assert "violation is 8, of far[1]" in result.message
    result = op.minimize(lambda x: jnp.sum(x**4), [1.0, 5.0, 2.0], max_steps=1)
    assert "furthest from stationary is x[1]" in result.message


def test_every_jump_is_named():
    def f(x):
        steps = jnp.round(x[0]) + x[1].astype(int) + jnp.floor(x[2]) + jnp.ceil(x[3])
        return jnp.sum((x - 0.3) ** 4) + steps + jnp.sign(x[4])

    message = op.minimize(f, np.full(5, 3.3), max_steps=1).message
    assert all(f"{name} (" in message for name in ("round", "astype", "floor", "ceil", "sign"))


@pytest.mark.parametrize("bits", [32, 64])
def test_float64_is_advised_only_where_it_is_off(bits):
    with jax.enable_x64(bits == 64):
        result = op.minimize(lambda x: x**2 - 9 * (x - lax.stop_gradient(x)), 1.0)
    assert result.status == op.Status.STALLED and ("float64" in result.message) == (bits == 32)

"""History, verbose output and pictures."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import close

import objpen_jax as op


def f(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


def g(x):
    return jnp.sum(x**2) - 1


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_verbose_prints_what_history_records_under_jit(capsys):
    result = jax.jit(
        lambda x0: op.minimize(f, x0, ineq=g, method="penalty", history=True, verbose=True)
    )(jnp.array([-3.0, 2.0]))
    jax.effects_barrier()
    printed, levels, history = (
        capsys.readouterr().out.splitlines(),
        int(result.levels),
        result.history,
    )
    assert len(printed) == levels > 1
    for index, line in enumerate(printed):
        assert f"M={history.M[index]:+.4e}" in line and f"f={history.f[index]:+.8e}" in line
        assert f"eps={history.eps[index]:.1e}" in line
        close(history.f[index], f(history.x[index]))
        close(history.violation[index], max(g(history.x[index]), 0))
        assert history.a[index] <= history.M[index] <= history.b[index]
    assert history.steps.sum() == result.steps and np.isnan(history.M[levels:]).all()
    close(history.x[levels - 1], result.x)


def test_neither_leaves_a_trace_when_off():
    def text(**options):
        return str(jax.make_jaxpr(lambda x0: op.minimize(f, x0, ineq=g, **options))(jnp.zeros(2)))

    plain, watched = text(), text(history=True, verbose=True)
    for sign in ("callback", "f64[128]"):
        assert sign in watched and sign not in plain


def test_history_and_path_show_the_solve():
    result = op.minimize(f, [-3, 2], ineq=g, history=True)
    top, _, bottom = op.plot.history(result).axes
    assert list(lines(top)) == ["f"]
    close(lines(top)["f"][:, 1], result.history.f[: result.levels])
    close(bottom.lines[0].get_ydata(), result.history.eps[: result.levels])
    assert bottom.get_ylabel() == "barrier μ"
    drawn = lines(op.plot.path(result, f, x0=[-3, 2], ineq=g).axes[0])
    close(drawn["x by level"][0], [-3, 2])
    close(drawn["solution"][0], np.array([2, 1]) / 5**0.5)
    with pytest.raises(ValueError, match="history=True"):
        op.plot.history(op.minimize(f, [-3, 2], ineq=g, max_steps=0))


def test_basins_group_the_starts():
    starts = np.array([[-2.0, 1], [-1.5, 0], [2, 1], [np.nan, 0]])
    found = op.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 9 + x[1] ** 2, starts)
    axes = op.plot.basins(found).axes[0]
    close(axes.collections[0].get_offsets(), starts[:2])
    assert axes.get_legend().texts[-1].get_text() == "failed"


def test_the_structure_is_drawn_with_its_dense_rows_apart():
    found = op.structure(lambda x: x @ x, np.zeros(30), ineq=jnp.diff, eq=jnp.sum)
    jacobian, hessian = op.plot.structure(found).axes
    close(lines(jacobian)["dense, from reduce_sum"], [[column, 29] for column in range(30)])
    close(hessian.lines[0].get_xydata(), [[index, index] for index in range(30)])

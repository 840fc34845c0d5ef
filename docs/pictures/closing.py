"""Draws closing.png: Algorithm 7 on a small problem, as its bracket closes."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import objpen_jax as op

jax.config.update("jax_enable_x64", True)


def f(x):
    return (x[0] - 2) ** 2 + 2 * (x[1] - 1.5) ** 2


def g(x):
    return x[0] ** 2 + x[1] ** 2 - 1


result = op.paper.algorithm7(f, g, [-0.5, 0.2], a=-20, b=12, history=True)
assert result.success
rows = jax.tree.map(lambda column: np.asarray(column)[: min(result.levels, 8)], result.history)
figure, (plane, bracket) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")

grid = np.meshgrid(np.linspace(-1.2, 2.4, 200), np.linspace(-0.4, 1.9, 200))
plane.contour(*grid, f(grid), 12, colors="0.8", linewidths=0.8)
plane.contourf(*grid, g(grid), [-1, 0], colors=["#d6e8f5"])
plane.plot(*rows.x.T, "o-", color="C1", ms=4, lw=1, label="the minimiser of G at each level")
plane.plot(*result.x, "k*", ms=11, label="the solution")
plane.text(-0.6, 0.45, "g(x) ≤ 0")
plane.set(aspect="equal", title="x")
plane.legend(loc="upper left", fontsize=9)

levels = np.arange(1, len(rows.M) + 1)
bracket.fill_between(
    levels, rows.a, rows.b, step="mid", color="#d6e8f5", label="the bracket [a, b]"
)
bracket.plot(levels, rows.M, "o", color="C1", label="M, its midpoint")
bracket.axhline(result.fun, color="k", lw=1, label="the least f")
bracket.set(xlabel="level", title="f")
bracket.legend(loc="lower right", fontsize=9)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)

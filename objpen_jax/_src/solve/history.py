"""The record of each level, kept for `history=True` and printed for `verbose=True`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.base.arrays import select

# A compiled program needs a fixed size. Further levels overwrite the last row.
CAPACITY = 128


class History(NamedTuple):
    """One row per level. Rows beyond `Result.levels` hold NaN, and zero steps."""

    M: Array
    """NaN for the primal-dual method, which has no M and no bracket."""
    a: Array
    b: Array
    eps: Array
    """The penalty method's ε, or the primal-dual method's μ."""
    f: Array
    violation: Array
    steps: Array
    x: Array


def blank(x: Array) -> History:
    column = jnp.full(CAPACITY, jnp.nan, x.dtype)
    steps = jnp.zeros(CAPACITY, jnp.int32)
    points = jnp.full((CAPACITY, x.size), jnp.nan, x.dtype)
    numbers = dict.fromkeys(("M", "a", "b", "eps", "f", "violation"), column)
    return History(**numbers, steps=steps, x=points)


def record(history: History, level: Array, row: History) -> History:
    """Store the row of a level, which counts from one. Here and below, zero stands for none."""
    index = jnp.clip(level - 1, 0, CAPACITY - 1)
    return jax.tree.map(
        lambda column, value: column.at[index].set(select(level > 0, value, column[index])),
        history,
        row,
    )


def show(name: str, level: Array, row: History) -> None:
    # The test is on the host, because under `vmap` a `cond` would print for every member.
    jax.debug.callback(functools.partial(print_row, name), level, row._replace(x=row.x[:0]))


def print_row(name: str, level: Array, row: History) -> None:
    """`name` is what to call `row.eps`."""
    if level:
        bracket = "" if np.isnan(row.M) else f"M={row.M:+.4e}  a={row.a:+.4e}  b={row.b:+.4e}  "
        print(
            f"level {int(level):3d}  {bracket}{name}={row.eps:.1e}  f={row.f:+.8e}  "
            f"violation={row.violation:.1e}  steps={row.steps}"
        )

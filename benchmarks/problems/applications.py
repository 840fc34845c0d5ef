"""The examples at the sizes of applications.csv, which holds the best value that IPOPT reached."""

import importlib

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from benchmarks.problems.cutest import Problem, table
from objpen_jax._src.capture.inputs import Layout, read_bounds, read_start

# Benchmarks that solve each problem many times leave out those above this size.
MOST_VARIABLES = 2100


def smaller():
    rows = table("applications").items()
    return [name for name, row in rows if int(row["variables"]) <= MOST_VARIABLES]


def keywords(name):
    module, size = name.split(":")
    sizes = (int(part) if part.isdigit() else part for part in size.split(","))
    return importlib.import_module(f"examples.{module}").problem(*sizes)


def flattened(name):
    """As functions of one vector, for a peer, and to judge an answer."""
    given = keywords(name)
    start = read_start(given["x0"])
    (flat, restore), args = ravel_pytree(start), given.get("args", ())
    lower, upper = read_bounds(given.get("bounds", (None, None)), Layout.of(start))

    def rows(kind):
        if kind not in given:
            return lambda x: x[:0]
        return lambda x: ravel_pytree(given[kind](restore(jax.numpy.asarray(x)), *args))[0]

    best = float(table("applications")[name]["best_value"])
    objective = lambda x: given["f"](restore(jax.numpy.asarray(x)), *args)  # noqa: E731
    return Problem(name, objective, rows("ineq"), rows("eq"), np.asarray(flat), lower, upper, best)

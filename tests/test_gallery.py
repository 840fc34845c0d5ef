"""The models in examples/ reach the values that IPOPT or SciPy does."""

import csv
import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from support import close

import objpen_jax as op
from examples import film, torsion

pytestmark = pytest.mark.slow

with (Path(__file__).parents[1] / "benchmarks/problems/applications.csv").open() as file:
    BEST = {row["name"]: float(row["best_value"]) for row in csv.DictReader(file)}


@pytest.mark.parametrize("name", ["goddard:400", "hanging:800", "heat:30"])
def test_with_default_options(name):
    module, size = name.split(":")
    result = op.minimize(**importlib.import_module(f"examples.{module}").problem(int(size)))
    assert result.success and result.steps < 80
    close(result.fun, BEST[name], 1e-5)


@pytest.mark.parametrize("example", [film, torsion])
def test_a_mesh_with_bounds_alone(example):
    given = example.problem(24)
    bounds = scipy.optimize.Bounds(*map(np.ravel, given["bounds"]))
    both = jax.jit(jax.value_and_grad(lambda x: given["f"](x.reshape(24, 24))))
    best = scipy.optimize.minimize(both, given["x0"].ravel(), jac=True, bounds=bounds, tol=1e-14)
    result = op.minimize(**given)
    assert result.success
    close(result.fun, best.fun)


def test_thousands_of_bounds_do_not_push_a_film_uphill():
    """A barrier that outweighs the area takes over 50 steps to undo."""
    result = op.minimize(**film.problem(60))
    assert result.success and result.steps <= 25
